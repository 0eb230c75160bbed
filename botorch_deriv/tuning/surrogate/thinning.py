"""Which evaluations a run's model holds, and at which of them it is fitted afresh."""

from dataclasses import dataclass, field, replace

import numpy as np

from botorch_deriv.tuning.arrays import Mask
from botorch_deriv.tuning.table import Table

# A thinned model has about this many values and partials, but its points stay within these limits.
# With many inputs, the subspace solver needs only the square of the number of points.
_ROWS, _FEWEST_POINTS, _MOST_POINTS = 320, 14, 256
_GROWTH = 0.3  # Of the data, between checkpoints.


@dataclass(frozen=True)
class Keyed:
    """A table that can be the key to a checkpoint's fit in a cache."""

    table: Table = field(compare=False)
    contents: tuple[bytes, ...]

    @staticmethod
    def of(table: Table) -> "Keyed":
        return Keyed(table, tuple(a.tobytes() for a in vars(table).values() if a is not None))


def selection(table: Table, is_thinned: bool) -> tuple[Mask, Mask]:
    """Which evaluations the model holds, and which are no later than the last checkpoint.

    Only those are thinned, so that they stay the same until the next checkpoint.
    """
    is_held, limit = np.isfinite(table.y), capacity(table) if is_thinned else np.inf
    places = np.flatnonzero(is_held)
    is_old = np.arange(len(table.y)) <= places[checkpoint(len(places), limit / 4) - 1]
    if is_thinned and is_old.sum() > (count := 3 * int(limit) // 4):
        is_held[is_old] = representatives(table.only(is_old), count)
    return is_held, is_old


def capacity(table: Table) -> int:
    """How many points a thinned model holds."""
    partials = int(np.isfinite(table.slopes).any(0).sum())
    return int(np.clip(_ROWS // (1 + partials), _FEWEST_POINTS, _MOST_POINTS))


def checkpoint(count: int, longest_gap: float) -> int:
    """The last size, up to `count`, at which the hyperparameters are fitted from their priors."""
    size = 2
    while (larger := size + int(np.clip(_GROWTH * size, 1, longest_gap))) <= count:
        size = larger
    return size


def representatives(table: Table, count: int) -> Mask:
    """At most `count` of a table's successes, which cover it most closely where it is best.

    Each in turn is the farthest from those before it, once distances are divided by the rank.
    """
    order = table.successes_in_order()
    if len(order) <= count:
        return np.isfinite(table.y)
    U, weights = table.U[order], 1 / np.arange(1, len(order) + 1) ** 2
    is_kept, scores, pick = np.zeros(len(table.y), bool), np.full(len(order), np.inf), 0
    for _ in range(count):
        is_kept[order[pick]], offsets = True, U - U[pick]
        scores = np.minimum(scores, weights * np.einsum("ij,ij->i", offsets, offsets))
        pick = int(scores.argmax())
    return is_kept


def with_fewer_gradients(table: Table, rows: int) -> Table:
    """Without the worst points' gradients, if they would bring the table past so many rows."""
    order, slopes = table.successes_in_order(), table.slopes.copy()
    counts = np.isfinite(slopes[order]).sum(-1)
    slopes[order[len(order) + counts.cumsum() > max(rows, len(order) + counts[0])]] = np.nan
    return replace(table, slopes=slopes)
