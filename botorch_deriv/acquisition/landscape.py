"""The posterior mean over a box: its top, and the places that could overtake it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.acquisition.survey import search_box, signed_terms, survey_points
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.factor import Factor
from botorch_deriv.numerics.newton import climb

_CLIMBERS, _STEPS = 48, 16
_CONTENDERS, _DEVIATIONS = 208, 3.0


@dataclass(frozen=True)
class Landscape:
    """`sign · mean`, which is to be maximised. Everything is in the model's units.

    For an ensemble, all but the bounds have a leading dimension for the members.

    Attributes:
        bounds: `2 x d`.
        variance: The prior variance of f, as one number in a vector.
        lengths: `1 x 1 x d`: over which f varies.
        weights: `1 x N`: those of the data in the kernel expansion of `sign · mean`.
        trend: The slope of its linear part, or None.
        pool: `P x d` starts for searches of a future mean. The first is the present maximiser.
        heights: `1 x P`: `sign · mean` at the pool, less the maximum.
        pool_covariance: `N x P`: the prior covariance of the data with the pool.
    """

    factor: Factor
    bounds: Tensor
    variance: Tensor
    lengths: Tensor
    weights: Tensor
    trend: Tensor | None
    pool: Tensor
    heights: Tensor
    pool_covariance: Tensor

    @staticmethod
    @torch.no_grad()
    def of(factor: Factor, bounds: Tensor, maximize: bool) -> "Landscape":
        """Survey a model over the user's box."""
        bounds, lengths = search_box(factor, bounds)
        prior, data, sign = factor.prior, factor.blocks[0], 1.0 if maximize else -1.0
        weights, trend = signed_terms(factor, sign)
        mean = Expansion.of(prior.kernel, trend, (data.functionals, weights))

        points = survey_points(factor, bounds)
        level, variance = factor.marginals(points)
        starts = points[(sign * level).topk(_CLIMBERS).indices]
        peaks, heights = climb(mean.at, starts.unsqueeze(-3), bounds, lengths, _STEPS)
        hope = sign * level + _DEVIATIONS * variance.clamp_min(0).sqrt()
        order = heights.argsort(dim=-1, descending=True, stable=True).unsqueeze(-1)
        peaks = peaks.take_along_dim(order, -2).squeeze(-3)
        pool = torch.cat([peaks, points[hope.topk(_CONTENDERS).indices]], -2)
        (heights,) = mean.at(pool.unsqueeze(-3))
        return Landscape(
            factor,
            bounds,
            prior.kernel.variance[..., 0, 0],
            lengths,
            weights,
            trend,
            pool,
            heights - heights[..., :1],
            covariance(prior.kernel, data.functionals, Functionals.values(pool)),
        )

    @property
    def data(self) -> Functionals:
        return self.factor.blocks[0].functionals

    @property
    def data_points(self) -> Tensor:
        return self.factor.blocks[0].data.X

    @property
    def summit(self) -> Tensor:
        """`1 x d`: the present maximiser."""
        return self.pool[..., :1, :]

    def top(self) -> Tensor:
        """The posterior mean there, in the user's units. For an ensemble, the members' mean."""
        mean, _ = self.factor.marginals(self.summit)
        return self.factor.units.user_values(self.factor.members.mean(mean, 1))[0, 0]
