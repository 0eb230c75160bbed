"""Estimators of `log E[I^α]`, for the improvement I of a batch of Gaussian candidates.

Each takes a `... x m` mean and a `... x m x m` covariance. The incumbent is the largest of 0 and
the first `rivals` variables, such as noisy EI's baseline. The other variables are the candidates.
Where candidate k is the argmax, I is its margin over the incumbent, so there is one integral for
each candidate:

    E[I^α] = Σ_k E[I^α 1{k is the argmax}].

I is continuous, so the terms from the moving boundaries between those events cancel, and the
gradient along any path `Y = μ + Lε` is `Σ_k E[α I^(α−1) dY_k 1{k is the argmax}]`. The distribution
of the rivals is held fixed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root, floored
from botorch_deriv.numerics.mvn.argmax_constraints import argmax_constraints
from botorch_deriv.numerics.mvn.orthant import Triangular, triangularise
from botorch_deriv.numerics.mvn.truncated import Draws, summarise

# Of central differences, in standard deviations. A smaller step is inaccurate near singularity.
_STEP = 0.02


def pathwise(
    mean: Tensor, covariance: Tensor, power: int, num_points: int, rivals: int = 0
) -> Tensor:
    """`log E[I^power]`, with the pathwise gradient computed on the same draws as the value."""
    estimate = partial(_pathwise, power=power, num_points=num_points, rivals=rivals)
    return _in_chunks(lambda *moments: (estimate(*moments),), 0, mean, covariance)[0]


def tangent(mean: Tensor, covariance: Tensor, power: int, num_points: int) -> Tensor:
    """`log E[I^power]` by Marmin's tangent moment, `E[I g] = d/dh E[exp(hI) g]` at h = 0."""

    def estimate(mean: Tensor, covariance: Tensor) -> tuple[Tensor]:
        return (_tangent(_Argmax.of(mean, resolved_root(mean, covariance), 0, num_points), power),)

    q = mean.shape[-1]
    on_tape = q * q * (3 * q * q + 48 * num_points) if mean.requires_grad else 0
    return _in_chunks(estimate, on_tape, mean, covariance)[0]


def proxy(
    mean: Tensor, covariance: Tensor, d_mean: Tensor, cross: Tensor, power: int, num_points: int
) -> tuple[Tensor, ...]:
    """`log E[I^power]` and its `... x q x d` gradient in the points, by Marmin's proxy.

    The gradient takes 2d + 1 more CDFs for each candidate.

    Args:
        d_mean: `... x q x d`: the mean of each candidate's derivatives.
        cross: `... x q x d x q`: their covariance with the candidates.
    """
    estimate = partial(_proxy, power=power, num_points=num_points)
    (q, d), cross = d_mean.shape[-2:], cross.expand(*d_mean.shape, -1)
    return _in_chunks(estimate, 2 * d * q**3, mean, covariance, d_mean, cross)


def _in_chunks(
    estimate: Callable[..., tuple[Tensor, ...]],
    extra: int,
    mean: Tensor,
    covariance: Tensor,
    *more: Tensor,
) -> tuple[Tensor, ...]:
    """Apply `estimate` in chunks of the batch. Each problem needs `extra` more tensor elements."""
    batch, m = mean.shape[:-1], mean.shape[-1]
    tables = (mean, covariance.expand(*batch, m, m), *more)
    flat = [table.reshape(batch.numel(), *table.shape[len(batch) :]) for table in tables]
    parts = map_slices(
        lambda part: estimate(*(t[part] for t in flat)), len(flat[0]), 8 * m**3 + extra, mean
    )
    return tuple(result.reshape(batch + result.shape[1:]) for result in concatenated(parts))


@dataclass(frozen=True)
class _Argmax:
    """The events that each of q candidates is the argmax, as `T = q · b` orthant problems.

    Attributes:
        units: `m x T`: the improvement for a unit of each constraint's slack, which is infinite for
            a constraint against another candidate. Without rivals there is only the first row.
    """

    problem: Triangular
    units: Tensor
    num_points: int

    @staticmethod
    def of(mean: Tensor, root: Tensor, rivals: int, num_points: int) -> "_Argmax":
        rows, upper = argmax_constraints(mean.T, root.permute(1, 2, 0), rivals)
        rows, upper = rows.flatten(-2), upper.flatten(-2)
        problem = triangularise(rows, upper, torch.zeros_like(upper[0], dtype=torch.long))
        units = problem.stds.where(problem.order <= rivals, torch.inf)
        return _Argmax(problem, units if rivals else problem.stds[:1], num_points)

    def log_gains(self, draws: Draws, part: slice) -> Tensor:
        """The logarithm of the improvement at each draw, for one chunk of the problems."""
        units = self.units[:, part, None]
        if len(units) == 1:
            return draws.slacks[0].log() + units[0].log()
        return torch.stack(draws.slacks).mul_(units).amin(0).log()

    def log_moments(self, power: int, limits: Tensor) -> Tensor:
        """`k x T` values of `log E[I^power 1{argmax}]`, for `m x k x T` alternative limits."""
        k = limits.shape[1]
        columns = self.problem.columns.repeat(1, 1, k)
        problem = replace(self.problem, columns=columns, limits=limits.flatten(1))
        event = replace(self, units=self.units.repeat(1, k))

        def total(draws: Draws, part: slice) -> tuple[Tensor]:
            logs = draws.log_weights
            return ((logs + power * event.log_gains(draws, part) if power else logs).logsumexp(-1),)

        return summarise(problem, self.num_points, total)[0].view(k, limits.shape[-1])


def _pathwise(mean: Tensor, covariance: Tensor, power: int, num_points: int, rivals: int) -> Tensor:
    root, (count, m) = resolved_root(mean, covariance), mean.shape
    with_gradient = root.requires_grad or (mean.requires_grad and torch.is_grad_enabled())

    def summary(draws: Draws, part: slice) -> tuple[Tensor, ...]:
        log_gains = event.log_gains(draws, part)
        log_slopes = draws.log_weights.add(log_gains, alpha=power - 1)
        value = (log_slopes + log_gains).logsumexp(-1)
        if not with_gradient:
            return (value,)
        centre = torch.stack(draws.y, 1) @ log_slopes.softmax(-1).unsqueeze(-1)
        return value, log_slopes.logsumexp(-1), centre

    with torch.no_grad():
        event = _Argmax.of(mean, root, rivals, num_points)
        terms, *rest = summarise(event.problem, num_points, summary)
        value = terms.view(m - rivals, count).logsumexp(0)
        if not with_gradient:
            return value
        d_mean = power * (rest[0].view(m - rivals, count) - value).exp().T
        centres = (rest[1].mT @ event.problem.basis()).view(m - rivals, count, m).transpose(0, 1)
        d_root = pad(d_mean.unsqueeze(-1) * centres, (0, 0, rivals, 0)).tril()
    return with_gradients(value, (mean, root), (pad(d_mean, (rivals, 0)), d_root))


def _proxy(
    mean: Tensor, covariance: Tensor, d_mean: Tensor, cross: Tensor, power: int, num_points: int
) -> tuple[Tensor, Tensor]:
    root, (count, q, d) = resolved_root(mean, covariance), d_mean.shape
    event = _Argmax.of(mean, root, 0, num_points)
    value = _tangent(event, power)
    # A derivative is `a · y` and an independent rest, and `E[(a · y) g(y)] = d/dh E[g(y + h a)]`.
    loadings = torch.linalg.solve_triangular(root.mT, cross.flatten(1, 2), upper=True, left=False)
    a = loadings.view(count, q, d, q).transpose(0, 1).flatten(0, 1) @ event.problem.basis().mT
    limits = event.problem.limits.unsqueeze(1)
    size = a.norm(dim=-1).T.clamp_min(torch.finfo(a.dtype).eps)
    step = _STEP / (size * (-limits[0]).clamp_min(1))
    shifts = event.problem.left_sides(a.permute(2, 1, 0) * step)
    moved = torch.cat([limits, limits - shifts, limits + shifts], 1)
    logs = event.log_moments(power - 1, moved)
    most = 0.5 * math.log(torch.finfo(a.dtype).max)  # Only rounding, far in the tail, gets there.
    here, ahead, behind = (logs - value.repeat(q)).clamp_max(most).exp().split([1, d, d])
    slopes = here * d_mean.permute(2, 1, 0).flatten(1) + (ahead - behind) / (2 * step)
    return value, power * slopes.view(d, q, count).permute(2, 1, 0)


def _tangent(event: _Argmax, power: int) -> Tensor:
    """`log E[I^power]` by a central difference. A weight `exp(h · slack)` shifts y_0 by −h."""
    problem, limit = event.problem, event.problem.limits[0]
    q = len(problem.limits)
    # The likeliest slack, given its weight, is the positive root of `s² − limit · s = power`.
    size = 0.5 * limit.detach().abs()
    larger = size + (size.square() + power).sqrt()
    step = _STEP / larger.where(limit > 0, power / larger)
    h = torch.stack([step, -step])
    first_only = pad(h.unsqueeze(0), (0, 0, 0, 0, 0, q - 1))
    logs = event.log_moments(
        power - 1, problem.limits.unsqueeze(1) + problem.left_sides(first_only)
    )
    ahead, behind = logs + h * (limit + 0.5 * h)
    # Only rounding, far in the tail, can make the difference much smaller than it should be.
    rise = (ahead - behind).clamp_min(_STEP**4)
    terms = ahead + (-(-rise).expm1() * event.units[0] / (2 * step)).log()
    return terms.view(q, -1).logsumexp(0)


def resolved_root(mean: Tensor, covariance: Tensor) -> Tensor:
    """A root of the covariance, with each variance kept above its mean's rounding error."""
    least = torch.finfo(mean.dtype).eps ** 1.5 * mean.detach().square()
    return covariance_root(floored(covariance) + least.diag_embed())
