"""Newton steps from near misses onto the expensive equalities.

A new point meets an equality only as closely as the model predicts it, which is seldom within the
tolerance. A short step from that point, with its observed margins, misses by far less.
"""

import numpy as np

from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.settings import SEARCH, SHARED
from botorch_deriv.tuning.surrogate.margins import MarginModel


class Restoration(Proposer):
    """A step from the best untried near miss that would improve the answer, if there is one."""

    def propose(self, turn: Turn, n: int) -> Array:
        history, table = turn.history, turn.history.table
        if (model := turn.surrogate.margins) is None:
            return table.X[:0]
        best = np.nanmin(table.y[table.is_feasible], initial=np.inf)
        is_miss = table.is_allowed & np.isfinite(table.violations) & (table.y < best)
        misses = np.flatnonzero(is_miss)[-SEARCH.shortlist :]
        taken = history.space.to_cube(history.taken)
        for i in misses[table.y[misses].argsort()]:
            step = _newton_step(table.U[i], table.margins[i], model, history.region.constraints)
            length = np.linalg.norm(step)
            near = np.flatnonzero(np.linalg.norm(taken - table.U[i], axis=-1) <= 3 * length)
            # A later neighbour was this very step. Two earlier ones show that steps have stalled.
            if 0 < length <= SHARED.same_point and near[-1] == i and len(near) < 3:
                return history.space.from_cube(table.U[i, None] + step)
        return table.X[:0]


def _newton_step(u: Array, margins: Array, model: MarginModel, known: KnownConstraints) -> Array:
    """The shortest step that zeroes the equalities, and the inequalities that it would break."""
    rows = model.moments_and_slopes(u)[0]
    rows[:, 0] = margins / on_host(model.unit)
    rows = np.vstack([rows, known.linearized(u)])
    rows[:, 1:] *= ~known.space.integer_axes & (np.abs(u - 0.5) < 0.5 - SHARED.same_point)
    is_active = np.append(model.is_equality.cpu(), known.is_equality)
    while True:
        step = np.linalg.lstsq(rows[is_active, 1:], -rows[is_active, 0], rcond=None)[0]
        if not (is_broken := ~is_active & (rows @ np.append(1, step) < 0)).any():
            return step
        is_active |= is_broken
