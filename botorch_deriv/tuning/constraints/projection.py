"""Moving a point of the cube to where the known constraints hold."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.forms import Linear
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.constraints.slsqp import slsqp

_INSIDE = 1e-11  # The aim within an inequality, as a share of its scale, so that it holds exactly.
_NEWTON_STEPS, _LATTICE_STEPS = 8, 64
_UNDEFINED = 1e6  # The shortfall of a margin that is NaN, in its scale.
_MILP_SECONDS = 10.0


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


def restored(known: KnownConstraints, U: Array, rows: Mask) -> Array:
    """The points after Gauss-Newton steps in their reals, towards meeting these m margins."""
    U, todo = U.copy(), np.arange(len(U))
    for _ in range(_NEWTON_STEPS if rows.any() else 0):
        margins = known.margins(U[todo])
        is_broken = rows & (known.sides.shortfalls(margins) > known.slack)
        is_open = is_broken.any(-1)
        if not len(todo := todo[is_open]):
            break
        margins = np.nan_to_num(margins[is_open] / known.scales) - _INSIDE * ~known.is_equality
        is_active = rows & (known.is_equality | (margins < _INSIDE))
        is_inside = (U[todo] > 0) & (U[todo] < 1)  # A coordinate on a face stays there.
        slopes = known.jacobian(U[todo]) / known.scales[:, None]
        slopes = (slopes * is_active[..., None] * is_inside[:, None])[:, rows]
        steps = np.linalg.pinv(slopes, rcond=1e-8) @ (margins * is_active)[:, rows, None]
        U[todo] = (U[todo] - steps[..., 0]).clip(0, 1)
    return U


def linear_solution(known: KnownConstraints) -> Array | None:
    """A point of the cube that meets the linear constraints, or None if there is provably none."""
    box = known.box
    linear = [
        LinearConstraint(each.A, each.limits.lower, each.limits.upper)
        for each in known.constraints
        if isinstance(each, Linear)
    ]
    found = milp(
        np.zeros(box.num_inputs),
        integrality=box.is_whole,
        bounds=Bounds(box.low, box.high),
        constraints=linear,
        options={"time_limit": _MILP_SECONDS},
    )
    if found.status == 2:
        return None
    return box.to_cube((box.low if found.x is None else found.x).clip(box.low, box.high)[None])[0]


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
        scaled = known.margins(whole(v))[0] / known.scales - _INSIDE * ~is_equality
        return np.nan_to_num(scaled, nan=-_UNDEFINED)

    def jacobian(v: Array) -> Array:
        return (known.jacobian(whole(v))[0] / known.scales[:, None])[:, is_real]

    def distance(v: Array) -> tuple[Array, Array]:
        return 0.5 * (v - start) @ (v - start), v - start

    start = u[is_real]
    found = slsqp(distance, margins, jacobian, is_equality, start, Bounds(0, 1))
    return restored(known, whole(found), np.ones_like(is_equality))[0]


def _with_better_integers(known: KnownConstraints, u: Array) -> Array:
    """A greedy descent of the total shortfall, which changes one integer or category at a time."""
    box, x = known.box, known.box.from_cube(u[None])
    strides = 2.0 ** np.arange(int((box.high - box.low)[box.is_whole].max()).bit_length())
    for _ in range(_LATTICE_STEPS):
        X = np.vstack([x, *(box.neighbours(x, stride) for stride in strides)])
        shortfalls = known.sides.shortfalls(known.margins_at(X)) / known.scales
        if not (best := int(np.nan_to_num(shortfalls, nan=_UNDEFINED).sum(-1).argmin())):
            break
        x = X[best, None]
    return box.to_cube(x)[0]
