"""Reading the `fixed` argument of an ask."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.space import Space


def fixed_values(fixed: Any, space: Space) -> Array | None:
    """Each parameter's value in it, or NaN. None if it fixes nothing."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed is {fixed!r:.80}. Pass a dict of values, by name or position.")
    if not fixed:
        return None
    given = {space.index("fixed", key): value for key, value in fixed.items()}
    point = dict(enumerate(space.plain(space.resting))) | given
    (x,), values = space.points("fixed", point), np.full(space.num_inputs, np.nan)
    values[[*given]] = x[[*given]]
    for i in set(given) & set(space.conditions.inactive(lambda parent: values[parent])):
        raise ValueError(
            f"fixed has {space.labels[i]!r}, which exists only under its when. Fix the parameters "
            "that it depends on too, at values under which it does."
        )
    return values
