"""Gradients that are exact, but hold over no distance that a run can see.

Differentiating through a chaotic training or simulation gives slopes that are vast beside any
change in the values (Metz et al., 2021). A model that believed them would see nothing else.
"""

from dataclasses import replace

import numpy as np

from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import LOCAL, OUTLIERS, PROBES


@np.errstate(all="ignore")
def has_exploded(table: Table, row: int, count: int | None = None) -> bool:
    """Whether a row's tangent changes far more than f does, on the way to its nearest neighbours.

    Along a parabola the factor is 2 at most, unless the values happen to tie. The tangent of a
    convex wall never rises above f, but may fall any distance below it. Halving a step mends that,
    whereas replacing the gradient takes a value for each partial. So each partial halves the falls.

    Args:
        count: The neighbours are among this many of the first rows, or else among all.
    """
    if not (slopes := np.nan_to_num(table.dY[row, 0])).any():
        return False
    moves, y = table.circles.moves(table.U[:count], table.U[row]), table.y[:count]
    others = np.flatnonzero(np.isfinite(y) & moves.any(-1))
    near = others[np.linalg.norm(moves[others], axis=-1).argsort(kind="stable")[: LOCAL.points[0]]]
    changes = np.abs(y[near] - table.y[row]) + PROBES.rounding * np.abs(y[near])
    rises = moves[near] @ slopes
    claims = np.maximum(rises, -rises * 0.5 ** np.count_nonzero(slopes))
    return len(near) > 1 and claims.sum() > OUTLIERS.exploded * changes.sum()


def without_exploded(table: Table) -> Table:
    """The table, in which such a gradient of the merit is unknown."""
    dY = table.dY.copy()
    dY[[has_exploded(table, row) for row in range(len(table))], 0] = np.nan
    return replace(table, dY=dY)
