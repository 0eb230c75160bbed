"""Importance sampling of a normal vector under the constraints of a `Triangular` problem.

`Triangular.integrate` is twice as fast, but only its first constraint may be far in the tail. Here
all may be, since the weights are logarithms, and autograd can follow every step.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.mvn.lattice import lattice_rule
from botorch_deriv.numerics.mvn.orthant import Triangular
from botorch_deriv.numerics.mvn.univariate import ROOT_HALF, limited, log_cdf_and_slope

_FEWEST_TILTED = 5  # With fewer variables, tilting gains nothing.
_NEWTON_STEPS, _SOLVED = 12, 1e-2
_ROUGH_STEPS, _SOFTNESS = 6, 0.3
_BLOCK = 8
_SLACK = 9.0  # A limit above this constrains nothing.


class Draws(NamedTuple):
    """N draws for each of T problems. Their weights sum to the constraints' probability.

    Attributes:
        log_weights: `T x N`.
        y: m tensors of `T x N`, in the problem's order.
        slacks: m tensors of `T x N`: how far each variable is below its limit.
    """

    log_weights: Tensor
    y: list[Tensor]
    slacks: list[Tensor]


def summarise(
    problem: Triangular,
    num_points: int,
    summary: Callable[[Draws, slice], tuple[Tensor, ...]],
    is_tilted: bool = False,
) -> tuple[Tensor, ...]:
    """Draw for the problems in chunks, and concatenate each chunk's `summary(draws, part)`.

    With `is_tilted`, the variables are drawn about the means of minimax tilting, in place of 0.
    """
    tilts = _minimax_tilts(problem) if is_tilted else None
    if tilts is not None:
        problem = about(problem, tilts)

    def of_part(part: slice) -> tuple[Tensor, ...]:
        chunk = problem.part(part)
        limits = chunk.limits.T.unsqueeze(-1)
        points, weights = lattice_rule(len(chunk.limits), num_points, limits.dtype, limits.device)
        draws = draw(limits, chunk.columns, points, weights.log())
        if tilts is not None:
            logs = draws.log_weights + log_tilt_weights(draws.y, tilts[:, part])
            y = [each + tilt for each, tilt in zip(draws.y, tilts[:, part, None], strict=True)]
            draws = Draws(logs, y, draws.slacks)
        return summary(draws, part)

    m, count = problem.limits.shape
    cost = (24 if torch.is_grad_enabled() else 4) * (m + 2) * num_points
    return concatenated(map_slices(of_part, count, cost, problem.limits))


@torch.no_grad()
def _minimax_tilts(problem: Triangular) -> Tensor | None:
    """`m x T` means to draw about, so that the later constraints are likely met (Botev, 2017).

    Without them, under many tight bounds, a few draws carry the whole weight. For constraints
    `A y ≤ l` they are `(I − Aᵀ) λ`, where `λ = φ(b) / Φ(b)`, and the tilted limits solve
    `b = l + (A Aᵀ − I) λ`. Any means give the same integral, so they are 0 where Newton's method
    fails.
    """
    if len(problem.limits) < _FEWEST_TILTED:
        return None
    limits, lower = problem.limits.T.unsqueeze(-1), _strictly_lower(problem)
    coupling = lower + lower.mT + lower @ lower.mT
    b = _tilted_limits(limits, coupling, _NEWTON_STEPS)
    ratio = log_cdf_and_slope(b)[1]
    residual = b - limits - coupling @ ratio
    is_met = (residual.abs() < _SOLVED) | (b.minimum(b - residual) > _SLACK)
    return (-lower.mT @ ratio).where(is_met.all(-2, keepdim=True), 0.0).squeeze(-1).T


def rough_tilts(problem: Triangular) -> tuple[Tensor, Tensor]:
    """`m x T` means near the minimax ones, and λ, the slopes of the log probability in the limits.

    A constraint that the earlier ones nearly determine is a step, on which Newton's method stalls.
    Here it keeps a share of its own standard deviation, and a few steps then do.
    """
    lower = _strictly_lower(problem)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    scale = (_SOFTNESS * (lower + identity).norm(dim=-1, keepdim=True)).clamp_min(1)
    rows, limits = (lower + identity) / scale, problem.limits.T.unsqueeze(-1) / scale
    b = _tilted_limits(limits, rows @ rows.mT - identity, _ROUGH_STEPS)
    ratio = (log_cdf_and_slope(b)[1] / scale).nan_to_num(0.0, 0.0, 0.0)
    return (-lower.mT @ ratio).squeeze(-1).T, ratio.squeeze(-1).T


def _strictly_lower(problem: Triangular) -> Tensor:
    return pad(problem.columns.permute(2, 1, 0), (0, 1)).tril(-1)


def _tilted_limits(limits: Tensor, coupling: Tensor, steps: int) -> Tensor:
    """Newton's method for `b = limits + coupling · λ(b)`."""
    b, identity = limits, torch.eye(limits.shape[-2], dtype=limits.dtype, device=limits.device)
    for _ in range(steps):
        ratio = log_cdf_and_slope(b)[1]
        bend = (ratio * (b.clamp_max(_SLACK) + ratio)).clamp(0, 1)
        jacobian = identity.addcmul(coupling, bend.mT)
        b = b - torch.linalg.solve_ex(jacobian, b - limits - coupling @ ratio).result
    return b


def draw(limits: Tensor, columns: Tensor, points: Tensor, log_weights: Tensor) -> Draws:
    """Draw each variable in turn, within the limit that the earlier ones leave it.

    Args:
        limits: `T x m x 1` or `T x m x N`.
        columns: As in `Triangular`.
        points: `m x N`, in the unit cube.
        log_weights: Theirs, which may differ between the problems.
    """
    later, by_problem, slacks = limits, columns.permute(2, 1, 0), []
    ys: list[Tensor] = []
    for i, uniform in enumerate(points):
        # Only a block of limits follows each draw. The later ones catch up by a matrix product.
        if i % _BLOCK == 0:
            if i:
                drawn = torch.stack(ys[-_BLOCK:], 1)
                later = later.baddbmm(by_problem[:, i:, i - _BLOCK : i], drawn, alpha=-1)
            limits, later = later[:, :_BLOCK].transpose(0, 1), later[:, _BLOCK:]
        y, slack, log_weight = below(limited(limits[0]), uniform)
        log_weights = log_weights + log_weight
        ys.append(y)
        slacks.append(slack)
        if len(limits) > 1:
            column = columns[i, i + 1 : i + len(limits), :, None]
            limits = limits[1:].addcmul(column, y, value=-1)
    return Draws(log_weights - len(points) * math.log(2), ys, slacks)


def about(problem: Triangular, tilts: Tensor) -> Triangular:
    """The problem in `y − tilts`. Its draws then need the weights of `log_tilt_weights`."""
    return replace(problem, limits=problem.limits - problem.left_sides(tilts.unsqueeze(1))[:, 0])


def log_tilt_weights(y: list[Tensor], tilts: Tensor) -> Tensor:
    """`log φ(y + tilts) − log φ(y)`, for m tensors of `T x N` draws and `m x T` tilts."""
    logs = -0.5 * tilts.square().sum(0).unsqueeze(-1)
    for variable, tilt in zip(y, tilts.unsqueeze(-1), strict=True):
        logs = logs.addcmul(variable, tilt, value=-1)
    return logs


def below(limit: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draws of `y ≤ limit`, their slacks, and the logarithms of twice their weights.

    A normal quantile loses its digits in the tail. So there y is drawn at a milder limit, and moved
    to where the density has fallen as far. Only that map's slope is left to weight it by.
    """
    eps = torch.finfo(limit.dtype).eps
    tail = -5.0 if limit.dtype == torch.float64 else -3.0
    is_mild = takes_shortcuts(limit) and (not limit.numel() or bool(limit.amin() >= tail))
    mild = limit if is_mild else limit.clamp_min(tail)
    twice_cdf = (mild * -ROOT_HALF).erfc_()
    y = (twice_cdf * uniform).sub_(1).clamp_(eps - 1, 1 - eps).erfinv_() * math.sqrt(2)
    slack = (mild - y).clamp_min_(eps)
    if is_mild:
        return y, slack, twice_cdf.log()
    start, deep = y.clamp_max(tail), limit.clamp_max(tail)
    excess = deep.square() - tail**2
    radius = excess.addcmul(start, start).sqrt()
    slack = slack * (start + tail) / (deep - radius)
    return y - (radius + start), slack, (twice_cdf * start / -radius).log().sub(excess, alpha=0.5)
