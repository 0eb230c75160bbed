"""Logarithms of expected improvements that depend on one normal variable."""

import torch
from torch import Tensor

from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.mvn.univariate import DENSITY_AT_ZERO, ROOT_HALF, standardize

_CERTAIN = 9.0  # From this many standard deviations on, the improvement is the mean itself.


def log_expected_improvement(mean: Tensor, variance: Tensor) -> Tensor:
    """`log E[max(Y, 0)]` for a normal Y. It and its gradient stay finite far in the tail."""
    mean, variance = torch.broadcast_tensors(mean, variance)
    is_needed = torch.is_grad_enabled() and (mean.requires_grad or variance.requires_grad)
    with torch.no_grad():
        value, *slopes = log_improvement_and_slopes(mean, variance, is_needed)
    return with_gradients(value, (mean, variance), slopes)


def log_improvement_and_slopes(
    mean: Tensor, variance: Tensor, with_gradient: bool
) -> tuple[Tensor, ...]:
    """`log_expected_improvement` and, if asked, its two derivatives. Not for differentiation."""
    info = torch.finfo(mean.dtype)
    least = info.tiny**0.4
    std = variance.clamp_min(least).sqrt_().maximum(mean / _CERTAIN)
    z = standardize(mean, std)
    square, mills = z.square(), torch.special.erfcx(z * -ROOT_HALF).mul_(0.5 / DENSITY_AT_ZERO)
    # Over the density, the improvement is `1 + z Φ/φ`. That loses eps·z² to cancellation, and the
    # start of its continued fraction is off by 6/z⁴.
    is_near = z > -((6 / info.eps) ** (1 / 6))
    scaled = (z * mills).add_(1).where(is_near, (square + 3).reciprocal_()).mul_(std)
    value = (DENSITY_AT_ZERO * scaled).log_().sub_(square, alpha=0.5)
    if not with_gradient:
        return (value,)
    return value, mills.div_(scaled), (variance > least) / scaled.mul_(std).mul_(2)


def log_expected_rise(heights: Tensor, slopes: Tensor) -> Tensor:
    """`log(E[max_j (a_j + b_j Z)] − max_j a_j)`, over the last dimension, for a standard normal Z.

    The upper envelope is a sum of hinges, one at each corner, and each hinge is an expected
    improvement (Frazier, Powell and Dayanik, 2009). A height of −∞ marks a line that is absent.
    """
    with torch.no_grad():
        steeper = slopes.unsqueeze(-2) - slopes.unsqueeze(-1)
        lead = heights.unsqueeze(-1) - heights.unsqueeze(-2)
        crossings = (lead / steeper).nan_to_num(torch.inf, torch.inf, -torch.inf)
        end, successor = crossings.where(steeper > 0, torch.inf).min(-1)
        start = crossings.where(steeper < 0, -torch.inf).amax(-1)
        # Of parallel lines, only the highest counts, or the first of equals.
        is_earlier = torch.ones_like(lead[(0,) * (lead.dim() - 2)], dtype=torch.bool).tril(-1)
        is_hidden = ((steeper == 0) & ((lead < 0) | ((lead == 0) & is_earlier))).any(-1)
        has_corner = (start < end) & end.isfinite() & ~is_hidden
    gap = (heights - heights.take_along_dim(successor, -1)).where(has_corner, 0.0)
    bend = (slopes.take_along_dim(successor, -1) - slopes).where(has_corner, 1.0)
    hinges = log_expected_improvement(-gap.abs(), bend.square())
    return hinges.where(has_corner, -(torch.finfo(gap.dtype).max ** 0.5)).logsumexp(-1)
