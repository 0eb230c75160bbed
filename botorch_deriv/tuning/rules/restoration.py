"""Newton steps from near misses onto the expensive equalities.

A new point meets an equality only as closely as the model predicts it, which is seldom within the
tolerance. A short step from that point, with its observed margins, misses by far less.
"""

import numpy as np

from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.margins import MarginModel

_LONGEST = 1e-4  # In the unit cube. A longer step is the criterion's to choose.
_LATEST, _REACH = 16, 3.0  # How many misses are looked at, and a neighbour's distance in steps.


def restoring_point(history: History, surrogate: Surrogate) -> Array:
    """One row, for the best untried near miss that would improve the answer, or none."""
    table, space, model = history.table(), history.space, surrogate.margins
    if model is None or surrogate.is_noisy or not table.is_equality.any():
        return history.X[:0]
    best = np.nanmin(table.y[table.is_feasible], initial=np.inf)
    is_miss = table.is_allowed & np.isfinite(table.violations) & (table.y < best)
    misses, taken = np.flatnonzero(is_miss)[-_LATEST:], space.to_cube(history.taken)
    for i in misses[table.y[misses].argsort()]:
        u = table.U[i] + (step := _newton_step(table.U[i], table.margins[i], model, space))
        length = np.linalg.norm(step)
        near = np.flatnonzero(np.linalg.norm(taken - table.U[i], axis=-1) <= _REACH * length)
        # A later neighbour was this very step, and two earlier ones show that steps have stalled.
        if 0 < length <= _LONGEST and near[-1] == i and len(near) < 3:
            X = space.from_cube(u[None] if space.region is None else space.region.nearest(u[None]))
            if not (history.taken == X).all(-1).any():
                return X
    return history.X[:0]


def _newton_step(u: Array, margins: Array, model: MarginModel, space: Space) -> Array:
    """The shortest step that zeroes the equalities, and the inequalities that it would break."""
    slopes = model.moments_and_slopes(u)[0][:, 1:]
    margins, is_active = margins / on_host(model.unit), model.is_equality.cpu().numpy()
    if (region := space.region) is not None:
        margins = np.append(margins, region.margins(u[None])[0] / region.scales)
        slopes = np.vstack([slopes, region.jacobian(u[None])[0] / region.scales[:, None]])
        is_active = np.append(is_active, region.is_equality)
    slopes = slopes * (~space.integer_axes & (np.abs(u - 0.5) < 0.5 - _LONGEST))
    while True:
        step = np.linalg.lstsq(slopes[is_active], -margins[is_active], rcond=None)[0]
        if not (is_broken := ~is_active & (margins + slopes @ step < 0)).any():
            return step
        is_active = is_active | is_broken
