"""The outputs whose derivatives a run checks, one at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from botorch_deriv.tuning.arrays import Array, Indices, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.settings import PROBES

STEP = 1e-5  # The step of a finite difference, in the unit cube.
_MOST_MARGINS = 3  # This limits the cost of a check after each evaluation.


class Column(NamedTuple):
    """One output's known values, in the unit cube.

    Attributes:
        name: What to call it in a message, or None for the objective.
        stretch: What the chain rule has multiplied each partial by, for its log scale.
        is_live: Which axes are active at each point.
    """

    name: str | None
    U: Array
    y: Array
    slopes: Array
    stretch: Array
    is_live: Mask

    def in_busiest_branch(self) -> "Column":
        """At only the points that have the commonest set of active axes."""
        kinds, counts = np.unique(self.is_live, axis=0, return_counts=True)
        rows = (self.is_live == kinds[counts.argmax()]).all(-1)
        return Column(
            self.name,
            self.U[rows],
            self.y[rows],
            self.slopes[rows],
            self.stretch[rows],
            self.is_live[rows],
        )


def columns(table: Table, space: Space) -> Iterator[Column]:
    """The merit, and then the few margins that most often disagree with their slopes."""
    sides, stretch = table.goal.sides, space.stretch(table.X)
    is_live = space.live_axes(table.U)
    outputs: list[tuple[str | None, Array, Array]] = [(None, table.y, table.slopes)]
    for m in _doubtful_margins(table):
        name = sides.names[sides.component[m]]
        outputs.append((name, table.margins[:, m], table.margin_slopes[:, m]))
    for title, y, slopes in outputs:
        rows = np.isfinite(y)
        yield Column(title, table.U[rows], y[rows], slopes[rows], stretch[rows], is_live[rows])


def is_near_one(factors: Array) -> Mask:
    """Which factors between a true and a given derivative are too small to warn of."""
    return (1 / PROBES.tolerated_factor < factors) & (factors < PROBES.tolerated_factor)


def near_pairs(U: Array) -> Indices:
    """Each point with its nearest earlier one, closest first. The pairs form no cycle."""
    distances = np.where(np.tri(len(U), k=-1, dtype=bool), cdist(U, U), np.inf)
    shortest = distances.min(-1)
    later = [i for i in shortest.argsort(kind="stable") if 0 < shortest[i] < np.inf]
    return np.array([later, distances.argmin(-1)[later]], dtype=int)


def stepped_pairs(U: Array, steps: Array) -> tuple[Indices, Indices]:
    """The rows whose point plus its step is another row's, and those other rows."""
    gaps, ends = KDTree(U).query(U + steps, p=np.inf, distance_upper_bound=STEP / 10)
    is_pair = np.isfinite(gaps) & steps.any(-1)
    return np.flatnonzero(is_pair), ends[is_pair]


@np.errstate(all="ignore")
def _doubtful_margins(table: Table) -> list[int]:
    """Those whose changes are most often not between what the slopes at the two ends predict."""
    rows = np.flatnonzero(np.isfinite(table.margin_slopes).any((1, 2)))[-PROBES.recent_points :]
    if len(rows) < 2:
        return []
    i, j = rows[near_pairs(table.U[rows])].reshape(2, -1)
    moves, changes = (table.U[i] - table.U[j])[:, None], table.margins[i] - table.margins[j]
    ends = [np.nansum(table.margin_slopes[end] * moves, -1) for end in (i, j)]
    is_amiss = ~is_near_one(changes / np.clip(changes, np.minimum(*ends), np.maximum(*ends)))
    counts = (is_amiss & (np.abs(changes) > 0) & np.isfinite(table.margin_slopes[i]).any(-1)).sum(0)
    return [int(m) for m in np.argsort(-counts, kind="stable")[:_MOST_MARGINS] if counts[m] > 1]
