"""A rough `log E[I^p]` for local searches, in a number of operations that does not grow with q.

The improvement is `I = max(0, Y_1, ..., Y_q)`. Wherever it is positive, the shares
`π_k = (Y_k⁺)² / Σ_j (Y_j⁺)²` sum to 1, so

    E[I^p] = Σ_k E[I^p π_k].

Term k vanishes unless Y_k is positive. So its draws take Y_k from that tail, and the other
variables given Y_k. Every draw then improves, and the relative error does not grow in the tail.

The accurate estimators reorder their variables, which makes the value jump by its error, and they
integrate the gradient apart from the value. A line search fails on both. This estimate is
continuous, and its gradient is its own derivative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special, stats
from torch import Tensor

from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root

_DOMINATED = 1e9  # The largest ratio of two improvements. Its square exists in float32.


@dataclass(frozen=True)
class Draws:
    """N fixed draws for each of q terms. Tables are `q x N` unless they say otherwise.

    Attributes:
        power: p.
        normal: The normal quantiles a of the uniform draws that decide Y_k.
        gamma: Their quantiles g in the gamma distribution of shape p + 1.
        rate: `dg/da`.
        log_weights: The draws' weights in an integral over a, times φ(0).
        residuals: `q x qN` standard normal draws for the candidates.
        rivals: `m x qN` more, from which the caller may make an uncertain incumbent.
    """

    power: int
    normal: Tensor
    gamma: Tensor
    rate: Tensor
    log_weights: Tensor
    residuals: Tensor
    rivals: Tensor


@lru_cache(maxsize=16)
def fixed_draws(
    q: int, rivals: int, power: int, count: int, dtype: torch.dtype, device: torch.device
) -> Draws:
    """`count` Sobol draws for each term. Their dtype is that of the sums. Do not modify them."""
    host = torch.empty(0, dtype=torch.float64, device="cpu")
    return draws_from(sobol(q * count, 1 + q + rivals, 0, host).T.numpy(), q, power, dtype, device)


def draws_from(
    uniform: NDArray[np.float64], q: int, power: int, dtype: torch.dtype, device: torch.device
) -> Draws:
    """The draws at `(1 + q + m) x qN` points of the unit cube."""
    count = uniform.shape[-1] // q
    normals = special.ndtri(uniform[1:].clip(1e-10, 1 - 1e-10), order="C")
    # Each term has one draw in each of `count` intervals, and their midpoints are more even still.
    ranks, middles = uniform[0].reshape(q, count).argsort().argsort(), np.arange(0.5, count) / count
    a, g = special.ndtri(middles), special.gammaincinv(power + 1, middles)
    rate = stats.norm.pdf(a) / stats.gamma.pdf(g, power + 1)
    tables = [table[ranks] for table in (a, g, rate, a**2 / 2 - math.log(count))]

    def moved(table: NDArray[np.float64]) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(table).to(device, dtype)

    return Draws(power, *map(moved, (*tables, normals[:q], normals[q:])))


@dataclass(frozen=True)
class Gains:
    """Gaussian gains on an incumbent, which may depend on the draws ε of m rivals.

    Given those, they are `mean + loadings · ε − incumbent`, with the given covariance.

    Attributes:
        mean: `... x q`.
        covariance: `... x q x q`. It may be singular.
        loadings: `... x q x m`, or None for a known incumbent.
        incumbent: `... x 1 x qN`: its value at each of the draws.
    """

    mean: Tensor
    covariance: Tensor
    loadings: Tensor | None = None
    incumbent: Tensor | None = None


def log_sampled_improvement(gains: Gains, draws: Draws) -> Tensor:
    """`log E[I^p]` on fixed draws, for the mean's batch shape. Differentiable once."""
    batch, (q, count) = gains.mean.shape[:-1], draws.normal.shape
    tables = [gains.mean.unsqueeze(-1), gains.covariance]
    if gains.loadings is not None and gains.incumbent is not None:
        tables += [gains.loadings, gains.incumbent]
    tables = [flat_batch(table, batch) for table in tables]
    with_gradient = torch.is_grad_enabled() and any(table.requires_grad for table in tables)
    with torch.inference_mode():  # Much of the time would go to autograd's bookkeeping.
        parts = [
            _evaluate(draws, with_gradient, *(table[part] for table in tables))
            for part in slices(len(tables[0]), (4 * q + 20) * q * count, gains.mean)
        ]
    value, *slopes = concatenated(parts)
    return with_gradients(value, tables[:3], slopes).view(batch)


def flat_batch(table: Tensor, batch: torch.Size, event_dims: int = 2) -> Tensor:
    """The table with one batch dimension, in place of any that broadcast to this shape."""
    event = table.shape[-event_dims:]
    if len(batch) == 1 and table.shape == batch + event:
        return table
    return table.expand(batch + event).reshape(-1, *event)


def _evaluate(
    draws: Draws, with_gradient: bool, mean: Tensor, covariance: Tensor, *uncertain: Tensor
) -> tuple[Tensor, ...]:
    """The log value and, if asked, its gradients in b means, covariances and any loadings."""
    info, dtype = torch.finfo(covariance.dtype), draws.normal.dtype
    # Each variance is kept above rounding error, and the largest is made 1.
    variance = covariance.diagonal(0, -2, -1).unsqueeze(-1)
    size = variance.amax(1, keepdim=True).addcmul(mean, mean)
    variance = variance.maximum(size.mul_(info.eps**1.5).clamp_min_(info.tiny**0.4))
    square = variance.amax(1, keepdim=True)
    unit, covariance = square.sqrt(), covariance.diagonal_scatter(variance[..., 0], 0, -2, -1)
    root = covariance_root(covariance.div_(square))
    mean = (mean / unit).to(dtype)
    if uncertain:
        loadings, normals = (uncertain[0] / unit).to(dtype), draws.rivals[: uncertain[0].shape[-1]]
        mean = (loadings @ normals).add_(mean).addcdiv_(uncertain[1], unit.to(dtype), value=-1)
    value, *slopes = _sums(mean, root.to(dtype), draws, with_gradient)
    value = unit.log().view(-1).mul_(draws.power).add_(value)
    if not with_gradient:
        return (value,)
    # Back through the Cholesky factor L: `L⁻ᵀ tril(Lᵀ L̄) L⁻¹`, with half of the diagonal.
    middle = root.mT.bmm(slopes[1].to(root)).tril_()
    middle.diagonal(0, -2, -1).mul_(0.5)
    half = torch.linalg.solve_triangular(root.mT, middle, upper=True)
    by_covariance = torch.linalg.solve_triangular(root, half, upper=False, left=False)
    by_covariance = (by_covariance + by_covariance.mT).div_(square.mul_(2))
    if not uncertain:
        return value, slopes[0] / unit, by_covariance
    by_mean, by_loadings = slopes[0].sum(-1, keepdim=True), slopes[0] @ normals.T
    return value, by_mean / unit, by_covariance, by_loadings / unit


def _sums(mean: Tensor, root: Tensor, draws: Draws, with_gradient: bool) -> tuple[Tensor, ...]:
    """`_evaluate` in terms of a root. The axes are the batch, variable j, term k and the draw."""
    (q, count), covariance = draws.normal.shape, root.bmm(root.mT)
    variance = covariance.diagonal(0, -2, -1).unsqueeze(1)
    std, regression = variance.sqrt().unsqueeze(-1), (covariance / variance).unsqueeze(-1)
    mean = mean.unflatten(-1, (q, count) if mean.shape[-1] > 1 else (1, 1))
    z = _own(mean.expand(-1, q, q, -1)) / std
    s, logs, tail_slopes = upper_tail(z, draws)
    gain = std * s
    # Matheron's rule conditions a joint draw on `Y_k = gain`.
    values = (root @ draws.residuals).unflatten(-1, (q, count)).add_(mean)
    miss = gain - _own(values)
    ratios = values.addcmul_(regression, miss).div_(gain).clamp_(0, _DOMINATED)
    _own(ratios).fill_(1)
    top, squares = ratios.amax(1, keepdim=True), ratios * ratios
    total = squares.sum(1, keepdim=True)
    logs = logs.add_((gain * top).log_(), alpha=draws.power).sub_(total.log()).flatten(1)
    shares = logs.softmax(-1)
    value = logs.amax(-1) - shares.amax(-1).log_()
    if not with_gradient:
        return (value,)

    # A draw's term is its weight, times `gain² max_j Y_j^p / Σ_j (Y_j⁺)²`.
    shares = shares.view_as(gain)
    scaled, is_top = shares / gain, torch.eq(ratios, top, out=squares)
    by_values = is_top.mul_(scaled / top.mul_(is_top.sum(1, keepdim=True)).div_(draws.power))
    by_values.addcmul_(ratios, scaled.div_(total), value=-2)
    by_regression = torch.mul(by_values, miss, out=ratios).sum(-1).div_(variance)
    by_miss = torch.mul(by_values, regression, out=ratios).sum(1, keepdim=True)
    _own(by_values).sub_(by_miss)
    by_root = by_values.flatten(2) @ draws.residuals.T
    by_log_gain = by_miss.mul_(gain).add_(shares, alpha=2)
    by_z = tail_slopes(by_log_gain, shares)
    by_log_std = by_log_gain.addcmul_(by_z, z, value=-1).sum(-1)
    _own(by_values).addcdiv_(by_z, std)
    by_variance = (by_log_std / variance).mul_(0.5)
    by_variance.sub_((by_regression * regression[..., 0]).sum(1, keepdim=True))
    by_regression.diagonal(0, -2, -1).add_(by_variance[:, 0])
    by_root.baddbmm_(by_regression + by_regression.mT, root)
    return value, by_values.sum_to_size(mean.shape).flatten(2), by_root


def _own(table: Tensor) -> Tensor:
    """A `b x 1 x q x N` view of variable k in term k."""
    return table.diagonal(0, 1, 2).mT.unsqueeze(1)


def upper_tail(
    z: Tensor, draws: Draws
) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]:
    """Positive draws s of a normal variable with mean z and variance 1, and their log weights.

    The integrand `s^p φ(s − z)` is nearly normal for a large z, and nearly a gamma density far in
    the tail. The positive root of `s² − (z + a) s = g` tends to the quantiles of each.

    Returns:
        Those two, and a function that maps the derivatives in log s and the log weights to z's.
    """
    t = z + draws.normal
    width = (4 * draws.gamma).addcmul(t, t).sqrt_()
    # The two roots sum to t and multiply to −g, so the smaller in size needs no subtraction.
    smaller = (2 * draws.gamma) / t.abs().add_(width)
    s, excess = t.relu().add_(smaller), smaller.sub_(t.clamp_max(0))
    deviation, stretch = draws.normal + excess, s + draws.rate
    logs = (stretch / width).log_().addcmul_(deviation, deviation, value=-0.5)

    def slopes(by_log_s: Tensor, by_logs: Tensor) -> Tensor:
        slope = (deviation * excess).addcdiv_(s, stretch).addcdiv_(t, width, value=-1)
        return by_log_s.addcmul(by_logs, slope).div_(width)

    return s, logs.add_(draws.log_weights), slopes
