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
from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.newton import climb

_SURVEYED, _CLIMBERS, _STEPS = 1024, 48, 16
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
        units, (mean, _) = self.factor.units, self.factor.marginals(self.summit)
        return (units.y_offset + units.y_scale * self.factor.members.mean(mean, 1))[0, 0]


def single_factor(model: Model) -> Factor:
    """The snapshot of a model or an ensemble, which must not be a batch of them."""
    factor = snapshot(model)
    if not factor.is_single:
        raise UnsupportedError(
            f"model has the batch shape {tuple(factor.batch_shape)}, and this takes a single "
            "model, or an ensemble from fit_mcmc or fit_quadrature. Pass one at a time."
        )
    return factor


def search_box(factor: Factor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The user's box in the model's units, and `... x 1 x 1 x d` lengths over which f varies."""
    check_bounds(bounds, factor.units.x_scale)
    require_derivatives(factor.prior.kernel)
    low, high = factor.units.inputs(bounds).aminmax(dim=0)
    variances = factor.prior_variances()[..., None, None, :]
    lengths = (variances[..., :1] / variances[..., 1:]).sqrt()
    return torch.stack([low, high]), lengths.minimum(2 * (high - low))


def shared_box(factor: Factor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise, with d lengths that suit all the members."""
    box, lengths = search_box(factor, bounds)
    return box, factor.members.mean(lengths[..., 0, 0, :].reciprocal(), 1).reciprocal()


def survey_points(factor: Factor, box: Tensor) -> Tensor:
    """The data, moved into the box, and then points that fill it."""
    spread = box[0].lerp(box[1], shifted_sobol(_SURVEYED, box.shape[-1], 0, box))
    return torch.cat([factor.blocks[0].data.X, spread]).clamp(*box)


def signed_terms(factor: Factor, sign: float) -> tuple[Tensor, Tensor | None]:
    """The data's weights in the expansion of `sign · mean`, and the slope of its linear part."""
    slope = factor.prior.slope
    return sign * factor.mean_weights(), None if slope is None else sign * slope
