"""Reading descents off a run's evaluations.

Nothing records why a point was chosen. An evaluation is a step of every unfinished descent whose
trust region holds it, and otherwise starts a descent of its own. So the same descents follow from
a journal, from an Optuna study, and from points that the user chose.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.region import KnownRegion
from botorch_deriv.tuning.descent.points import ROUNDING, Point, Step
from botorch_deriv.tuning.table import Table

_FIRST_RADIUS = 0.15
_GROWTH, _SHRINKAGE, _GOOD_SHARE = 3.0, 0.7, 0.25
# A descent has converged once two steps in a row are this short, or gain this share of what the
# later half of its steps did. The earlier half may have come down from a far greater height.
_SHORTEST_STEP, _LEAST_GAIN = 1e-8, 1e-10
_MOST_SETBACKS, _RECENT_STEPS = 6, 4
_PENALTY = 1.5  # Times the multipliers. Above 1, the merit's minimum is the constrained one.
# A step may stray from feasibility by this share of its length. It restores it if it leaves less
# than that share of the distance.
_STRAYING, _RESTORING = 0.3, 0.9


@dataclass(eq=False)
class Descent:
    """Steps from the best point so far, each within a box around it: the trust region.

    Attributes:
        radius: Half the side of the box.
        gains: By how much each step changed the centre's level.
    """

    first: Point
    centre: Point
    radius: float = _FIRST_RADIUS
    steps: list[Step] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    status: Literal["open", "converged", "stalled", "merged"] = "open"

    @property
    def axes(self) -> Mask:
        """The inputs that it varies. The others stay fixed."""
        return self.first.axes

    @property
    def window(self) -> int:
        """How many steps it takes to judge its progress."""
        return min(_RECENT_STEPS, max(2, int(self.axes.sum())))

    @property
    def reach(self) -> float:
        """Roughly how long its next step will be."""
        last = self.steps[-1].length if self.steps else self.radius
        return max(_SHORTEST_STEP, min(self.radius, last))

    def holds(self, u: Array) -> bool:
        return bool((np.abs(u - self.centre.u) <= 1.001 * self.radius * self.axes + 1e-12).all())

    def downhill(self, push: Array | float = 0.0) -> Array:
        """The constraints' push less the centre's gradient, along the axes that no bound blocks."""
        u, direction = self.centre.u, np.where(self.axes, push - self.centre.gradient, 0)
        return direction * np.where(direction > 0, u < 1, u > 0)

    def take(self, point: Point) -> None:
        """Move the centre if the point is better, and resize the trust region."""
        self.steps.append(step := Step.between(self.centre, point, self.axes))
        if (share := self._success(step)) > 0:
            growth = _GROWTH if share > _GOOD_SHARE else 1.0
            self.centre, self.radius = point, max(growth * step.length, _SHRINKAGE * self.radius)
        else:
            self.radius = _SHRINKAGE * step.length / self._setbacks()
        self.gains.append(abs(step.start.level - self.centre.level))
        self.review()

    def review(self) -> None:
        """End the descent if it has converged, or if it cannot go on."""
        value, last = self.centre.value, self.steps[-2:]
        least = max(ROUNDING * abs(value), _LEAST_GAIN * sum(self.gains[len(self.gains) // 2 :]))
        are_small = [s.length < _SHORTEST_STEP or s.tolerance < 2 * least for s in last]
        if self.centre.is_feasible and (are_small == [True, True] or self._is_stationary(least)):
            self.status = "converged"
        elif (
            self._setbacks() >= _MOST_SETBACKS
            or sum(not s.is_usable for s in self.steps[-5:]) > 2
            or self._is_stranded()
        ):
            self.status = "stalled"

    def _success(self, step: Step) -> float:
        """The share of the gain that the centre's gradients promised that has come true.

        The gain is in the ℓ₁ merit function. A step that restores feasibility is a full success.
        """
        start, end, axes = step.start, step.end, self.axes
        if not np.isfinite(end.value + step.slopes[1]):
            return 0.0
        gain, promise = start.value - end.value, -step.slopes[0]
        if len(start.margins) and step.length > 0:
            before, after = start.distance(start.margins), start.distance(end.margins)
            if after < _RESTORING * before and not start.is_feasible:
                return 1.0
            if after > max(before, _STRAYING * step.length):
                return 0.0
            prices = _PENALTY * np.abs(
                [p.multipliers(axes, step.length) for p in (start, end)]
            ).max(0)
            expected = start.margins + start.jacobian[:, axes] @ (end.u - start.u)[axes]
            owed = start.shortfalls(start.margins)
            gain += float(prices @ (owed - start.shortfalls(end.margins)))
            promise += float(prices @ (owed - start.shortfalls(expected)))
        return gain / promise if promise > 0 else float(gain > 0)

    def _is_stationary(self, least: float) -> bool:
        """Whether bounds and constraints block the way down, so that it cannot gain `least`."""
        centre, axes = self.centre, self.axes
        if not len(centre.margins):
            return not self.downhill().any()
        multipliers = centre.multipliers(axes, self.reach)
        slope = np.abs(self.downhill(multipliers @ centre.jacobian)).sum()
        return slope * self.radius + np.abs(multipliers * centre.margins).sum() <= least

    def _is_stranded(self) -> bool:
        """Whether feasibility is farther than its last steps have gone, and has come no nearer."""
        centre, steps = self.centre, self.steps[-self.window :]
        if centre.is_feasible or len(steps) < self.window:
            return False
        now, before = centre.distance(centre.margins), centre.distance(steps[0].start.margins)
        return now > max(_RESTORING * before, sum(step.length for step in steps))

    def _setbacks(self) -> int:
        """How many steps have been taken from the present centre."""
        steps = self.steps[-_MOST_SETBACKS:]
        return sum(step.start is self.centre for step in steps)


class Descents:
    """All of a run's descents.

    Attributes:
        is_rough: Whether two steps in a row have disagreed with the gradients, as noise would.
        resolution: The smallest tolerance that a step has met, which bounds any noise.
    """

    def __init__(self, is_real: Mask, region: KnownRegion | None) -> None:
        self.all: list[Descent] = []
        self.is_rough, self.resolution, self._count = False, np.inf, 0
        self._is_real, self._region, self._open = is_real, region, list[Descent]()

    @np.errstate(all="ignore")
    def read(self, table: Table) -> None:
        """Take in the rows that are new. No descent starts or steps where none is allowed."""
        for i in range(self._count, len(table.y)):
            if table.is_allowed[i]:
                self._add(Point.of(table, i, self._is_real, self._region))
            self._count += 1

    def _add(self, point: Point) -> None:
        holders = [descent for descent in self._nearby(point.u) if descent.holds(point.u)]
        for descent in holders:
            descent.take(point)
            self._note_noise(descent.steps[-2:])
        moved = [descent for descent in holders if descent.centre is point]
        for descent in sorted(moved, key=lambda each: -len(each.steps))[1:]:
            descent.status = "merged"
        has_way = point.gradient[point.axes].any() or (point.axes.any() and not point.is_feasible)
        if has_way and np.isfinite(point.value) and not holders:
            self.all.append(descent := Descent(point, point))
            self._open.append(descent)
            descent.review()
        self._open = [descent for descent in self._open if descent.status == "open"]

    def _nearby(self, u: Array) -> list[Descent]:
        """A quick first cut, on one input. A long run has many descents that were never taken."""
        first = float(u[0])
        return [each for each in self._open if abs(each.centre.u[0] - first) <= 2 * each.radius]

    def _note_noise(self, last: list[Step]) -> None:
        self.is_rough |= [1 < step.surprise < np.inf for step in last] == [True, True]
        if [step.surprise < 1 and step.end.value < step.start.value for step in last] == [True] * 2:
            self.resolution = min(self.resolution, max(step.tolerance for step in last))
