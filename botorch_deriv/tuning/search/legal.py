"""The one step that makes proposed points legal: inside the region, and new."""

import numpy as np
from scipy.spatial import KDTree

from botorch_deriv.tuning.arrays import Array, Mask, row_keys
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.settings import REGION, SHARED

_DECIMALS = 8  # Past these, two projections onto a constraint differ only by rounding.


def made_legal(X: Array, history: History) -> Array:
    """Points of the box, each moved into the region, and replaced by a fresh one if it is barred.

    A model that puts the minimum in a corner asks for it again and again, and would learn nothing.
    There are fewer points if no fresh one is left.
    """
    region, X = history.region, X.copy()
    rows = ~region.contains(X) | region.constraints.breaks_inequality(X)
    X[rows] = region.project(region.space.to_cube(X[rows]))
    X = _within_reach(X, history)
    if history.is_noisy:
        return X
    new = X[_are_first(X, history.barred)]  # A descent's last steps differ only in the last digits.
    if lacking := len(X) - len(new):
        new = np.vstack([new, _within_reach(fresh_points(history, lacking, besides=new), history)])
        new = new[_are_first(new, history.barred)]
    return new


def are_new(X: Array, others: Array, region: Region) -> Mask:
    """Which points differ from the others and from those before them, by more than projections."""
    if not region.constraints.forms:
        return _are_first(X, others)
    space, U = region.space, region.space.to_cube(np.vstack([X, others]))
    U = np.where(space.integer_axes, U, U.round(_DECIMALS))
    return _are_first(U[: len(X)], U[len(X) :])


def fresh_points(history: History, count: int, besides: Array | None = None) -> Array:
    """The first points of the run's space-filling sequence that are not taken.

    So a resumed run goes on where it stopped. If a finite region is used up there are fewer, unless
    noise makes it worth repeating some.
    """
    region, space, taken = history.region, history.space, history.taken
    taken = taken if besides is None else np.vstack([taken, besides])
    spare = REGION.walkers * bool(space.integer_axes.any())  # Rounding makes the sequence repeat.
    X = sequence = region.sample(len(taken) + count + spare, history.design_seed)
    if not space.integer_axes.any():  # The user may have told a point with fewer digits.
        gaps = KDTree(space.to_cube(taken)).query(space.to_cube(X), p=np.inf)[0]
        X = X[np.argsort(gaps < SHARED.same_point, kind="stable")]
    X = X[are_new(X, taken, region)]
    if len(X) < count and region.every_point is not None:
        X = np.vstack([X, region.every_point])
        X = X[are_new(X, taken, region)]
    return np.vstack([X, sequence[len(taken) :]] if history.is_noisy else [X])[:count]


def _within_reach(X: Array, history: History) -> Array:
    """Each point, or the nearest to it of the region's that are within `max_step` of an earlier."""
    space, earlier = history.space, history.taken
    if np.isinf(space.max_step).all():
        return X
    earlier, X = earlier[history.region.judged(earlier)[1]], X.copy()
    for i, x in enumerate(X):
        distances = (space.gaps(x, earlier) / space.max_step).max(-1)
        if len(earlier) and distances.min() > 1:
            u, nearest = space.to_cube(np.array([x, earlier[distances.argmin()]]))
            # A category has no distance, so it may change at once.
            u = space.circles.unrolled(u, nearest)
            centre = np.where(space.is_categorical[space.owners], u, nearest)
            X[i] = TrustRegion(history.region, centre, np.inf, np.isfinite(u)).project(u[None])[0]
        earlier = np.vstack([earlier, X[i]])
    return X


def _are_first(X: Array, others: Array) -> Mask:
    """Which rows are neither among the others, nor equal to an earlier one."""
    seen = dict.fromkeys(row_keys(others), -1)
    return np.array([seen.setdefault(key, i) == i for i, key in enumerate(row_keys(X))], bool)
