"""What a run may still spend, on values and on gradients."""

import math
from dataclasses import dataclass, field
from functools import partial

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.run.execution.objective import Wanted
from botorch_deriv.tuning.run.planner import Planner
from botorch_deriv.tuning.schedule.gradients import gradient_level

_ROUNDING = 1e-9  # A sum of fractional costs may be out by this much.


@dataclass
class Budget:
    """Counts cost in values. A running evaluation that may take a gradient holds back its cost."""

    planner: Planner
    total: int
    _holding: list[bytes] = field(default_factory=list)

    def left(self, busy: int = 0) -> int:
        """How many more values it can pay for, beside those of the busy evaluations."""
        return math.floor(self._spare - busy)

    def offer(self, x: Array, busy: int) -> Wanted:
        """When to take the gradient at x. It needs room for one more value, which could use it."""
        if (cost := self.planner.jac_cost) is None:
            return None
        level, descents = -math.inf, self.planner.schedule.descents
        if self._spare - busy >= cost + 1:
            level = gradient_level(descents.updated(), cost, x)
        self._holding += [x.tobytes()] * (level > -math.inf)
        return partial(_is_low, self.planner.goal, level)

    def release(self, x: Array) -> None:
        """Hold nothing back any longer for an evaluation that is now in the history."""
        if x.tobytes() in self._holding:
            self._holding.remove(x.tobytes())

    @property
    def _spare(self) -> float:
        held = (self.planner.jac_cost or 0) * len(self._holding)
        return float(self.total - self.planner.history.everything.costs.sum() - held + _ROUNDING)


def _is_low(goal: Goal, level: float, values: Array) -> bool:
    return bool(goal.merit(values) <= level)
