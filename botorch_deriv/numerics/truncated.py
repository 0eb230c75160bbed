"""Weighted draws that meet every constraint of a `Triangular` problem.

`Triangular.integrate` is twice as fast, but only its first constraint may be extreme. Here all may
be, since the weights are logarithms, and autograd can follow every step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_deriv.numerics.chunks import map_slices
from botorch_deriv.numerics.lattice import lattice_rule
from botorch_deriv.numerics.normal import ROOT_HALF, limited
from botorch_deriv.numerics.orthant import Triangular


class Draws(NamedTuple):
    """N draws for each of T problems. Their weights sum to the constraints' probability.

    Attributes:
        log_weights: `T x N`.
        y: m tensors of `T x N`, in the problem's order.
        slacks: Likewise: how far each variable is below its limit.
    """

    log_weights: Tensor
    y: list[Tensor]
    slacks: list[Tensor]


def summarise(
    problem: Triangular, num_points: int, summary: Callable[[Draws, slice], tuple[Tensor, ...]]
) -> tuple[Tensor, ...]:
    """`summary(draws, part)` for all parts of the problems, joined along the first axis."""
    m, count = problem.limits.shape
    parts = map_slices(
        lambda part: summary(_draw(problem.part(part), num_points), part),
        count=count,
        cost=(24 if torch.is_grad_enabled() else 8) * (m + 2) * num_points,
        like=problem.limits,
    )
    return tuple(torch.cat(each) for each in zip(*parts, strict=True))


def _draw(problem: Triangular, num_points: int) -> Draws:
    limits, columns = problem.limits.unsqueeze(-1), problem.columns.unsqueeze(-1)
    points, weights = lattice_rule(len(limits), num_points, limits.dtype, limits.device)
    log_weights, ys, slacks = weights.log(), [], []
    for i, uniform in enumerate(points):
        y, slack, log_weight = _below(limited(limits[0]), uniform)
        log_weights = log_weights + log_weight
        ys.append(y)
        slacks.append(slack)
        if i < len(columns):
            limits = limits[1:].addcmul(columns[i, i + 1 :], y, value=-1)
    return Draws(log_weights - len(points) * math.log(2), ys, slacks)


def _below(limit: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draws of `y ≤ limit`, their slacks, and the logarithms of twice their weights.

    A normal quantile loses its digits in the tail. So there the slack is drawn at a milder limit,
    shrunk as the tail is steeper, and weighted by the ratio of the two densities.
    """
    eps = torch.finfo(limit.dtype).eps
    tail = -5.0 if limit.dtype == torch.float64 else -3.0
    mild, shrink = limit.clamp_min(tail), limit.clamp_max(tail).reciprocal() * tail
    twice_cdf = (mild * -ROOT_HALF).erfc()
    y = (twice_cdf * uniform - 1).clamp(eps - 1, 1 - eps).erfinv() * math.sqrt(2)
    mild_slack = (mild - y).clamp_min(eps)
    slack = mild_slack * shrink
    moved = y + ((limit - mild) + (mild_slack - slack))
    return moved, slack, (twice_cdf * shrink).log().addcmul(y - moved, y + moved, value=0.5)
