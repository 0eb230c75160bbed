"""Moving a point of the cube to where the known constraints hold."""

import numpy as np
from scipy.optimize import Bounds

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.constraints.lattice import rebalanced
from botorch_deriv.tuning.constraints.slsqp import slsqp

_NEWTON_STEPS, _LATTICE_STEPS = 8, 64
_TIE_BREAK = 1e-12  # In the unit cube.
_UNDEFINED = 1e6  # The shortfall of a margin that is NaN, in its scale.


def projected(known: KnownConstraints, u: Array) -> Array | None:
    """A feasible point near u, or None if none is found.

    Integers and categories change only if the reals alone cannot meet the constraints.
    """
    box = known.box
    u = box.snapped(u[None])[0]
    if known.contains(u[None])[0]:
        return u
    if not known.contains((moved := _with_nearest_reals(known, u))[None])[0]:
        if not box.integer_axes.any():
            return None
        moved = _with_nearest_reals(known, _with_better_integers(known, moved))
    return moved if known.contains(moved[None])[0] else None


def cleared(known: KnownConstraints, U: Array) -> Array:
    """The points `restored` onto every margin, unless that would make a feasible one infeasible."""
    moved = restored(known, U, np.ones_like(known.is_equality))
    if len(rows := np.flatnonzero((moved != U).any(-1))):
        rows = rows[known.contains(U[rows]) & ~known.contains(moved[rows])]
        moved[rows] = U[rows]
    return moved


def restored(known: KnownConstraints, U: Array, rows: Mask) -> Array:
    """The points after Gauss-Newton steps in their reals, towards meeting these m margins.

    An inequality is met only once it is clear of rounding, so that it holds however it is summed.
    """
    U, todo = U.copy(), np.arange(len(U))
    can_move = rows.any() and len(U) and not known.box.integer_axes.all()
    for _ in range(_NEWTON_STEPS if can_move else 0):
        margins = known.margins(U[todo])
        is_open = (rows & ~known.is_clear(margins)).any(-1)
        if not len(todo := todo[is_open]):
            break
        margins = margins[is_open] - known.clearance
        is_active = rows & (known.is_equality | (margins < known.clearance))
        is_inside = (U[todo] > 0) & (U[todo] < 1)  # A coordinate on a face stays there.
        slopes = known.jacobian(U[todo], rows) / known.scales[:, None]
        slopes = (slopes * is_active[..., None] * is_inside[:, None])[:, rows]
        errors = np.nan_to_num(margins / known.scales) * is_active
        steps = np.linalg.pinv(slopes, rcond=1e-8) @ errors[:, rows, None]
        before, U[todo] = U[todo], (U[todo] - steps[..., 0]).clip(0, 1)
        if not len(todo := todo[(U[todo] != before).any(-1)]):
            break
    return U


def repaired(
    known: KnownConstraints, U: Array, origins: Array, rows: Mask, rng: np.random.Generator
) -> Array:
    """Points that have moved from feasible origins, brought back towards these m margins.

    Integers change only if the reals cannot do it. The one that has moved most stays, or else the
    repair would undo the move.
    """
    box = known.box
    U = restored(known, box.snapped(U), rows)
    if not (box.integer_axes.any() and rows.any() and len(U)):
        return U
    distances = np.abs(U - origins) + _TIE_BREAK * rng.random(U.shape)
    leaders = box.owners[(distances * box.integer_axes).argmax(-1)]
    X = box.from_cube(U)
    moved = rebalanced(known, X, leaders[:, None] == np.arange(box.num_inputs), rows, rng)
    has_moved = (moved != X).any(-1)
    U[has_moved] = restored(known, box.to_cube(moved[has_moved]), rows)
    return U


def _with_nearest_reals(known: KnownConstraints, u: Array) -> Array:
    """The Euclidean projection in the real axes, by SLSQP. It may end infeasible."""
    is_real, is_equality = ~known.box.integer_axes, known.is_equality
    if not is_real.any():
        return u

    def whole(v: Array) -> Array:
        point = u.copy()
        point[is_real] = np.nan_to_num(v)
        return point.clip(0, 1)[None]

    def margins(v: Array) -> Array:
        scaled = (known.margins(whole(v))[0] - known.clearance) / known.scales
        return np.nan_to_num(scaled, nan=-_UNDEFINED)

    def jacobian(v: Array) -> Array:
        return (known.jacobian(whole(v))[0] / known.scales[:, None])[:, is_real]

    def distance(v: Array) -> tuple[Array, Array]:
        return 0.5 * (v - start) @ (v - start), v - start

    start = u[is_real]
    found = slsqp(distance, margins, jacobian, is_equality, start, Bounds(0, 1))
    return cleared(known, whole(found))[0]


def _with_better_integers(known: KnownConstraints, u: Array) -> Array:
    """A greedy descent of the total shortfall, which changes one integer or category at a time."""
    box, x = known.box, known.box.from_cube(u[None])
    # Linear margins, and those that are nearly so, need no trial of each change.
    rows, rng = np.ones_like(known.is_equality), np.random.default_rng(0)
    if known.holds(known.margins_at(quick := rebalanced(known, x, np.isnan(x), rows, rng)))[0]:
        return box.to_cube(quick)[0]
    strides = 2.0 ** np.arange(int((box.high - box.low)[box.is_whole].max()).bit_length())
    for _ in range(_LATTICE_STEPS):
        X = np.vstack([x, *(box.neighbours(x, stride) for stride in strides)])
        shortfalls = known.sides.shortfalls(known.margins_at(X)) / known.scales
        if not (best := int(np.nan_to_num(shortfalls, nan=_UNDEFINED).sum(-1).argmin())):
            break
        x = X[best, None]
    return box.to_cube(x)[0]
