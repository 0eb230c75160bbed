"""Reading descents off a run's evaluations.

Nothing records why a point was chosen. An evaluation is a step of every one of the lowest open
descents whose trust region holds it, and otherwise starts a descent of its own. So the same
descents follow from a journal, from an Optuna study, and from points that the user chose.
"""

from heapq import nsmallest
from typing import Self

import numpy as np

from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.proposers.descents.convergence import Ending, Review, Tolerances
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.points import Point
from botorch_deriv.tuning.proposers.descents.terrain import Terrain
from botorch_deriv.tuning.settings import DESCENT

_MOST_ACTIVE = 16  # Only this many take steps, which bounds the cost of an evaluation.


class Descents:
    """All of a run's descents.

    Args:
        tolerances: None for a run that does not descend, and so has none.

    Attributes:
        own: The evaluations that some descent planned.
        count: How many of the table's rows they have taken in.
    """

    def __init__(self, history: History, tolerances: Tolerances | None) -> None:
        self.terrain, self.tolerances, self.count = Terrain(history), tolerances, 0
        self.all, self.own = list[Descent](), set[int]()
        self._reviews: dict[Descent, Review] = {}
        self._open: list[Descent] = []
        self._amendments = len(history.amended)

    @np.errstate(all="ignore")  # Values may be as large as a float can be.
    def updated(self, stop: int | None = None) -> Self:
        """Take in the new evaluations before row `stop`, but for those outside the region."""
        history = self.terrain.history
        table = history.table
        # A constraint may have changed its size, or a replicate may have shown noise.
        is_changed = table.goal is not self.terrain.goal
        is_changed |= bool(history.is_noisy) != self.terrain.is_noisy
        if is_changed or history.has_amended(self.count, self._amendments):
            Descents.__init__(self, history, self.tolerances)
        self._amendments = len(history.amended)
        for i in np.flatnonzero(table.is_allowed[self.count : stop]) + self.count:
            with uninterrupted():
                if self.tolerances is not None:
                    self._add(self.terrain.about(int(i)).point(int(i)), self.tolerances)
                self.count = int(i) + 1
        return self

    def resume(self, earlier: "Descents") -> None:
        """Take over another run's descents if its evaluations began ours, to spare their replay."""
        ours, theirs = self.terrain.history, earlier.terrain.history
        is_alike = (ours.space.parameters, bool(ours.is_noisy)) == (
            theirs.space.parameters,
            earlier.terrain.is_noisy,
        )
        if (
            is_alike
            and ours.table.only(np.arange(len(ours.table)) < len(theirs.table)) == theirs.table
        ):
            vars(self).update(vars(earlier))
            for terrain in (self.terrain, *self.terrain.branches.values()):
                terrain.history, terrain.goal = ours, ours.table.goal

    def ending(self, descent: Descent) -> Ending | None:
        return self._reviews[descent].ending

    @property
    def lowest(self) -> Descent | None:
        """The one with the best centre, whether or not it has ended."""
        descents = (each for each in self.all if self.ending(each) is not Ending.MERGED)
        return min(descents, key=self._rank, default=None)

    @property
    def active(self) -> list[Descent]:
        """The lowest of those that are open, from the lowest."""
        return nsmallest(_MOST_ACTIVE, self._open, self._rank)

    def _rank(self, descent: Descent) -> tuple[float, float]:
        centre = descent.centre if descent.steps else descent.first
        return centre.level, self.terrain.history.table.violations[centre.number]

    def _add(self, point: Point, tolerances: Tolerances) -> None:
        holders = [descent for descent in self.active if descent.holds(point.u)]
        for descent in holders:
            if descent.take(point):
                self._reviews[descent].after_step()
                self.own |= {point.number} if descent.steps[-1].is_own else set()
        moved = [descent for descent in holders if descent.centre.number == point.number]
        for descent in sorted(moved, key=lambda each: -len(each.steps))[1:]:
            self._reviews[descent].ending = Ending.MERGED
        if not holders and np.isfinite(point.value):
            self.all.append(descent := Descent(self.terrain.about(point.number), point))
            self._reviews[descent] = Review(descent, tolerances)
            self._open.append(descent)
        self._open = [each for each in self._open if not self.ending(each)]
        if any(descent.steps for descent in holders):
            self._drop_hopeless()

    def _drop_hopeless(self) -> None:
        """Set aside those that would stay above the best value, even if their last gains grew.

        One that is bound for where another has ended would never step again, and its trust region
        would keep new ones from starting.
        """
        ends = [each.centre for each in self.all if self.ending(each) not in (None, Ending.MERGED)]
        best = min((d.centre.value for d in self.all if d.centre.is_feasible), default=np.inf)
        for descent in self.active:
            gains = [step.gain for step in descent.steps if step.is_own][-descent.window :]
            lowest = descent.centre.level - DESCENT.growth * sum(gains)
            is_hopeless = len(gains) == descent.window and lowest > best
            is_hopeless = is_hopeless or bool(
                descent.steps and any(map(descent.is_bound_for, ends))
            )
            if is_hopeless and descent is not self.lowest:
                self._open.remove(descent)
