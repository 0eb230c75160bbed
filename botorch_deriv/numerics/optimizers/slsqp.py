"""SciPy's SLSQP, for searches on the host under constraints that are given as margins."""

import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.optimize import Bounds, minimize

from botorch_deriv.numerics.threads import one_thread_at_a_time

Array = NDArray[np.float64]

_LEAST_SINE = 1e-7  # An equality whose gradient is this near to the others' span repeats them.


class _SpentError(Exception):
    """Carries the last point out. Before SciPy 1.17, SLSQP does not catch `StopIteration`."""


def slsqp(
    loss: Callable[[Array], tuple[float | Array, Array]],
    margins: Callable[[Array], Array],
    is_equality: NDArray[np.bool_],
    start: Array,
    bounds: Bounds,
    tolerance: float = 1e-12,
    evaluations: float = np.inf,
) -> Array:
    """Where SLSQP ends, which may be infeasible. If that is not finite, it is the start.

    Args:
        margins: Gives a row for each constraint, with its margin and then that margin's gradient.
        evaluations: The search ends at the first iteration after so many calls of `loss`. Where
            rounding roughens a function, every line search takes ten.
    """
    calls = []

    def counted(point: Array) -> tuple[float | Array, Array]:
        calls.append(point)
        return loss(point)

    @lru_cache(maxsize=1)  # SLSQP asks for the margins and their gradients in turn.
    def at(point: bytes) -> Array:
        return margins(np.frombuffer(point))

    def stop_if_spent(point: Array) -> None:
        if len(calls) >= evaluations:
            raise _SpentError(point)

    def constraint(kind: str, rows: NDArray[np.intp]) -> dict[str, object]:
        fun, jac = (lambda v: at(v.tobytes())[rows, 0]), (lambda v: at(v.tobytes())[rows, 1:])
        return {"type": kind, "fun": fun, "jac": jac}

    equalities = np.flatnonzero(is_equality)
    if len(equalities):  # SLSQP gives up on any that repeat others, or that cannot be changed.
        equalities = equalities[_independent_rows(at(start.tobytes())[equalities, 1:])]
    kinds = {"eq": equalities, "ineq": np.flatnonzero(~is_equality)}
    try:
        with one_thread_at_a_time(), warnings.catch_warnings(), np.errstate(all="ignore"):
            # SLSQP's own steps pass a bound by a rounding error, and it warns of them.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            found = minimize(
                counted,
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
                options={"ftol": tolerance},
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
