"""The points that a noisy run may give as its answer, under expensive constraints."""

import numpy as np

from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.margins import log_chance, log_feasibility
from botorch_deriv.tuning.surrogate.predictions import in_cube
from botorch_deriv.tuning.table import Table

MAX_FAILURE_RISK = 0.02
_CONFIDENCE = 0.95
_ORIGINS, _TARGETS = 4, 16
_FRACTIONS = np.geomspace(0.005, 0.9, 24)


def is_likely_feasible(table: Table, surrogate: Surrogate) -> Mask:
    """Which evaluations are feasible, and unlikely to seem so only by luck."""
    if surrogate.margins is None:
        return table.is_feasible
    return table.is_feasible & (log_chance(table, surrogate.margins) >= np.log(_CONFIDENCE))


def likely_feasible(history: History, surrogate: Surrogate) -> Array:
    """Points, in the user's units, that are unlikely to seem feasible only by luck.

    Without noise in the margins, they are the feasible evaluations. With it, a run crowds the
    boundary, where nothing is sure. So points on the way from there to safe ones count too.
    """
    table, space, margins = history.table(), history.space, surrogate.margins
    held = set(map(tuple, surrogate.ordinary.U))
    is_usable = table.is_feasible & np.isfinite(table.y) & [tuple(u) in held for u in table.U]
    if margins is None or not is_usable.any():
        return history.best[0][None]
    chances = log_chance(table.only(is_usable), margins)
    least = min(np.log(_CONFIDENCE), chances.max())
    safe = history.X[is_usable][chances >= least]
    if margins.is_exact.all() or margins.is_equality.any():
        return safe
    origins, targets = surrogate.best_points(_ORIGINS)[:, None], space.to_cube(safe[-_TARGETS:])
    between = origins + _FRACTIONS[:, None, None, None] * (targets - origins)
    U = in_cube(surrogate.model, space, X := space.from_cube(between.reshape(-1, space.num_axes)))
    is_safe = on_host(log_feasibility(margins.scores(U), margins.is_equality)) >= np.log(
        _CONFIDENCE
    )
    if surrogate.region is not None:
        is_safe &= on_host(surrogate.region.risk(U)) <= MAX_FAILURE_RISK
    if space.region is not None:
        is_safe &= space.region.holds(space.region.margins_at(X))
    return np.vstack([safe, X[is_safe]])
