"""Judging a descent: whether it is worth another step, and whether it has rivals."""

import numpy as np

from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.proposers.descents.points import Point
from botorch_deriv.tuning.proposers.descents.tracking import Descent
from botorch_deriv.tuning.settings import SCHEDULE


@np.errstate(all="ignore")  # Values may be as large as a float can be.
def is_promising(descent: Descent, best: float, minima: list[Point]) -> bool:
    """False if it has ended, is hopeless, or is bound for where another has been."""
    centre, axes, recent = descent.centre, descent.axes, descent.gains[-descent.window :]
    lowest = centre.level - SCHEDULE.optimism * sum(recent)
    if descent.status != "open" or (len(recent) == descent.window and lowest > best):
        return False
    # A known minimum in the trust region is its destination, if f could be convex between them.
    return not any(
        known.value <= centre.level
        and centre.value - known.value <= centre.gradient[axes] @ (centre.u - known.u)[axes]
        for known in minima
        if known is not centre and descent.holds(known.u)
    )


@np.errstate(all="ignore")
def sees_other_basins(descent: Descent, table: Table) -> bool:
    """Whether the gradient at some point well above the descent's centre leads away from it."""
    centre = descent.centre
    heights, outward = table.y - centre.value, (table.slopes * (table.U - centre.u)).sum(-1)
    is_high = heights > SCHEDULE.well_above * (table.typical - centre.value)
    return bool((is_high & (outward < 0)).any())
