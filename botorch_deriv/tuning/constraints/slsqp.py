"""SciPy's SLSQP, for constraints that are given as margins."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.optimize import Bounds, minimize

from botorch_deriv.numerics.threads import one_thread_at_a_time
from botorch_deriv.tuning.arrays import Array, Mask

_LEAST_SINE = 1e-7  # Of the angle between an equality's gradient and the span of the others.


class _SpentError(Exception):
    """Carries the last point out. Before SciPy 1.17, SLSQP does not catch `StopIteration`."""


def slsqp(
    loss: Callable[[Array], tuple[float | Array, Array]],
    margins: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    is_equality: Mask,
    start: Array,
    bounds: Bounds,
    tolerance: float = 1e-12,
    iterations: int = 100,
    is_spent: Callable[[], bool] = lambda: False,
) -> Array:
    """Where SLSQP ends, which may be infeasible. If that is not finite, it is the start.

    Args:
        is_spent: Asked after each iteration. True ends the search.
    """

    def stop_if_spent(point: Array) -> None:
        if is_spent():
            raise _SpentError(point)

    def constraint(kind: str, rows: NDArray[np.intp]) -> dict[str, object]:
        return {"type": kind, "fun": lambda v: margins(v)[rows], "jac": lambda v: jacobian(v)[rows]}

    equalities = np.flatnonzero(is_equality)
    if len(equalities):  # SLSQP gives up on any that repeat others, or that cannot be changed.
        equalities = equalities[_independent_rows(jacobian(start)[equalities])]
    kinds = {"eq": equalities, "ineq": np.flatnonzero(~is_equality)}
    try:
        with one_thread_at_a_time(), warnings.catch_warnings(), np.errstate(all="ignore"):
            # SLSQP's own steps pass a bound by a rounding error, and it warns of them.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            found = minimize(
                loss,
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
                options={"ftol": tolerance, "maxiter": iterations},
                callback=stop_if_spent,
            ).x
    except _SpentError as stop:
        (found,) = stop.args
    return found.clip(bounds.lb, bounds.ub) if np.isfinite(found).all() else start


def _independent_rows(matrix: Array) -> NDArray[np.intp]:
    """The indices of a largest set of rows that do not repeat one another."""
    lengths = np.linalg.norm(matrix, axis=-1)
    R, order = qr(matrix.T / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    return order[: (np.abs(R.diagonal()) > _LEAST_SINE).sum()]
