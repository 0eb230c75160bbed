"""Noticing a partial that is given as 0 everywhere, though its input matters.

No factor corrects such a partial, and an input that does nothing has the same one. So when changes
in value are far from what the gradients predict, a small step is taken along those inputs alone.
If the value changes, a step twice as long follows: a slope doubles the change, and noise does not.
"""

from typing import NamedTuple

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.proposers.probes.columns import STEP, Column, near_pairs, stepped_pairs
from botorch_deriv.tuning.settings import PROBES


class Finding(NamedTuple):
    """An infinite factor for each axis that may be the wrong one, or the point that would tell."""

    factors: dict[int, float]
    probe: Array | None = None


@np.errstate(all="ignore")  # Values may be as large as a float can be.
def zero_partials(column: Column, is_real: Mask) -> Finding:
    is_given = np.isfinite(column.slopes)
    is_zero = ~(is_given & (column.slopes != 0)).any(0)
    axes = is_real & is_zero & (is_given.sum(0) >= PROBES.standing)
    if not axes.any() or not np.nan_to_num(column.slopes).any():
        return Finding({})
    steps, y = STEP * axes * column.is_live * np.where(column.U < 0.5, 1, -1), column.y
    starts, ends = stepped_pairs(column.U, steps)
    if not len(starts):
        row = _most_surprising(column, axes)
        return Finding({}, None if row is None else column.U[row] + steps[row])
    start, change = starts[0], y[ends[0]] - y[starts[0]]
    if abs(change) <= np.spacing(abs(y[start])) / PROBES.precision:
        return Finding({})
    starts, ends = stepped_pairs(column.U, 2 * steps)
    if start not in starts:
        return Finding({}, column.U[start] + 2 * steps[start])
    ratio = (y[ends[starts == start][0]] - y[start]) / change
    is_slope = abs(ratio / 2 - 1) < PROBES.precision
    return Finding(dict.fromkeys(np.flatnonzero(steps[start] * is_slope).tolist(), np.inf))


def _most_surprising(column: Column, axes: Mask) -> int | None:
    """The higher end of the near pair that the other partials explain worst, if two are amiss."""
    rows = np.arange(len(column.y))[-PROBES.recent_points :]
    # If those inputs do nothing, points that are near in the others have near values.
    i, j = rows[near_pairs(column.U[rows] * np.where(axes, STEP, 1))].reshape(2, -1)
    moves = column.U[i] - column.U[j]
    first, second = (np.where(moves == 0, 0, column.slopes[end] * moves).sum(-1) for end in (i, j))
    sizes = np.abs(column.y[i]) + np.abs(column.y[: PROBES.standing]).max()
    rounding = np.spacing(sizes) / PROBES.precision
    misses = np.abs(column.y[i] - column.y[j] - (first + second) / 2)
    allowed = np.abs(first - second) + PROBES.misfit * (np.abs(first) + np.abs(second)) + rounding
    surprises = misses / allowed * (moves * column.is_live[i] * column.is_live[j])[:, axes].any(-1)
    if (surprises > 1).sum() < 2:
        return None
    worst = np.nanargmax(surprises)
    return int(max(i[worst], j[worst], key=lambda row: column.y[row]))
