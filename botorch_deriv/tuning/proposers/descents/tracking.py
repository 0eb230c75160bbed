"""Reading descents off a run's evaluations.

Nothing records why a point was chosen. An evaluation is a step of every unfinished descent whose
trust region holds it, and otherwise starts a descent of its own. So the same descents follow from
a journal, from an Optuna study, and from points that the user chose.
"""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.problem.regions.trust_region import OVERHANG
from botorch_deriv.tuning.proposers.descents.points import ROUNDING, Point, Step
from botorch_deriv.tuning.settings import DESCENT, PROBES


@dataclass(eq=False)
class Descent:
    """Steps from the best point so far, each within a box around it: the trust region.

    Attributes:
        radius: Half the side of the box.
        gains: By how much each step changed the centre's level.
    """

    first: Point
    centre: Point
    radius: float = DESCENT.first_radius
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
        return min(DESCENT.recent_steps, max(2, int(self.axes.sum())))

    @property
    def reach(self) -> float:
        """Roughly how long its next step will be."""
        last = self.steps[-1].length if self.steps else self.radius
        return max(DESCENT.shortest_step, min(self.radius, last))

    def holds(self, u: Array) -> bool:
        return bool((np.abs(u - self.centre.u) <= OVERHANG * self.radius * self.axes + 1e-12).all())

    def downhill(self, push: Array | float = 0.0) -> Array:
        """The constraints' push less the centre's gradient, along the axes that no bound blocks."""
        u, direction = self.centre.u, np.where(self.axes, push - self.centre.gradient, 0)
        return direction * np.where(direction > 0, u < 1, u > 0)

    def take(self, point: Point) -> None:
        """Move the centre if the point is better, and resize the trust region."""
        self.steps.append(step := Step.between(self.centre, point, self.axes))
        if (share := self._success(step)) > 0:
            growth = DESCENT.growth if share > DESCENT.good_share else 1.0
            self.centre = point
            self.radius = max(growth * step.length, DESCENT.shrinkage * self.radius)
        else:
            self.radius = DESCENT.shrinkage * step.length / self._setbacks()
        self.gains.append(abs(step.start.level - self.centre.level))
        self.review()

    def review(self) -> None:
        """End the descent if it has converged, or if it cannot go on."""
        value, last = self.centre.value, self.steps[-2:]
        # The earlier half of the steps may have come down from a far greater height.
        least = max(
            ROUNDING * abs(value), DESCENT.least_gain * sum(self.gains[len(self.gains) // 2 :])
        )
        are_small = [s.length < DESCENT.shortest_step or s.tolerance < 2 * least for s in last]
        if self.centre.is_feasible and (are_small == [True, True] or self._is_stationary(least)):
            self.status = "converged"
        elif (
            self._setbacks() >= DESCENT.setbacks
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
            if after < DESCENT.restoring * before and not start.is_feasible:
                return 1.0
            if after > max(before, DESCENT.straying * step.length):
                return 0.0
            prices = DESCENT.penalty * np.abs(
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
        return now > max(DESCENT.restoring * before, sum(step.length for step in steps))

    def _setbacks(self) -> int:
        """How many steps have been taken from the present centre."""
        steps = self.steps[-DESCENT.setbacks :]
        return sum(step.start is self.centre for step in steps)


class Descents:
    """All of a run's descents.

    Attributes:
        is_rough: Whether two steps in a row have disagreed with the gradients, as noise would.
    """

    def __init__(self, history: History) -> None:
        self._history, self._goal, self._count = history, history.table.goal, 0
        self.all, self._open = list[Descent](), list[Descent]()
        self.is_rough, self._resolution = False, np.inf

    @np.errstate(all="ignore")
    def updated(self) -> Self:
        """Take in the new evaluations, but for those outside the region."""
        table, known = self._history.table, self._history.region.constraints
        with uninterrupted():
            if table.goal is not self._goal:  # A constraint has changed its size, and its margins.
                Descents.__init__(self, self._history)
            for i in np.flatnonzero(table.is_allowed[self._count :]) + self._count:
                self._add(Point.of(table, int(i), known))
                self._count = int(i) + 1
        return self

    def rule_out_noise(self) -> bool:
        """Whether the gradients have predicted changes in value so small that there can be none."""
        table = self._history.table
        # Under constraints the best value may well be above the typical one.
        spread = abs(table.typical - table.y[table.ranking[0]])
        return self.updated()._resolution < PROBES.negligible * spread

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
        """The descents that are near on the first input. A long run has many that never stepped."""
        first = float(u[0])
        return [each for each in self._open if abs(each.centre.u[0] - first) <= 2 * each.radius]

    def _note_noise(self, last: list[Step]) -> None:
        """A change that the gradients predict within a tolerance bounds any noise by that."""
        self.is_rough |= [1 < step.surprise < np.inf for step in last] == [True, True]
        if [step.surprise < 1 and step.end.value < step.start.value for step in last] == [True] * 2:
            self._resolution = min(self._resolution, max(step.tolerance for step in last))
