"""The functions whose derivatives a run checks: its objective, and its constraints."""

from collections.abc import Iterator

import numpy as np

from botorch_deriv.tuning.constraints.forms import Nonlinear
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.diagnosis.gradients import LAST_POINTS, is_near_one, near_pairs
from botorch_deriv.tuning.table import Table

_MOST_MARGINS = 3
_KNOWN_POINTS, _DISSENT = 8, 2  # So many points may disagree with a verdict, as kinks would.
# In the unit cube, and as a share of a margin's scale. Both are far above single precision.
_KNOWN_STEP, _NEGLIGIBLE = 1e-3, 1e-2


def outputs(table: Table) -> Iterator[tuple[int | None, Table]]:
    """The objective's table, and a like one for each of the most doubtful expensive margins."""
    yield None, table
    for margin in _doubtful_margins(table):
        values, slopes = table.margins[:, margin], table.margin_slopes[:, margin]
        yield margin, Table(table.U, values, slopes, None)


@np.errstate(all="ignore")
def _doubtful_margins(table: Table) -> list[int]:
    """Those whose changes are most often not between what the slopes at the two ends predict."""
    rows = np.flatnonzero(np.isfinite(table.margin_slopes).any((1, 2)))[-LAST_POINTS:]
    if len(rows) < 2:
        return []
    i, j = rows[near_pairs(table.U[rows])].reshape(2, -1)
    moves, changes = (table.U[i] - table.U[j])[:, None], table.margins[i] - table.margins[j]
    ends = [np.nansum(table.margin_slopes[end] * moves, -1) for end in (i, j)]
    is_amiss = ~is_near_one(changes / np.clip(changes, np.minimum(*ends), np.maximum(*ends)))
    counts = (is_amiss & (np.abs(changes) > 0) & np.isfinite(table.margin_slopes[i]).any(-1)).sum(0)
    return [int(m) for m in np.argsort(-counts, kind="stable")[:_MOST_MARGINS] if counts[m] > 1]


@np.errstate(all="ignore")
def known_errors(known: KnownConstraints) -> tuple[int, dict[int, float]] | None:
    """A known margin whose given Jacobian is wrong, and the factor that corrects each partial.

    These constraints are cheap, so they are simply differenced.
    """
    if not any(isinstance(each, Nonlinear) and each.jac for each in known.constraints):
        return None
    box = known.box
    U = box.to_cube(box.spread(_KNOWN_POINTS, 0))
    given, differenced = known.jacobian(U), np.zeros((len(U), len(known.scales), box.num_axes))
    for axis in np.flatnonzero(~box.integer_axes):
        above, below = U.copy(), U.copy()
        above[:, axis] = (U[:, axis] + _KNOWN_STEP).clip(0, 1)
        below[:, axis] = (U[:, axis] - _KNOWN_STEP).clip(0, 1)
        rise = known.margins(above) - known.margins(below)
        differenced[..., axis] = rise / (above - below)[:, axis, None]
    factors = differenced / given
    is_notable = np.abs(differenced - given) > _NEGLIGIBLE * known.scales[:, None]
    is_wrong = (is_notable & ~is_near_one(factors)).sum(0) >= _KNOWN_POINTS - _DISSENT
    for margin in np.flatnonzero(is_wrong.any(-1)).tolist():
        axes = np.flatnonzero(is_wrong[margin]).tolist()
        return margin, {axis: float(np.nanmedian(factors[:, margin, axis])) for axis in axes}
    return None
