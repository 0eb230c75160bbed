"""What the log classes change for a search that has random starts and SciPy's tolerances."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.numerics.device import takes_shortcuts

# The weight of the penalty on stragglers, and how far a point's log EI may be below the leader's.
_PULL, _FREE_GAP = 0.5, 1.0
_LEAST_SLOPE = 0.15  # Of the log criterion in a lengthscale, over a point's share of its batch.
_SETTLED_LAG = 1.0  # A batch with a point that lags more has not converged, however weak its pull.


@dataclass(frozen=True)
class Guide:
    """Brings in the points that cannot win, and ends a search that has little left to gain.

    Attributes:
        rates: The d inverse lengthscales.
        extent: The `2 x d` box around the model's data, which the search's bounds likely hold.
            None if the lengthscales are only guessed, and so cannot say that a slope is small.
    """

    rates: Tensor
    extent: Tensor | None

    @staticmethod
    @torch.no_grad()
    def of(data: Tensor, lengths: Tensor | None, like: Tensor) -> "Guide":
        """Where the model has no lengthscales, its data's spread stands in."""
        has_data, data = data.shape[-1] == like.shape[-1] and len(data) > 1, data.to(like)
        extent = torch.stack(data.aminmax(dim=0)) if has_data and lengths is not None else None
        if lengths is None:
            lengths = data.std(0) if has_data else like.new_ones(())
        return Guide(lengths.reciprocal().nan_to_num(0.0, 0.0), extent)

    def guided(self, value: Tensor, own: Tensor, X: Tensor, singles: Tensor) -> Tensor:
        """The value less the mean of `w log(1 + r²)`, where w rises from 0 to 1 as a point lags.

        A point that cannot win has no gradient, and climbing its own EI only takes it to a minor
        maximum. So it is drawn to the leading points, which are r lengthscales away, until its own
        EI is near theirs.

        Args:
            value: The log criterion of each batch.
            own: The `... x q x d` points that the search moves.
            X: Those, followed by the pending ones.
            singles: The log EI of each point of X.
        """
        q = own.shape[-2]
        lag = (singles.amax(-1, keepdim=True) - singles[..., :q] - _FREE_GAP).relu()
        if not (takes_shortcuts(X) and not lag.any()):
            centre = singles.softmax(-1).unsqueeze(-2) @ X
            distance = ((own - centre) * self.rates).square().sum(-1).log1p()
            value = value.sub((distance - distance / (1 + lag.square())).sum(-1), alpha=_PULL / q)
        if self.extent is not None and value.shape == own.shape[:-2]:
            is_settled = lag.detach().amax(-1)[..., None, None] < _SETTLED_LAG
            self._level(value, own, is_settled.to(X) * (_LEAST_SLOPE * q**0.5 / X.shape[-2]))
        return value

    def _level(self, value: Tensor, X: Tensor, least: Tensor) -> None:
        """Have a batch's gradient read 0 if its length, in lengthscales, is below `least`.

        SciPy's tolerances are far finer than the estimate's error. It would spend most of a search
        on the last hundredth of the gain. A slope that leads away from all the data is left as it
        is and not counted, since a bound may be holding that input.
        """
        assert self.extent is not None
        points, (low, high) = X.detach(), self.extent
        weights: list[Tensor] = []  # What the caller has multiplied the values by.

        def levelled(gradient: Tensor) -> Tensor:
            slopes = gradient / weights.pop()[..., None, None]
            is_free = torch.where(slopes > 0, points < high, points > low)
            sizes = (slopes.abs() / self.rates).where(slopes != 0, 0.0)
            is_level = sizes.where(is_free, 0.0).norm(dim=(-2, -1), keepdim=True) < least
            return gradient.masked_fill(is_level & (sizes < least), 0.0)

        value.register_hook(weights.append)
        X.register_hook(levelled)
