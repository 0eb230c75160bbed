"""Which evaluations a run's model holds, and at which of them it is fitted afresh."""

from dataclasses import replace

import numpy as np

from botorch_deriv.tuning.arrays import Indices, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import MODEL


def capacity(table: Table) -> int:
    """How many points a thinned model holds."""
    partials = int(np.isfinite(table.slopes).any(0).sum())
    return int(np.clip(MODEL.thinned_rows // (1 + partials), *MODEL.thinned_points))


def checkpoint(count: int) -> int:
    """The last size, up to `count`, at which the hyperparameters are fitted from their priors."""
    size = 2
    while (larger := size + max(1, int(MODEL.growth * size))) <= count:
        size = larger
    return size


def thinned(table: Table, count: int) -> Mask:
    """At most `count` successes: the latest, lest a run repeat itself, and a cover of the rest."""
    is_held = np.isfinite(table.y)
    is_held[np.flatnonzero(is_held)[: -max(1, int(MODEL.growth * count))]] = False
    is_held[~is_held] = representatives(table.only(~is_held), count - int(is_held.sum()))
    return is_held


def successes_in_order(table: Table) -> Indices:
    """The table's ranking, followed by the successes outside the box, by merit."""
    outside = np.flatnonzero(np.isinf(table.violations) & np.isfinite(table.y))
    return np.concatenate([table.ranking, outside[table.y[outside].argsort(kind="stable")]])


def representatives(table: Table, count: int) -> Mask:
    """At most `count` of a table's successes, which cover it most closely where it is best.

    Each in turn is the farthest from those before it, once distances are divided by the rank.
    """
    order = successes_in_order(table)
    if len(order) <= count:
        return np.isfinite(table.y)
    U, weights = table.U[order], 1 / np.arange(1, len(order) + 1) ** 2
    is_kept, scores, pick = np.zeros(len(table), bool), np.full(len(order), np.inf), 0
    for _ in range(count):
        is_kept[order[pick]], offsets = True, table.circles.moves(U, U[pick])
        scores = np.minimum(scores, weights * np.einsum("ij,ij->i", offsets, offsets))
        pick = int(scores.argmax())
    return is_kept


def with_fewer_gradients(table: Table, rows: int) -> Table:
    """Without the worst points' gradients, if they would bring the table past so many rows."""
    order, dY = successes_in_order(table), table.dY.copy()
    counts = np.isfinite(table.slopes[order]).sum(-1)
    dY[order[len(order) + counts.cumsum() > max(rows, len(order) + counts[:1].sum())]] = np.nan
    return replace(table, dY=dY)
