"""A run's evaluations as its descents see them."""

import numpy as np

from botorch_deriv.tuning.arrays import Array, Indices, Mask
from botorch_deriv.tuning.data.exploding import has_exploded
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.regions.trust_region import OVERHANG
from botorch_deriv.tuning.proposers.descents.points import Point
from botorch_deriv.tuning.settings import DESCENT, LOCAL
from botorch_deriv.tuning.surrogate.local.gp import MOST_ROWS
from botorch_deriv.tuning.surrogate.local.metric import Metric
from botorch_deriv.tuning.surrogate.local.roughness import unexplained

_HIGHEST_DEGREE = 6  # A rise that steepens faster than this power of the distance is a blow-up.


class Terrain:
    """The history, along the axes that descents vary.

    Attributes:
        axes: The reals, and the integers whose whole numbers are within a descent's first step.
            A parent is never one, so a descent keeps to one set of active parameters.
        moves: Gives the moves to some points of the cube from another, by the shorter way round.
        is_plain_fit: Whether all the outputs are residuals. Planes of those already show the cost's
            curvature, so on values alone a model needs fewer points, and no luck to spread them.
    """

    def __init__(self, history: History, live: Mask | bool = True) -> None:
        self.history, self.region, self.space = history, history.region, history.space
        self.is_noisy, self.goal = bool(history.is_noisy), history.table.goal
        self.axes = self.space.strides(self.space.high) <= DESCENT.first_radius[0]
        is_switch = self.space.is_categorical | self.space.conditions.is_parent
        self.axes &= live & self.region.active_axes & ~is_switch[self.space.owners]
        self.moves = self.space.circles.moves
        self.is_plain_fit = self.goal.has_residuals and not self.goal.limits
        self._points: dict[int, Point] = {}
        self.branches: dict[bytes, Terrain] = {}

    def about(self, i: int) -> "Terrain":
        """The same, along only the axes that are active in this row of the table."""
        live = self.space.live_axes(self.history.table.U[i, None])[0]
        if live.all():
            return self
        if (key := live.tobytes()) not in self.branches:
            self.branches[key] = Terrain(self.history, live)
        return self.branches[key]

    def point(self, i: int) -> Point:
        """The evaluation in this row of the table."""
        if i not in self._points:
            table, known, axes = self.history.table, self.region.constraints, self.axes
            u, (low, high) = table.U[i].copy(), self.space.cube_bounds  # A view keeps the table.
            margins = np.append(table.margins[i], known.margins(u[None]))
            # Only earlier points judge its gradient, so that later ones change no step.
            gradient = np.where(has_exploded(table, i, i), np.nan, table.slopes[i, axes])
            self._points[i] = Point(
                i,
                u,
                table.y[i].item() if np.isfinite(margins).all() else np.nan,
                gradient,
                margins,
                np.vstack([table.margin_slopes[i], known.jacobian(u[None])[0]])[:, axes],
                np.append(table.goal.sides.is_equality, known.is_equality),
                bool(table.is_feasible[i]),
                ((u >= high) * 1.0 - (u <= low))[axes],
            )
        return self._points[i]

    def unseen(self, point: Point) -> Mask:
        """The axes along which this evaluation gave no partial of some output."""
        measured = self.point(point.number)
        return np.isnan(measured.gradient) | np.isnan(measured.jacobian).any(0)

    def is_exact(self, point: Point) -> bool:
        """Whether this evaluation gave every partial, and there is no noise."""
        return not (self.is_noisy or self.unseen(point).any())

    @property
    def longest_step(self) -> float:
        """The radius that moves every axis, however coarse its steps."""
        strides = self.space.strides(self.space.high)[self.axes]
        return OVERHANG * strides.max(initial=0)

    def free(self, u: Array, radius: float) -> Mask:
        """The axes along which a step of this length can move, as an integer's may be too short."""
        return (self.space.strides(self.space.from_cube(u[None])[0]) <= radius)[self.axes]

    def capacity(self, centre: Point) -> int:
        """The most points that a model about this centre holds."""
        seen = int(np.isfinite(self.point(centre.number).gradient).sum())
        unseen = int(self.unseen(centre).sum())
        return max(MOST_ROWS // (1 + seen), int(MOST_ROWS**0.5), 2 * unseen + 1)

    def nearest(self, centre: Point, count: int, metric: Metric) -> Indices:
        """Of the first `count` evaluations, those that a model about this centre holds.

        They are the centre, the last one, lest a failed step be repeated, and the nearest others.
        """
        table, axes, unseen = self.history.table, self.axes, int(self.unseen(centre).sum())
        is_usable = np.isfinite(table.y[:count] + table.margins[:count].sum(-1))
        is_usable &= table.is_allowed[:count] & (centre.u == table.U[:count])[:, ~axes].all(-1)
        rows = np.flatnonzero(is_usable)
        distances = np.linalg.norm(
            metric.whitened(self.moves(table.U[rows], centre.u)[:, axes]), axis=-1
        )
        distances[rows == count - 1], distances[rows == centre.number] = -1, -2
        rows = rows[distances.argsort(kind="stable")[: self.capacity(centre)]]
        size = LOCAL.points[0] + unseen * min(unseen + 3, LOCAL.points[1 + self.is_plain_fit])
        if len(rows) > size:
            rows = self._averaged(rows, size, metric) if self.is_noisy else rows[:size]
        return rows[np.append(True, ~self._are_wild(centre, rows, metric))]

    def _averaged(self, rows: Indices, size: int, metric: Metric) -> Indices:
        """The first `size` rows, and more in proportion to the variance of the noise.

        That is judged against what the slopes predict, so tiny noise changes nothing. Points that
        are far higher than the first are left out, since f has another shape there.
        """
        table, first = self.history.table, rows[: 2 * size]
        moves, slopes = (
            table.about(rows[0])[first][:, self.axes],
            table.slopes[None, first][..., self.axes],
        )
        Z = metric.whitened(moves - moves[0])
        errors, sizes = unexplained(Z, moves, table.y[None, first], slopes)
        ratio = np.median(np.nan_to_num(errors / sizes)) / LOCAL.doubt
        heights = np.abs(table.y[rows] - table.y[rows[0]])
        is_low = heights[size:] <= LOCAL.height * np.median(heights[1:size])
        return np.append(
            rows[:size], rows[size:][is_low][: int(np.fmin(size * ratio**2, len(rows)))]
        )

    def _are_wild(self, centre: Point, rows: Indices, metric: Metric) -> Mask:
        """Which rows after the centre's have a penalty or a blow-up, which would swamp the rest.

        They are vastly higher than the centre's slope suggests. That may only be curvature, unless
        they are as far above the other rows, or their own slopes are nothing like a polynomial's.
        """
        table = self.history.table
        if len(rows) < 2:
            return np.zeros(0, bool)
        moves = self.moves(table.U[rows[1:]], centre.u)[:, self.axes]
        outputs = np.column_stack([table.y[rows], table.margins[rows]])
        squares, heights = (metric.whitened(moves) ** 2).sum(-1), np.abs(outputs[1:] - outputs[0])
        slopes = np.vstack([centre.gradient, centre.jacobian])[: outputs.shape[-1]]
        linear = np.outer(np.linalg.norm(moves, axis=-1), np.linalg.norm(slopes, axis=-1))
        typical = np.outer(np.fmax(1, squares / np.median(squares)), np.median(heights, 0))
        ends = np.hstack([table.slopes[rows[1:], None], table.margin_slopes[rows[1:]]])
        degrees = np.abs(ends[..., self.axes] @ moves[..., None])[..., 0] / heights
        is_odd = (degrees < 1) | (degrees > _HIGHEST_DEGREE)
        # Equal values are one penalty, however many they are. So the least height is the measure.
        is_tied = (outputs[1:, None] == outputs[1:]).sum(1) > 1
        typical = np.where(is_tied, heights.min(0, initial=np.inf, where=heights > 0), typical)
        expected = np.fmax(linear, np.where(is_odd, 0, typical))
        is_gain = table.is_feasible[rows[1:]] & (outputs[1:, 0] < outputs[0, 0])
        bar = LOCAL.height**2 * expected
        if self.is_noisy:  # A far smaller spike would pass for noise, and spoil every estimate.
            bar = np.minimum(bar, LOCAL.height * np.fmax(linear, typical))
        return ((heights > bar) & (expected > 0)).any(-1) & (self.is_noisy | ~is_gain)
