"""The maximum of the posterior mean over a box, and the points that could overtake it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.acquisition.candidates import candidate_points, search_box, signed_terms
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.optimizers.newton import newton
from botorch_deriv.numerics.tensors import best_points

_LOCAL_STARTS, _STEPS = 48, 16
_SAME_PEAK = 0.01  # In correlation lengths.
_UPPER_BOUND_POINTS, _UPPER_BOUND_STDS = 207, 3.0


@dataclass(frozen=True)
class MeanMaxima:
    """The function `sign · mean` and its local maxima, in the model's units.

    For an ensemble, all but the bounds have a leading dimension for the members.

    Attributes:
        bounds: `2 x d`.
        lengths: The `1 x 1 x d` correlation lengths.
        variances: The `1 + d` prior variances of f and its partials.
        weights: The data's `1 x N` weights in the kernel expansion of `sign · mean`.
        trend: The slope of its linear part, or None.
        mean: That expansion.
        pool: `P x d` starts for searches of a fantasy mean. The first is the present maximiser.
        heights: `1 x P`: `sign · mean` at the pool, less the maximum.
        pool_covariance: `N x P`: the prior covariance of the data with the pool.
    """

    posterior: ExactPosterior
    bounds: Tensor
    lengths: Tensor
    variances: Tensor
    weights: Tensor
    trend: Tensor | None
    mean: Expansion
    pool: Tensor
    heights: Tensor
    pool_covariance: Tensor

    @staticmethod
    @torch.no_grad()
    def of(posterior: ExactPosterior, bounds: Tensor, maximize: bool) -> "MeanMaxima":
        """Find the mean's local maxima in the user's box, and pool them with high upper bounds."""
        posterior.refuse_if_wide("d-KG")
        bounds, lengths = search_box(posterior, bounds)
        prior, data, sign = posterior.prior, posterior.observed, 1.0 if maximize else -1.0
        weights, trend = signed_terms(posterior, sign)
        mean = Expansion.of(prior.kernel, trend, (data, weights))

        points = candidate_points(posterior, bounds)
        level, variance = posterior.marginals(points)
        starts = points[(sign * level).topk(_LOCAL_STARTS).indices]
        peaks, heights = newton(mean.at, starts.unsqueeze(-3), bounds, lengths, _STEPS)
        upper_bound = sign * level + _UPPER_BOUND_STDS * variance.clamp_min(0).sqrt()
        peaks = _distinct(peaks.squeeze(-3), heights.squeeze(-2), starts, lengths.squeeze(-2))
        pool = torch.cat([peaks, points[upper_bound.topk(_UPPER_BOUND_POINTS).indices]], -2)
        (heights,) = mean.at(pool.unsqueeze(-3))
        heights = heights - heights[..., :1]
        to_pool = covariance(prior.kernel, data, Functionals.values(pool))
        variances = posterior.prior_variances()
        return MeanMaxima(
            posterior, bounds, lengths, variances, weights, trend, mean, pool, heights, to_pool
        )

    @property
    def maximizer(self) -> Tensor:
        """`1 x d`: the present maximiser."""
        return self.pool[..., :1, :]

    def top(self) -> Tensor:
        """The mean at the maximiser, in the user's units, averaged over any members."""
        mean, _ = self.posterior.marginals(self.maximizer)
        return self.posterior.units.user_values(self.posterior.members.mean(mean, 1))[0, 0]


def _distinct(peaks: Tensor, heights: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """The different peaks, highest first, and then the starts of the searches that repeated one.

    Most searches end on the same few peaks, and a repeat would waste a fantasy's start.
    """
    top = best_points(peaks, heights)
    U = (torch.cat([top, peaks], -2) - top) / lengths.where(lengths > 0, 1.0)
    is_repeat = (torch.cdist(U, U, torch.inf) < _SAME_PEAK).tril(-1).any(-1)[..., 1:]
    order = heights.masked_fill(is_repeat, -torch.inf).argsort(dim=-1, descending=True, stable=True)
    others = starts.where(is_repeat.unsqueeze(-1), peaks).take_along_dim(order.unsqueeze(-1), -2)
    return torch.cat([top, others], -2)
