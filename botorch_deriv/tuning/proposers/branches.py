"""The part of a design that visits each branch of a conditional space."""

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.settings import REGION


class Branches(Proposer):
    """Points that make each parameter active, and give each parent every kind of value.

    The design may be only three points, and a model expects little of a branch that it has not
    seen. Independent parents are covered together, so the number of points does not multiply.
    """

    def __init__(self, history: History) -> None:
        region, conditions = history.region, history.space.conditions
        X = region.sample(REGION.points, history.design_seed)
        # The sequence may miss a rare branch, so its points are also led into each.
        is_seen = conditions.branches(X).any(0)
        for led in map(history.space.settled, conditions.meeting(X)):
            led = led[conditions.branches(led)[:, ~is_seen].any(-1)]
            X = np.vstack([X, led := led[region.judged(led)[1]]])
            is_seen |= conditions.branches(led).any(0)
        self._X, self._is_in, self._is_left = X, conditions.branches(X), is_seen

    def propose(self, turn: Turn, n: int) -> Array:
        """Each branch is offered once, since the user may tell another point in its place."""
        history, rows = turn.history, list[int]()
        if self._is_left.any():
            taken = np.vstack([history.table.X[history.table.is_allowed], history.pending])
            self._is_left &= ~history.space.conditions.branches(taken).any(0)
        while len(rows) < n and self._is_left.any():
            rows.append(int(self._is_in[:, self._is_left].sum(-1).argmax()))
            self._is_left &= ~self._is_in[rows[-1]]
        return self._X[rows]
