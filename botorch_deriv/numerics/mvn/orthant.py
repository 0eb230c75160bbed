"""Many multivariate normal CDFs at once, by Genz's (1992) separation of variables.

Each problem is `P(A ε ≤ b)` for standard normal ε. Working on the root A, not on the covariance
`A Aᵀ`, keeps nearly singular problems positive semidefinite, and their small variances accurate.

The problems lie along the last axis, so that every operation runs along a long one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.mvn import univariate as normal
from botorch_deriv.numerics.mvn.bivariate import log_wedge_moments
from botorch_deriv.numerics.mvn.lattice import lattice_rule

# Below this limit a normal quantile loses digits, and the tail is close to a Rayleigh's.
_TAIL = -3.0


@dataclass(frozen=True)
class Triangular:
    """T problems in the form `y_i + Σ_{j<i} columns[j, i] y_j ≤ limits[i]`, for standard normal y.

    Attributes:
        columns: `m − 1 x m x T`.
        limits: `m x T`.
        order: `m x T`: which of the original constraints each one is.
        stds: `m x T`: the conditional standard deviation by which each was divided.
        axes: m tensors of `1 x r x T`, with `y_i = axes[i] · ε`.
    """

    columns: Tensor
    limits: Tensor
    order: Tensor
    stds: Tensor
    axes: tuple[Tensor, ...]

    def part(self, problems: slice | Tensor, constraints: int | None = None) -> "Triangular":
        """Some problems' first `constraints`. Only `columns` and `limits` are valid in it."""
        limits = self.limits[:constraints, problems]
        columns = self.columns[: len(limits) - 1, :constraints, problems]
        return replace(self, columns=columns, limits=limits)

    def basis(self) -> Tensor:
        """The axes, as `T x m x r`."""
        return torch.cat(self.axes).permute(2, 0, 1)

    def left_sides(self, y: Tensor) -> Tensor:
        """The left-hand sides of the constraints, at `m x k x T` values of y."""
        lower = self.columns.permute(2, 1, 0).tril(-1)
        return y + (lower @ y[:-1].permute(2, 0, 1)).permute(1, 2, 0)

    def integrate(self, num_points: int | None) -> Tensor:
        """Each probability is `Φ(limit) · rest`. Returns three rows of T:

        - `limit`, of the first constraint. Only that factor can be extreme and still matter, so
          it is left to the caller.
        - `rest`, the probability of the other constraints, given that one.
        - The same, with each outcome weighted by the first constraint's slack. Times `E[slack⁺]`,
          it is `E[slack · 1{Aε ≤ b}]`, with nothing to cancel.

        With two constraints, a `num_points` of None is exact.
        """
        m, count = self.limits.shape
        if m == 1:
            return pad(self.limits, (0, 0, 0, 2), value=1.0)
        if num_points is None:
            first = self.limits[0]
            logs = torch.stack(log_wedge_moments(first, self.limits[1], -self.columns[0, 1]))
            alone = torch.stack(normal.scaled_moments(first, 1)[1:])
            return torch.cat([first.unsqueeze(0), (logs - alone.log()).clamp_max(0).exp()])
        columns, limits = self.columns, self.limits
        points, weights = lattice_rule(m - 1, num_points, limits.dtype, limits.device)
        parts = [
            _integrate(columns[..., part], limits[:, part], points, weights)
            for part in slices(count, (m + 6) * len(weights), limits)
        ]
        return torch.cat([self.limits[:1], torch.cat(parts, -1)])


def triangularise(root: Tensor, upper: Tensor, lead: Tensor | None = None) -> Triangular:
    """Order and orthogonalise the constraints, by Gram-Schmidt with pivoting.

    Each step takes the constraint that is least likely with the earlier variables at their
    truncated means (Gibson, Glasbey and Elston, 1994), which moves the integrand's variation into
    its first coordinates. Autograd holds that order fixed.

    Args:
        root: A, as `m x r x T`.
        upper: b, as `m x T`. A zero row with a positive bound is no constraint, and goes last.
        lead: T indices of a constraint to take first, even if another is tighter, or else −1.
    """
    m, r, count = root.shape
    room, penalty = upper.detach().clone(), torch.zeros_like(upper)
    root = root.clone(memory_format=torch.contiguous_format)
    # Without a gradient the steps work in place, since new tensors of this size cost page faults.
    scratch = None if root.requires_grad else torch.empty_like(root)
    if lead is not None:
        penalty.masked_fill_(torch.arange(m, device=lead.device)[:, None] == lead, -torch.inf)
    columns, pivots, stds, axes = [], [], [], []
    for step in range(m):
        std = _length(root, scratch)
        z = normal.standardize(room, std.detach())
        pivot = (z + penalty).min(0, keepdim=True).indices
        pivots.append(pivot)
        stds.append(std.gather(0, pivot))
        axes.append(root.gather(0, pivot.expand(1, r, count)) / stds[-1])
        if step == m - 1:
            break
        penalty.scatter_(0, pivot, torch.inf)
        columns.append(torch.mul(root, axes[-1], out=scratch).sum(1))
        out = None if scratch is None else root
        root = torch.addcmul(root, columns[-1].unsqueeze(1), axes[-1], value=-1, out=out)
        mills = torch.special.erfcx(z.gather(0, pivot).mul_(-normal.ROOT_HALF))
        room.addcdiv_(columns[-1].detach(), mills, value=2 * normal.DENSITY_AT_ZERO)
    order, std = torch.cat(pivots), torch.cat(stds)
    factor = upper.new_empty(0, m, count)
    if columns:
        factor = torch.stack(columns).gather(1, order.expand(m - 1, m, count))
        # A constraint with no variance left is a step. A floor keeps it a finite one.
        std = std.maximum(torch.finfo(root.dtype).eps * factor.detach().abs().amax(0))
    limits = normal.standardize(upper.gather(0, order), std)
    return Triangular(factor / std, limits, order, std, tuple(axes))


def on_face(
    rows: Tensor, upper: Tensor, source: Tensor, tight: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Condition each problem `source[i]` on its constraint `tight[i]` holding with equality.

    Args:
        rows: A, as `m x r x problems x b`.
        upper: b, as `m x problems x b`.

    Returns:
        The conditional rows and bounds, and the tight constraint's standardised bound and standard
        deviation.
    """
    axis = rows[tight, :, source]
    spread = _length(axis)
    gap = normal.standardize(upper[tight, source], spread)
    axis = (axis / spread.unsqueeze(1)).transpose(0, 1)
    rows = rows.index_select(2, source)
    along = (rows * axis).sum(1)
    is_tight = (torch.arange(len(rows), device=rows.device).unsqueeze(-1) == tight).unsqueeze(-1)
    rows = rows.addcmul_(along.unsqueeze(1), axis, value=-1).masked_fill_(is_tight.unsqueeze(1), 0)
    upper = (upper.index_select(1, source) - along * gap).masked_fill_(is_tight, 1)
    return rows, upper, gap, spread


def tightest(rows: Tensor, upper: Tensor) -> Tensor:
    """The lowest standardised bound of each problem."""
    return normal.standardize(upper, _length(rows)).amin(0)


def _length(rows: Tensor, scratch: Tensor | None = None) -> Tensor:
    return torch.mul(rows, rows, out=scratch).sum(1).clamp_min(torch.finfo(rows.dtype).tiny).sqrt()


def _integrate(columns: Tensor, limits: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Draw each variable within its limit, and average the product of the limits' probabilities.

    Variables are held as `y/√2` and limits as `−limit/√2`, to suit `erfc` and `erfinv`. These
    are vectorised, and several times as fast as `ndtr` and `ndtri`.
    """
    first, slack, weights = _draw_first(limits[0].unsqueeze(-1), points[0], weights)
    columns = columns.unsqueeze(-1)
    arguments = torch.addcmul(limits[1:].unsqueeze(-1) * -normal.ROOT_HALF, columns[0, 1:], first)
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
    bound, in_tail = limit * normal.ROOT_HALF, limit < _TAIL
    body = ((-bound).erfc() * points).sub_(1).clamp_(-edge, edge).erfinv_()
    # A Rayleigh tail has a closed-form quantile, and differs from the normal by a factor |y|.
    excess = -points.log()
    radius = (bound.square() + excess).sqrt_()
    draws = torch.where(in_tail, -radius, body)
    slacks = torch.where(in_tail, excess / (radius - bound), bound - body)
    return draws, slacks, torch.where(in_tail, weights / radius, weights)
