"""Many multivariate normal CDFs at once, by Genz's (1992) separation of variables.

Each problem is `P(A ε ≤ b)` for standard normal ε. Working on the root A, not on the covariance
`A Aᵀ`, keeps nearly singular problems positive semidefinite, and their small variances accurate.

The problems lie along the last axis, so that every operation runs along a long one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.lattice import lattice_rule
from botorch_deriv.numerics.normal import DENSITY_AT_ZERO, ROOT_HALF, standardize

# Below this limit a normal quantile loses digits, and the tail is close to a Rayleigh's.
_TAIL = -3.0


@dataclass(frozen=True)
class Triangular:
    """T problems in the form `y_i + Σ_{j<i} columns[j, i] y_j ≤ limits[i]`, for standard normal y.

    Attributes:
        columns: `m − 1 x m x T`.
        limits: `m x T`.
    """

    columns: Tensor
    limits: Tensor

    def part(self, problems: slice, constraints: int | None = None) -> "Triangular":
        """Some of the problems, with only their first `constraints`."""
        limits = self.limits[:constraints, problems]
        return Triangular(self.columns[: len(limits) - 1, :constraints, problems], limits)

    def integrate(self, num_points: int) -> Tensor:
        """Each probability is `Φ(limit) · rest`. Returns three rows of T:

        - `limit`, of the first constraint. Only that factor can be extreme and still matter, so
          it is left to the caller.
        - `rest`, the probability of the other constraints, given that one.
        - The same, with each outcome weighted by the first constraint's slack. Times `E[slack⁺]`,
          it is `E[slack · 1{Aε ≤ b}]`, with nothing to cancel.
        """
        m, count = self.limits.shape
        if m == 1:
            return pad(self.limits, (0, 0, 0, 2), value=1.0)
        points, weights = lattice_rule(m - 1, num_points, self.limits.dtype, self.limits.device)
        parts = [
            _integrate(self.columns[..., part], self.limits[:, part], points, weights)
            for part in slices(count, (m + 6) * len(weights), self.limits)
        ]
        return torch.cat([self.limits[:1], torch.cat(parts, -1)])


def triangularise(root: Tensor, upper: Tensor, leads: Tensor) -> Triangular:
    """Order and orthogonalise the constraints, by Gram-Schmidt with pivoting.

    Each step takes the constraint that is least likely with
    the earlier variables at their truncated means (Gibson, Glasbey and Elston, 1994), which
    moves the integrand's variation into its first coordinates.

    Args:
        root: A, as `m x r x T`, with m ≥ 2.
        upper: b, as `m x T`. A zero row with a positive bound is no constraint, and goes last.
        leads: T flags: take constraint 0 first, even if another is tighter.
    """
    m, r, count = root.shape
    tiny = torch.finfo(root.dtype).tiny ** 0.5
    root, room, penalty = root.clone(), upper.clone(), torch.zeros_like(upper)
    penalty[0].masked_fill_(leads, -torch.inf)
    columns, pivots, deviations = [], [], []
    for step in range(m):
        deviation = root.square().sum(1).sqrt_().clamp_min_(tiny)
        z = standardize(room, deviation)
        pivot = (z + penalty).min(0, keepdim=True).indices
        pivots.append(pivot)
        deviations.append(deviation.gather(0, pivot))
        if step == m - 1:
            break
        penalty.scatter_(0, pivot, torch.inf)
        axis = root.gather(0, pivot.expand(1, r, count)).div_(deviations[-1])
        columns.append((root * axis).sum(1))
        root.addcmul_(columns[-1].unsqueeze(1), axis, value=-1)
        mills = torch.special.erfcx(z.gather(0, pivot).mul_(-ROOT_HALF))
        room.addcdiv_(columns[-1], mills, value=2 * DENSITY_AT_ZERO)
    order, deviation = torch.cat(pivots), torch.cat(deviations)
    factor = torch.stack(columns).gather(1, order.expand(m - 1, m, count))
    # A constraint with no variance left is a step. A floor keeps it a finite one.
    floor = torch.finfo(root.dtype).eps * factor.abs().amax(0)
    deviation = deviation.maximum(floor)
    return Triangular(factor / deviation, standardize(upper.gather(0, order), deviation))


def _integrate(columns: Tensor, limits: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Draw each variable within its limit, and average the product of the limits' probabilities.

    Variables are held as `y/√2` and limits as `−limit/√2`, to suit `erfc` and `erfinv`. These
    are vectorised, and several times as fast as `ndtr` and `ndtri`.
    """
    first, slack, weights = _draw_first(limits[0].unsqueeze(-1), points[0], weights)
    columns = columns.unsqueeze(-1)
    arguments = torch.addcmul(limits[1:].unsqueeze(-1) * -ROOT_HALF, columns[0, 1:], first)
    product, edge = weights.clone(), 1 - torch.finfo(limits.dtype).eps
    for i, argument in enumerate(arguments.unbind(), start=1):
        twice_cdf = argument.erfc_()
        product.mul_(twice_cdf)
        if i < len(points):
            draw = twice_cdf.mul_(points[i]).sub_(1).clamp_(-edge, edge).erfinv_()
            arguments[i:].addcmul_(columns[i, i + 1 :], draw)
    rest = product.sum(-1) / weights.sum(-1)
    weighted_rest = product.mul_(slack).sum(-1) / slack.mul_(weights).sum(-1)
    return torch.stack([rest, weighted_rest]) * 0.5 ** len(points)


def _draw_first(limit: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draws of `y/√2` for `y ≤ limit`, their slacks, and their unnormalised weights."""
    edge = 1 - torch.finfo(limit.dtype).eps
    bound, in_tail = limit * ROOT_HALF, limit < _TAIL
    body = ((-bound).erfc() * points).sub_(1).clamp_(-edge, edge).erfinv_()
    # A Rayleigh tail has a closed-form quantile, and differs from the normal by a factor |y|.
    excess = -points.log()
    radius = (bound.square() + excess).sqrt_()
    return (
        torch.where(in_tail, -radius, body),
        torch.where(in_tail, excess / (radius - bound), bound - body),
        torch.where(in_tail, weights / radius, weights),
    )
