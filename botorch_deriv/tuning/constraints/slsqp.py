"""SciPy's SLSQP, for constraints that are given as margins."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.optimize import Bounds, minimize

from botorch_deriv.tuning.arrays import Array, Mask

_LEAST_SINE = 1e-7  # Of the angle between an equality's gradient and the span of the others.


def slsqp(
    loss: Callable[[Array], tuple[float | Array, Array]],
    margins: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    is_equality: Mask,
    start: Array,
    bounds: Bounds,
    tolerance: float = 1e-12,
    iterations: int = 100,
    callback: Callable[[Array], None] | None = None,
) -> Array:
    """Where SLSQP ends, which may be infeasible. If that is not finite, it is the start."""

    def constraint(kind: str, rows: NDArray[np.intp]) -> dict[str, object]:
        return {"type": kind, "fun": lambda v: margins(v)[rows], "jac": lambda v: jacobian(v)[rows]}

    equalities = np.flatnonzero(is_equality)
    if len(equalities):  # SLSQP gives up on any that repeat others, or that cannot be changed.
        equalities = equalities[_independent_rows(jacobian(start)[equalities])]
    kinds = {"eq": equalities, "ineq": np.flatnonzero(~is_equality)}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
            options={"ftol": tolerance, "maxiter": iterations},
            callback=callback,
        ).x
    return found.clip(bounds.lb, bounds.ub) if np.isfinite(found).all() else start


def _independent_rows(matrix: Array) -> NDArray[np.intp]:
    """The indices of a largest set of rows that do not repeat one another."""
    lengths = np.linalg.norm(matrix, axis=-1)
    R, order = qr(matrix.T / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    return order[: (np.abs(R.diagonal()) > _LEAST_SINE).sum()]
