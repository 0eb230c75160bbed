"""What can be said of a run's answer as a minimum: whether it has converged, and what holds it."""

from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array, Indices
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.proposers.descents.convergence import Ending
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.steps import untried_neighbours
from botorch_deriv.tuning.schedule.claims import Schedule
from botorch_deriv.tuning.settings import PROBES, SHARED

_ON_FACE = 1e-10  # A point this near to a face of the cube is on it, but for rounding.
_MOST_NAMED = 5


def optimality(x: Array, descent: Descent | None, schedule: Schedule) -> tuple[dict[str, Any], str]:
    """The fields `converged`, `active_mask` and `multipliers`, and the same in words.

    Args:
        descent: The one that has arrived at x, if any.
    """
    space, ending = schedule.history.space, _ending(descent, schedule)
    mask, words = _active_mask(x, space), ending.value if np.isfinite(x).all() else ""
    if len(held := np.flatnonzero(mask)):
        words += f" It is on the bounds of {named(held, space)}, and fun may be lower beyond them."
    fields = {"converged": ending.has_converged, "active_mask": mask}
    fields |= {"multipliers": _multipliers(descent, schedule)}
    return fields | ({"success": False} if ending is Ending.DIVERGED else {}), words


def named(inputs: Indices, space: Space) -> str:
    """A list of the first few of these inputs, for a message."""
    labels = [space.labels[i] for i in inputs[:_MOST_NAMED]]
    return ", ".join(labels + ["others"] * (len(inputs) > _MOST_NAMED))


def binding_normals(descent: Descent | None, history: History) -> Array:
    """The gradients of the constraints that hold a descent's centre, in the user's units."""
    space = history.space
    if descent is None:
        return np.empty((0, space.num_inputs))
    centre, axes = descent.centre, descent.terrain.axes
    is_binding = centre.is_equality | (centre.margins <= PROBES.rounding * centre.steepness)
    normals = np.zeros((is_binding.sum(), space.num_inputs))
    sides = space.sides(history.table.X[centre.number])[axes]
    normals[:, space.owners[axes]] = np.nan_to_num(centre.jacobian[is_binding]) / sides
    return normals


def _ending(descent: Descent | None, schedule: Schedule) -> Ending:
    """A global run answers for the reals, if it has any. Otherwise neighbours must be no better."""
    if descent is None or (ending := schedule.descents.ending(descent)) is None:
        return Ending.UNFINISHED
    history, space = schedule.history, schedule.history.space
    has_reals = (space.live_axes(descent.centre.u[None]) & ~space.integer_axes).any()
    if ending.has_converged and (schedule.is_local or not has_reals):
        return Ending.UNFINISHED if len(untried_neighbours(descent, history)) else ending
    return ending


@np.errstate(all="ignore")
def _active_mask(x: Array, space: Space) -> Array:
    """−1 on a lower bound and 1 on an upper. It is 0 for an input that has no such face."""
    mask, widths = np.zeros(space.num_inputs, int), np.zeros(space.num_inputs)
    widths[space.owners] = space.sides(x)
    for side, bound in (-1, space.low), (1, space.high):
        mask[(np.abs(x - bound) <= _ON_FACE * widths) & (widths > 0)] = side
    return mask * (~space.is_categorical & ~space.is_periodic & space.conditions.active(x))


@np.errstate(all="ignore")
def _multipliers(descent: Descent | None, schedule: Schedule) -> Array:
    """In the order of SciPy's SLSQP: equalities, and then each constraint's lower and upper sides.

    They are NaN where no descent has gradients, or estimates of them.
    """
    history = schedule.history
    both = history.table.goal.sides, history.region.constraints.sides
    is_equality, places, signs = (
        np.concatenate([getattr(sides, name) for sides in both])
        for name in ("is_equality", "places", "sign")
    )
    # SLSQP moves to the end the inequalities of a constraint that has equalities too.
    is_moved = ~is_equality & np.isin(places, places[is_equality])
    order = np.lexsort((-signs, places, is_moved, ~is_equality))
    if descent is None or not np.isfinite((centre := descent.centre).gradient).all():
        return np.full(len(order), np.nan)
    found = centre.multipliers(~history.space.integer_axes[descent.terrain.axes], SHARED.near)
    is_slack = ~is_equality & (centre.margins > SHARED.near * centre.steepness)
    # No evaluation leaves a known equality, so values do not show the slope across it.
    is_hidden = is_equality & (np.arange(len(order)) >= len(both[0].sign))
    is_hidden &= descent.terrain.unseen(centre).any()
    is_known = np.isfinite(centre.jacobian).all() & ~is_hidden
    return np.where(is_known, found * ~is_slack, np.nan)[order]
