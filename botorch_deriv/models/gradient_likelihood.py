"""Learned noise on derivatives."""

import torch
from gpytorch import Module
from torch import Tensor
from torch.nn import Parameter

from botorch_deriv.models.hyperparameters import defaults


class GradientLikelihood(Module):
    """Independent Gaussian noise on each partial, so that a direction θ has `Σ_j θ_j² σ_j²`.

    `log σ_j²` is a shared `level` plus input j's `deviation` from it. The partials pool their
    evidence while there is little, and can still differ by orders of magnitude, as those of unlike
    inputs do.
    """

    def __init__(self, d: int, batch_shape: torch.Size) -> None:
        super().__init__()
        self.level = Parameter(torch.zeros(*batch_shape, 1))
        self.deviation = Parameter(torch.zeros(*batch_shape, d))
        defaults.GRADIENT_LEVEL.register_logarithm(self, "level")
        defaults.GRADIENT_FACTOR.register_logarithm(self, "deviation")

    @property
    def noise(self) -> Tensor:
        """The `... x d` variances, in the model's units."""
        return defaults.NOISE_FLOOR + (self.level + self.deviation).exp()

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        variance = torch.as_tensor(value, dtype=self.level.dtype, device=self.level.device)
        if not (variance.isfinite() & (variance > defaults.NOISE_FLOOR)).all():
            raise ValueError(
                f"noise must be finite and above {defaults.NOISE_FLOOR}, but is {value}. "
                "For exact derivatives, pass zeros as train_dYvar."
            )
        logs = (variance - defaults.NOISE_FLOOR).log().expand_as(self.deviation)
        level = logs.mean(-1, keepdim=True)
        self.initialize(level=level, deviation=logs - level)
