"""Points that fill the space, for before there is a model."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.limits import TOLERANCE
from botorch_deriv.tuning.space.box import Space

_SPARE = 256
_ROUNDED = 1e-4  # A point this near to a taken one, in the unit cube, counts as taken.
_DECIMALS = 8  # Of the unit cube, past which two projections onto a region differ by rounding.


def design_size(d: int, has_exact_gradients: bool) -> int:
    """How many space-filling points come before the model is used."""
    return 3 if has_exact_gradients else min(d + 2, 12)


def design(space: Space, taken: Array, count: int, seed: int, may_repeat: bool) -> Array:
    """The sequence's first points that are not taken, so a resumed run goes on where it stopped.

    There are fewer if a finite space is used up, unless points may repeat.
    """
    sequence = space.spread(len(taken) + count + _SPARE, seed)
    if len(taken) and not space.integer_axes.any():
        gaps, _ = KDTree(space.to_cube(taken)).query(space.to_cube(sequence), p=np.inf)
        sequence = sequence[np.argsort(gaps < _ROUNDED, kind="stable")]
    seen = {_key(space, x) for x in taken}
    chosen: list[Array] = []
    for x in chain(sequence, space.every_point() if space.integer_axes.all() else ()):
        if len(chosen) == count:
            break
        if (key := _key(space, x)) not in seen:
            seen.add(key)
            chosen.append(x)
    repeats = sequence[len(taken) :][: count - len(chosen)] if may_repeat else ()
    return np.array([*chosen, *repeats]).reshape(-1, space.num_inputs)


def halfway_in(space: Space, X: Array) -> Array:
    """The points with their reals moved halfway to the middle of the box.

    Wherever the minimum is, that brings a random point nearer to it on average.
    """
    U = space.to_cube(X)
    return space.from_cube(np.where(space.integer_axes, U, 0.25 + U / 2))


def within_region(space: Space, X: Array, taken: Array, seed: int, may_repeat: bool) -> Array:
    """Proposed points, with each that breaks a known constraint moved to where they all hold.

    One that would land on a taken point goes to the sequence's next, or is NaN if none is left.
    """
    if (region := space.region) is None:
        return X
    X = X.copy()
    # A taken point is proposed on purpose, as a replicate, and may have been told rounded.
    is_kept = (space.violations(X) <= TOLERANCE) & (X[:, None] == taken).all(-1).any(-1)
    is_kept |= region.holds(margins := region.margins_at(X)) & ~region.breaks_inequality(margins)
    for i in np.flatnonzero(~is_kept):
        u, others = region.nearest(space.to_cube(X[i, None])), np.vstack([taken, X[is_kept]])
        x = space.from_cube(u)
        if not may_repeat and _key(space, x[0]) in {_key(space, each) for each in others}:
            x = design(space, others, 1, seed, may_repeat)
        X[i], is_kept[i] = x if len(x) else np.nan, len(x) > 0
    return X


def _key(space: Space, x: Array) -> tuple[float, ...]:
    """What is equal for two points that count as one."""
    if space.region is None:
        return tuple(x)
    u = space.to_cube(x[None])[0]
    return tuple(np.where(space.integer_axes, u, u.round(_DECIMALS)))
