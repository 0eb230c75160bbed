"""The posterior mean over a box: its top, and the places that could overtake it."""

from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.kernels import require_derivatives
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.factor import Factor
from botorch_deriv.models.snapshot import snapshot
from botorch_deriv.numerics.checks import check_bounds
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.numerics.newton import climb

_SURVEYED, _CLIMBERS, _STEPS = 1024, 48, 16
_CONTENDERS, _DEVIATIONS = 208, 3.0


@dataclass(frozen=True)
class Landscape:
    """`sign · mean`, which is to be maximised. Everything is in the model's units.

    Attributes:
        bounds: `2 x d`.
        variance: The prior variance of f.
        lengths: Over which f varies, in each input.
        weights: `1 x N`: those of the data in the kernel expansion of `sign · mean`.
        trend: The slope of its linear part, or None.
        pool: `P x d` starts for searches of a future mean. The first is the present maximiser.
        heights: `sign · mean` at the pool, less the maximum.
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
    def of(model: Model, bounds: Tensor, maximize: bool) -> "Landscape":
        """Survey a model over the user's box."""
        factor = single_factor(model)
        bounds, lengths = search_box(factor, bounds)
        prior, data, sign = factor.prior, factor.blocks[0], 1.0 if maximize else -1.0
        width = bounds[1] - bounds[0]
        mean = signed_mean(factor, sign)

        spread = bounds[0] + width * sobol(_SURVEYED, len(width), 0, bounds)
        points = torch.cat([data.data.X, spread]).clamp(*bounds)
        level, variance = (part.flatten() for part in factor.moments(points.unsqueeze(-2)))
        starts = points[(sign * level).topk(_CLIMBERS).indices]
        peaks, heights = climb(mean.at, starts.unsqueeze(0), bounds, lengths, _STEPS)
        hope = sign * level + _DEVIATIONS * variance.clamp_min(0).sqrt()
        order = heights[0].argsort(descending=True, stable=True)
        pool = torch.cat([peaks[0, order], points[hope.topk(_CONTENDERS).indices]])
        heights = mean.at(pool.unsqueeze(0))[0][0]
        to_pool = covariance(prior.kernel, data.functionals, Functionals.values(pool))
        return Landscape(
            factor,
            bounds,
            prior.kernel.variance.view(()),
            lengths,
            sign * factor.mean_weights(),
            mean.trend,
            pool,
            heights - heights[0],
            to_pool,
        )

    @property
    def data(self) -> Functionals:
        return self.factor.blocks[0].functionals

    def top(self) -> tuple[Tensor, Tensor]:
        """The best point and the posterior mean there, in the user's units."""
        units, (mean, _) = self.factor.units, self.factor.moments(self.pool[:1])
        point = units.x_offset + units.x_scale * self.pool[0]
        return point[0], (units.y_offset + units.y_scale * mean)[0, 0]


def single_factor(model: Model) -> Factor:
    """The snapshot of a model that is not a batch of models."""
    factor = snapshot(model)
    if factor.batch_shape:
        raise UnsupportedError(
            f"model has the batch shape {tuple(factor.batch_shape)}, and this takes a single "
            "model. Pass one member at a time."
        )
    return factor


def search_box(factor: Factor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The user's box in the model's units, and the lengths over which f varies in it."""
    check_bounds(bounds, factor.units.x_scale)
    require_derivatives(factor.prior.kernel)
    low, high = factor.units.inputs(bounds).aminmax(dim=0)
    variances = factor.prior_variances()
    return torch.stack([low, high]), (variances[0] / variances[1:]).sqrt().minimum(2 * (high - low))


def signed_mean(factor: Factor, sign: float) -> Expansion:
    """`sign · mean` of a single model, short of its constant."""
    prior, (block,) = factor.prior, factor.blocks
    trend = None if prior.slope is None else sign * prior.slope
    return Expansion.of(prior.kernel, trend, (block.functionals, sign * factor.mean_weights()))
