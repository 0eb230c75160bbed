"""Which evaluations get a gradient, when that has a cost of its own.

A descent steps from its centre, and a gradient there spares it a value for each partial. Anywhere
else a gradient only refines a model, as one more value would. So between those two costs the value
decides, by whether it makes its point a centre.
"""

import math

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.descents.tracking import Descents


def gradient_level(descents: Descents, cost: float, x: Array, row: int | None = None) -> float:
    """The merit up to which the gradient at x is worth so many values.

    It goes by the descents as they stand, so that they need not go back for a late gradient.

    Args:
        row: The point's place in the table, if it has been evaluated.
    """
    history = descents.terrain.history
    table, u, active = history.table, history.space.to_cube(x[None])[0], descents.active
    if cost < 1:
        return math.inf
    if cost >= _partials_at(u, history):
        return -math.inf
    if row is None and not descents.all:  # Nothing is known, and one gradient will do for a start.
        return math.inf if (history.pending[:1] == x).all() else -math.inf
    holders = [each for each in active if each.holds(u)]
    centres = [each.centre for each in holders or active[:1]]
    level = max((c.value if c.is_feasible else math.inf for c in centres), default=math.inf)
    # The results that the descents have yet to take in compete for the same place.
    for i in range(descents.count, len(table)):
        is_rival = not holders or any(each.holds(table.U[i]) for each in holders)
        if i != row and is_rival and table.is_feasible[i] and table.y[i] < level:
            level = table.y[i].item()
    return level


def _partials_at(u: Array, history: History) -> int:
    """How many a gradient here would have. A real has one, unless gradients have left it out."""
    space, is_given = history.space, np.isfinite(history.table.slopes)
    was_due = space.live_axes(history.table.U[is_given.any(-1)]).any(0)
    is_expected = is_given.any(0) | ~(was_due | space.integer_axes)
    return int((is_expected & space.live_axes(u[None])[0]).sum())
