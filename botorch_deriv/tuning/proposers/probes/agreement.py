"""What changes in value between near points, set against their gradients, say about noise."""

from typing import NamedTuple, Self

import numpy as np

from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.limits import LAST_PLACES
from botorch_deriv.tuning.settings import DESCENT, PROBES


class _Pair(NamedTuple):
    """How far a change may be from its slopes' mean if f is smooth, and whether it is so near."""

    tolerance: float
    agrees: bool


class Agreement:
    """Compares each evaluation with the nearest earlier one, if that is within a descent's step.

    Attributes:
        is_rough: Whether two in a row have disagreed, as noise would make them.
        finest: The least tolerance that any change has met.
    """

    def __init__(self, history: History) -> None:
        self._history, self._count, self._last = history, 1, _Pair(np.inf, True)
        self.is_rough, self.finest, self._resolution = False, np.inf, np.inf
        self._amendments = len(history.amended)

    @np.errstate(all="ignore")
    def updated(self) -> Self:
        if self._history.has_amended(self._count, self._amendments):
            Agreement.__init__(self, self._history)
        table, self._amendments = self._history.table, len(self._history.amended)
        for i in np.flatnonzero(np.isfinite(table.slopes[self._count :]).any(-1)) + self._count:
            j = int(np.abs(table.U[:i] - table.U[i]).max(-1).argmin())
            move, change = table.U[i] - table.U[j], table.y[i] - table.y[j]
            ends = table.slopes[[int(i), j]][:, move != 0] @ move[move != 0]
            error = abs(change - ends.mean())
            if change and np.isfinite(error) and np.abs(move).max() <= DESCENT.first_radius[0]:
                tolerance = float(np.abs(ends).sum() + LAST_PLACES * abs(table.y[j]))
                self._note(_Pair(tolerance, error < tolerance))
        self._count = max(1, len(table))
        return self

    def rules_out_noise(self) -> bool:
        """Whether the gradients have predicted changes in value so small that there can be none."""
        return self.updated()._resolution < PROBES.negligible * self._history.table.spread

    def _note(self, pair: _Pair) -> None:
        """Two changes in a row that are predicted within a tolerance bound any noise by that."""
        last, self._last = self._last, pair
        self.is_rough |= not (last.agrees or pair.agrees)
        if pair.agrees:
            self.finest = min(self.finest, pair.tolerance)
        if pair.agrees and last.agrees:
            self._resolution = min(self._resolution, max(last.tolerance, pair.tolerance))
