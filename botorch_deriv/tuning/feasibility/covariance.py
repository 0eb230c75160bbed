"""The prior of a margin: Matérn 5/2 plus a linear trend, over values and partials.

Many margins are predicted at one point, dozens of times a step. So this one kernel is written out
for a flat list of rows, with its gradient, and needs neither modules nor autograd.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """N observations, each a value or a partial.

    Attributes:
        U: `N x d` points.
        axes: `N x d`: a unit vector for a partial, and zero for a value. None if all are values.
    """

    U: Tensor
    axes: Tensor | None = None

    @property
    def is_value(self) -> Tensor:
        """N ones and zeros."""
        return torch.ones_like(self.U[:, 0]) if self.axes is None else 1 - self.axes.sum(-1)

    @property
    def trend(self) -> Tensor:
        """The `N x (1 + d)` features of a plane, whose coefficients are standard normal."""
        ones = self.is_value.unsqueeze(-1)
        offsets = ones * (self.U - 0.5)
        return torch.cat([ones, offsets if self.axes is None else offsets + self.axes], -1)

    def with_values_at(self, U: Tensor) -> "Rows":
        axes = None if self.axes is None else torch.cat([self.axes, torch.zeros_like(U)])
        return Rows(torch.cat([self.U, U]), axes)


def covariance(left: Rows, right: Rows, rates: Tensor) -> Tensor:
    """`b x M x N`, for `b x 1 x d` rates, which are √5 over the lengthscales.

    With r the distance in those units, the stationary part is `(1 + r + r²/3) exp(−r)`. The left
    rows may hold partials only if the right ones do.
    """
    A, B = (left.U - 0.5) * rates, (right.U - 0.5) * rates
    r = _distances(A, B)
    third = (-r).exp_().div_(3)
    slope = torch.addcmul(third, third, r)
    gram = r.square_().mul_(third).add_(slope, alpha=3)
    if right.axes is not None:
        along_right = _along(A, B, right.axes * rates)
        gram = gram.mul_(right.is_value).addcmul_(slope, along_right)
        if left.axes is not None:
            along_left = _along(B, A, left.axes * rates).mT
            mixed = (left.axes * rates.square()) @ right.axes.T + along_left * right.is_value
            gram = gram.mul_(left.is_value.unsqueeze(-1)).addcmul_(slope, mixed)
            gram = gram.addcmul_(third * along_left, along_right)
    return gram.add_(left.trend @ right.trend.T)


def weighted_slopes(u: Tensor, rows: Rows, rates: Tensor, weights: Tensor) -> Tensor:
    """The `b x k x d` gradients in u of `weights @ cov(rows, g(u))`, for `b x k x N` weights."""
    a, B = (u - 0.5) * rates, (rows.U - 0.5) * rates
    r = (a - B).norm(dim=-1).unsqueeze(-2)
    third = (-r).exp() / 3
    slope = third * (1 + r)
    pulls, turns = slope, 0.0
    if rows.axes is not None:
        axes = rows.axes * rates
        pulls, turns = slope * rows.is_value + third * _along(a, B, axes), (weights * slope) @ axes
    return ((weights * pulls) @ (B - a) + turns) * rates + weights @ rows.trend[:, 1:]


def variance(U: Tensor) -> Tensor:
    """The prior variance of the value at each of `... x d` points."""
    return 2 + (U - 0.5).square().sum(-1)


def _distances(A: Tensor, B: Tensor) -> Tensor:
    squares = A.square().sum(-1).unsqueeze(-1) + B.square().sum(-1).unsqueeze(-2)
    return squares.baddbmm_(A, B.mT, alpha=-2).clamp_min_(0).sqrt_()


def _along(A: Tensor, B: Tensor, axes: Tensor) -> Tensor:
    """`(A_i − B_j) · axes_j`."""
    return A @ axes.mT - (B * axes).sum(-1).unsqueeze(-2)
