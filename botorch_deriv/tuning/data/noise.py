"""What the values alone say about noise, and about penalties, with no model."""

import numpy as np
from scipy.spatial import KDTree

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.limits import LAST_PLACES
from botorch_deriv.tuning.settings import OUTLIERS, PROBES


def replicates_disagree(table: Table) -> bool | None:
    """Whether values at one point differ by more than rounding. None if that is yet to be seen."""
    table = table.successes()
    # Rows compare far faster as bytes. Adding 0 makes the two zeros one.
    rows = np.ascontiguousarray(table.U + 0.0).view(f"V{table.U.itemsize * table.U.shape[-1]}")
    _, first, place = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if len(first) == len(table):
        return None
    y, original = table.y, table.y[first[place]]
    allowed = PROBES.rounding * np.minimum(np.abs(y), _ranges(table, y)) + LAST_PLACES * np.abs(y)
    if (np.abs(y - original) > allowed).any():
        return True
    # A penalty repeats exactly despite noise. And if values tie, as counts do, so may a replicate.
    is_ordinary = _is_ordinary(table)
    values = y[first[is_ordinary[first]]]
    is_coarse = len(np.unique(values)) < len(values)
    return False if is_ordinary.sum() - len(values) >= (2 if is_coarse else 1) else None


def near_replicates_disagree(table: Table) -> bool:
    """Whether most values at nearly one point differ. They may only straddle a step, however."""
    table = table.successes()
    if len(y := table.y) < 2:
        return False
    reach = 2 * PROBES.rounding
    distances, nearest = KDTree(table.U).query(table.U, k=2, p=np.inf, distance_upper_bound=reach)
    if not len(i := np.flatnonzero(np.isfinite(distances[:, 1]))):
        return False
    j = np.where(nearest[i, 0] == i, nearest[i, 1], nearest[i, 0])
    allowed = PROBES.steepest * distances[i, 1] + PROBES.rounding
    allowed *= _ranges(table, np.maximum(y[i], y[j]))
    # A minimum on a constraint keeps its slope, and the first values may all be near it.
    allowed += 2 * np.nansum(np.abs(table.slopes[i] * (table.U[i] - table.U[j])), -1)
    differs = np.abs(y[i] - y[j]) > allowed + LAST_PLACES * np.abs(y[i])
    is_ordinary = _is_ordinary(table)
    return 2 * int((differs & is_ordinary[i] & is_ordinary[j]).sum()) > len(i)


def above_gaps(table: Table) -> list[Mask]:
    """The values above the lowest wide gap between the sorted values, and above the widest.

    They may be penalties. A run that converges leaves gaps of its own. So the higher values must be
    beyond what the lower ones could reach across the box, given their range and their curvature.
    """
    order = table.y.argsort()
    excess, U = table.y[order] - table.y.min(), table.about(order[0])[order]
    extent = (np.maximum.accumulate(U) - np.minimum.accumulate(U)).max(-1)
    with np.errstate(all="ignore"):
        widths = np.where(excess[:-1] > 0, excess[1:] / excess[:-1] * extent[:-1] ** 2, 0)
    wide = 1 + np.flatnonzero(widths > OUTLIERS.gap)
    ends = [end for end in wide if excess[end] > _curvature(U[:end], excess[:end])]
    cuts = {ends[0], max(ends, key=lambda end: widths[end - 1])} if ends else set()
    return [table.y >= table.y[order[end]] for end in sorted(cuts)]


def _curvature(U: Array, y: Array) -> float:
    """A low estimate of f's curvature, from nearest neighbours. Noise and slopes only add to it."""
    distances, nearest = KDTree(U).query(U, k=2)
    with np.errstate(all="ignore"):
        ratios = np.ptp(y[nearest], axis=-1) / distances[:, 1] ** 2
    return float(np.quantile(np.nan_to_num(ratios, nan=np.inf), 0.25, method="lower"))


def _is_ordinary(table: Table) -> Mask:
    """Which values are below every wide gap, and so cannot be a penalty."""
    return ~np.any([np.zeros(len(table), bool), *above_gaps(table)], axis=0)


def _ranges(table: Table, y: Array) -> Array:
    """The distance from the lowest value to the typical one, or to each y if that is higher."""
    return np.maximum(table.typical, y) - table.y.min()
