"""Judging a descent: whether it is worth another step, and whether it has rivals."""

import numpy as np
from numpy.typing import NDArray

from botorch_deriv.tuning.descent.points import Point
from botorch_deriv.tuning.descent.tracking import Descent
from botorch_deriv.tuning.table import Table

_OPTIMISM = 3.0  # A descent is expected to gain at most this many times what its last steps did.
_CRITICAL_DISTANCE = 0.5  # Of the distance between neighbours, if a run's points were random.
_WELL_ABOVE = 0.1  # Of the typical value's excess over the best.


def is_promising(
    descent: Descent, best: float, minima: list[Point], table: Table, order: NDArray[np.intp]
) -> bool:
    """False if it has ended, is hopeless, or is bound for where another has been.

    Args:
        order: The table's ranking, which all the descents of a step share.
    """
    centre, axes, recent = descent.centre, descent.axes, descent.gains[-descent.window :]
    is_hopeless = len(recent) == descent.window and centre.level - _OPTIMISM * sum(recent) > best
    if descent.status != "open" or is_hopeless:
        return False
    if not descent.steps and _has_better_neighbour(descent, table, order):
        return False
    # A minimum in reach is taken for the destination if it is where a convex function's could be.
    return not any(
        known.value <= centre.level
        and centre.value - known.value <= centre.gradient[axes] @ (centre.u - known.u)[axes]
        for known in minima
        if known is not centre and descent.holds(known.u)
    )


def _has_better_neighbour(descent: Descent, table: Table, order: NDArray[np.intp]) -> bool:
    """Whether a better point is so near as to share its basin, as in multi-level single linkage."""
    d = descent.axes.sum()
    offsets = table.U[order[: (order == descent.centre.number).argmax()]] - descent.centre.u
    distances = np.linalg.norm(offsets[~offsets[:, ~descent.axes].any(-1)], axis=-1)
    return bool((distances < _CRITICAL_DISTANCE * (d / 6) ** 0.5 / len(table.y) ** (1 / d)).any())


def sees_other_basins(descent: Descent, table: Table) -> bool:
    """Whether the slope at some point well above it leads elsewhere."""
    centre = descent.centre
    heights, outward = table.y - centre.value, (table.slopes * (table.U - centre.u)).sum(-1)
    is_high = heights > _WELL_ABOVE * (table.typical - centre.value)
    return bool((is_high & (outward < 0)).any())
