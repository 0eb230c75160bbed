"""What the data say of some functionals."""

from dataclasses import dataclass

from torch import Tensor

from botorch_deriv.numerics.linalg import inner


@dataclass(frozen=True)
class Prediction:
    """The posterior of m functionals, short of their prior covariance.

    Attributes:
        mean: `... x m`.
        explained: `V = K(·, data) L⁻ᵀ`, one `... x m x N` tensor a block.
        trend: `... x m x 1`: the deviation due to the unknown constant, in ordinary kriging.
    """

    mean: Tensor
    explained: tuple[Tensor, ...]
    trend: Tensor | None

    def covariance(self, prior: Tensor, other: "Prediction") -> Tensor:
        """`prior − V Wᵀ + u wᵀ`: the posterior covariance with `other`."""
        for left, right in zip(self.explained, other.explained, strict=True):
            prior = prior - inner(left, right)
        if self.trend is None or other.trend is None:
            return prior
        return prior + self.trend * other.trend.mT

    def variance(self, prior: Tensor) -> Tensor:
        """The diagonal of the covariance with itself."""
        for part in self.explained:
            prior = prior - part.square().sum(-1)
        return prior if self.trend is None else prior + self.trend.squeeze(-1).square()
