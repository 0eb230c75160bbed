"""Moving points of the cube to where the known constraints hold."""

import numpy as np
from scipy.optimize import Bounds

from botorch_deriv.numerics.optimizers.slsqp import slsqp
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.problem.regions.lattice import rebalanced
from botorch_deriv.tuning.settings import REGION

_TINY = 1e-12  # It breaks ties in the unit cube, and keeps repeated constraints solvable.


def projected(known: KnownConstraints, u: Array) -> Array:
    """The nearest point to u that satisfies the constraints, if one is found.

    Integers and categories change only if the reals alone cannot meet the constraints.
    """
    u = _with_nearest_reals(known, u)
    if known.space.integer_axes.any() and not known.contains(u[None])[0]:
        return _with_nearest_reals(known, _with_better_integers(known, u))
    return u


def cleared(known: KnownConstraints, U: Array) -> Array:
    """The points `restored` onto every margin, and clear of each inequality if there is room.

    Such a point satisfies an inequality however its terms are summed. There is no room where
    several inequalities amount to an equality.
    """
    rows = np.ones_like(known.is_equality)
    moved = restored(known, U, rows, known.clearance)
    is_cramped = ~known.contains(moved)
    moved[is_cramped] = restored(known, U[is_cramped], rows, 0.0)
    return moved


def restored(known: KnownConstraints, U: Array, rows: Mask, clearance: Array | float) -> Array:
    """The points after Newton steps in their reals, towards meeting these m margins.

    A margin that a point has broken, or a face that it has reached, holds it from then on. So
    linear constraints take only a few steps.
    """
    U, todo = U.copy(), np.arange(len(U))
    is_active = np.tile(rows & known.is_equality, (len(U), 1))
    for _ in range(REGION.steps if rows.any() and not known.space.integer_axes.all() else 0):
        margins = known.margins(U[todo])
        is_short = (margins < clearance / 2) & np.greater(clearance, 0)
        is_open = (rows & (is_short | (known.sides.shortfalls(margins) > known.slack))).any(-1)
        todo, margins = todo[is_open], margins[is_open] - clearance
        if not len(todo):
            break
        is_active[todo] |= rows & (margins < clearance)
        before, used = U[todo], np.asarray(is_active[todo].any(0))
        slopes = known.jacobian(before, used) * is_active[todo][:, used, None]
        slopes *= ((before > known.bounds[0]) & (before < known.bounds[1]))[:, None]
        steps = _newton_steps(np.nan_to_num(margins[:, used]), slopes)
        U[todo] = np.where(steps == 0, before, (before + steps).clip(*known.bounds))
        todo = todo[np.abs(U[todo] - before).max(-1) > np.spacing(1.0)]
    return U


def _newton_steps(margins: Array, slopes: Array) -> Array:
    """The shortest steps that bring `n x m` linear margins with these partials nearest to 0."""
    sizes = np.abs(slopes).max(-1)
    sizes[sizes == 0] = np.inf
    slopes = slopes / sizes[..., None]
    gram = slopes @ slopes.mT
    gram += _TINY * np.eye(gram.shape[-1]) * (1 + gram)
    return -(slopes.mT @ np.linalg.solve(gram, (margins / sizes)[..., None]))[..., 0]


def repaired(
    known: KnownConstraints, U: Array, origins: Array, rows: Mask, rng: np.random.Generator
) -> Array:
    """Points that have moved from feasible origins, brought back towards these m margins.

    Integers change only if the reals cannot do it. The one that has moved most stays, or else the
    repair would undo the move.
    """
    space = known.space
    U = restored(known, space.snapped(U), rows, known.clearance)
    if not (space.integer_axes.any() and rows.any() and len(U)):
        return U
    distances = np.abs(U - origins) + _TINY * rng.random(U.shape)
    leaders = space.owners[(distances * space.integer_axes).argmax(-1)]
    X = space.from_cube(U)
    moved = rebalanced(known, X, leaders[:, None] == np.arange(space.num_inputs), rows, rng)
    has_moved = (moved != X).any(-1)
    U[has_moved] = restored(known, space.to_cube(moved[has_moved]), rows, known.clearance)
    return U


def _with_nearest_reals(known: KnownConstraints, u: Array) -> Array:
    """The Euclidean projection in the real axes, by SLSQP. It may end infeasible."""
    is_real = ~known.space.integer_axes
    if not is_real.any() or known.contains(u[None])[0]:
        return u

    def whole(v: Array) -> Array:
        point = u.copy()
        point[is_real] = np.nan_to_num(v)
        return point.clip(*known.space.cube_bounds)

    def margins(v: Array) -> Array:
        return known.linearized(whole(v))[:, np.append(True, is_real)]

    def distance(v: Array) -> tuple[Array, Array]:
        return 0.5 * (v - start) @ (v - start), v - start

    start, box = u[is_real], Bounds(*known.bounds[:, is_real])
    return cleared(known, whole(slsqp(distance, margins, known.is_equality, start, box))[None])[0]


def _with_better_integers(known: KnownConstraints, u: Array) -> Array:
    """A greedy descent of the total shortfall, which changes one integer or category at a time."""
    space, x = known.space, known.space.from_cube(u[None])
    # Linear margins, and those that are nearly so, need no trial of each change.
    rows, rng = np.ones_like(known.is_equality), np.random.default_rng(0)
    if known.holds(known.margins_at(quick := rebalanced(known, x, np.isnan(x), rows, rng)))[0]:
        return space.to_cube(quick)[0]
    lengths = (space.grid.counts(space.high) - space.grid.counts(space.low))[space.is_whole]
    strides = 2.0 ** np.arange(int(lengths.max()).bit_length())
    for _ in range(REGION.moves):
        X = np.vstack([x, *(space.grid.moved(x, space.moves(x[0], each)) for each in strides)])
        X = X.clip(space.low, space.high)
        shortfalls = known.sides.shortfalls(known.margins_at(X)) / known.scales
        if not (best := int(np.nan_to_num(shortfalls.sum(-1), nan=np.inf).argmin())):
            break
        x = X[best, None]
    return space.to_cube(x)[0]
