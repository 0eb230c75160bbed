"""A run's evaluations in the unit cube, and their ranking."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.limits import TOLERANCE, shortfalls

FIRST_VALUES = 12
_FILLED: Any = None  # By `__post_init__`, since the default depends on the table's size.


def best_first(y: Array, violations: Array | None = None) -> NDArray[np.intp]:
    """The indices of the evaluations that could be the answer, from the best.

    The feasible ones come first, by value. Then come the others by violation, with the unknown
    ones last. Failures are left out, and so are points outside the box, whose violation is
    infinite. The earlier wins a tie.
    """
    excess = np.zeros(len(y)) if violations is None else violations * ~(violations <= TOLERANCE)
    order = np.lexsort((y, excess))
    return order[(np.isfinite(y) & ~np.isinf(excess))[order]]


@dataclass(frozen=True)
class Table:
    """Evaluations in the unit cube, in nearly the shapes that `DerivGP` takes.

    Attributes:
        U: `n x d` points. Old results may lie outside the cube.
        y: n values, with NaN for a failure.
        slopes: `n x d` partials, or `n x 1` directional derivatives. NaN if unknown.
        directions: `n x 1 x d` for directional derivatives, and otherwise None.
        y_std: The standard deviation of each value's noise. NaN if unknown.
        slope_stds: The same for `slopes`.
        margins: `n x m`, of the expensive constraints, in their own units. Each must be at least 0,
            or exactly 0 where `is_equality`. NaN if unknown.
        margin_slopes: Their `n x m x d` partials. NaN if unknown.
        is_allowed: Which points are inside the box, and satisfy the known constraints.
        violations: Each point's largest, over constraints of both kinds. It is infinite outside the
            box, and NaN if a margin is unknown.
    """

    U: Array
    y: Array
    slopes: Array
    directions: Array | None
    y_std: Array = _FILLED
    slope_stds: Array = _FILLED
    margins: Array = _FILLED
    margin_slopes: Array = _FILLED
    is_equality: Mask = _FILLED
    is_allowed: Mask = _FILLED
    violations: Array = _FILLED

    def __post_init__(self) -> None:
        n, m = len(self.y), 0 if self.margins is None else self.margins.shape[-1]
        defaults = {
            "y_std": (n, np.nan),
            "slope_stds": (self.slopes.shape, np.nan),
            "margins": ((n, 0), np.nan),
            "margin_slopes": ((n, m, self.U.shape[-1]), np.nan),
            "is_equality": (m, False),
            "is_allowed": (n, True),
        }
        for name, (shape, value) in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(shape, value))
        if self.violations is None:
            worst = shortfalls(self.margins, self.is_equality).max(-1, initial=0.0)
            object.__setattr__(self, "violations", np.where(self.is_allowed, worst, np.inf))

    @property
    def typical(self) -> float:
        """The median of the first few values. Later ones cluster near the minimum."""
        return 2 * float(np.median(self.y[np.isfinite(self.y)][:FIRST_VALUES] / 2))  # No overflow.

    @property
    def is_feasible(self) -> Mask:
        """Which points are in the box, and are known to satisfy every constraint."""
        return self.violations <= TOLERANCE

    def ranking(self) -> NDArray[np.intp]:
        """The rows that could be the answer, from the best."""
        return best_first(self.y, self.violations)

    def successes_in_order(self) -> NDArray[np.intp]:
        """The `ranking`, followed by the successes outside the box, by value."""
        outside = best_first(np.where(np.isinf(self.violations), self.y, np.nan))
        return np.concatenate([self.ranking(), outside])

    def only(self, rows: Mask) -> "Table":
        by_row = {k: v for k, v in vars(self).items() if v is not None and k != "is_equality"}
        return replace(self, **{name: part[rows] for name, part in by_row.items()})

    def successes(self) -> "Table":
        return self.only(np.isfinite(self.y))
