"""Points that fill the space, for before there is a model."""

from itertools import chain

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_deriv.numerics.draws import sobol
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.space.box import Space

_SPARE = 256
_ROUNDED = 1e-4  # A point this near to a taken one, in the unit cube, counts as taken.


def design_size(d: int, has_exact_gradients: bool) -> int:
    """How many space-filling points come before the model is used."""
    return 3 if has_exact_gradients else min(d + 2, 12)


def spread(space: Space, count: int, seed: int) -> Array:
    """The first points of a Sobol sequence."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    return space.from_cube(sobol(count, space.num_axes, seed, like).numpy())


def design(
    space: Space, taken: Array, count: int, seed: int, may_repeat: bool, is_central: bool = False
) -> Array:
    """The sequence's first points that are not taken, so a resumed run goes on where it stopped.

    There are fewer if a finite space is used up, unless points may repeat.

    Args:
        is_central: Whether to keep to the middle half of each real input. Wherever the minimum is,
            such a point is nearer to it on average, which suits the start of a descent.
    """
    sequence = spread(space, len(taken) + count + _SPARE, seed)
    if is_central:
        U = space.to_cube(sequence)
        sequence = space.from_cube(np.where(space.integer_axes, U, 0.25 + U / 2))
    if len(taken) and not space.integer_axes.any():
        gaps, _ = KDTree(space.to_cube(taken)).query(space.to_cube(sequence), p=np.inf)
        sequence = sequence[np.argsort(gaps < _ROUNDED, kind="stable")]
    seen = set(map(tuple, taken))
    chosen: list[Array] = []
    for x in chain(sequence, space.every_point() if space.integer_axes.all() else ()):
        if len(chosen) == count:
            break
        if tuple(x) not in seen:
            seen.add(tuple(x))
            chosen.append(x)
    repeats = sequence[len(taken) :][: count - len(chosen)] if may_repeat else ()
    return np.array([*chosen, *repeats]).reshape(-1, space.num_inputs)
