"""Reading SciPy's three forms of constraint."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.problem.limits import TOLERANCE, Limits
from botorch_deriv.tuning.problem.space import Space

_DIFFERENCES = ("2-point", "3-point", "cs")
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


@dataclass(frozen=True)
class Linear:
    """`lb ≤ A x ≤ ub`, with a column of A for each parameter."""

    limits: Limits
    A: Array


@dataclass(frozen=True)
class Nonlinear:
    """`lb ≤ fun(x, *args) ≤ ub`, where `fun` and `jac` take the point as the objective does."""

    limits: Limits
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()

    def values(self, returned: Any, size: int | None = None) -> Array:
        """What `fun` returned, as a vector, which must have this size if one is given."""
        return checked_values(f"{self.limits.name}'s value", returned, size or self.limits.size)

    def jacobian(self, returned: Any, size: int, space: Space) -> Array:
        """What `jac` returned, as `size x d`."""
        return space.gradients(f"{self.limits.name}'s Jacobian", returned, size, "components")


def checked_values(name: str, given: Any, size: int | None) -> Array:
    """One constraint's values at one point, as a vector."""
    values = as_array(name, given)
    if given is None or values.squeeze().ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a number or a vector, but is {given!r:.80}.")
    if size not in (None, values.size):
        raise ValueError(
            f"{name} has {values.size} components, where its limits or its earlier values have "
            f"{size}. Give the same number every time."
        )
    return values.reshape(-1)


def parse(
    constraints: Any, space: Space, ctol: Any = TOLERANCE, calls_expensive: bool = True
) -> tuple[list[Linear | Nonlinear], list[Nonlinear]]:
    """The known constraints and the expensive ones, each in the order given.

    Args:
        ctol: One tolerance, or one for each constraint, or for each component of the only one.
        calls_expensive: If False, an expensive constraint needs no function.
    """
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    given = [*constraints] if is_list else [] if constraints is None else [constraints]
    known: list[Linear | Nonlinear] = []
    expensive: list[Nonlinear] = []
    for index, (each, tolerance) in enumerate(zip(given, _spread(ctol, len(given)), strict=True)):
        name = f"constraints[{index}]" if is_list else "constraints"
        limited = partial(_limits, name, index, tolerance)
        if isinstance(each, LinearConstraint):
            known.append(_linear(name, each, space, limited(each.lb, each.ub)))
        elif isinstance(each, NonlinearConstraint):
            limits, is_known = limited(each.lb, each.ub), bool(np.any(each.keep_feasible))
            parsed = _nonlinear(limits, each.fun, each.jac, (), is_known or calls_expensive)
            (known if is_known else expensive).append(parsed)
        elif isinstance(each, Mapping):
            expensive.append(_from_dict(name, each, calls_expensive, limited))
        else:
            raise TypeError(
                f"{name} is {each!r:.80}. Pass SciPy's LinearConstraint or NonlinearConstraint, or "
                "a dict such as {'type': 'ineq', 'fun': g} for g(x) >= 0."
            )
    return known, expensive


def _spread(ctol: Any, count: int) -> list[Array]:
    """The tolerances of each of so many constraints."""
    is_list = isinstance(ctol, list | tuple) or np.ndim(ctol) > 0
    entries = [as_array("ctol", each).reshape(-1) for each in (ctol if is_list else [ctol])]
    if not entries or not all(each.size and (each >= 0).all() for each in entries):
        raise ValueError(f"ctol is {ctol!r:.80}. Give numbers that are at least 0.")
    if count == 1:
        return [np.concatenate(entries)]
    if len(entries) not in (1, count):
        raise ValueError(
            f"ctol has {len(entries)} entries for {count} constraints. Give one, or one for each."
        )
    return entries * (count // len(entries))


def _linear(name: str, constraint: LinearConstraint, space: Space, limits: Limits) -> Linear:
    A = np.atleast_2d(as_array(f"{name}.A", constraint.A))
    if A.ndim != 2 or A.shape[1] != space.num_inputs or limits.size not in (None, len(A)):
        raise ValueError(
            f"{name}.A has shape {A.shape}. Give it a column for each of the {space.num_inputs} "
            "parameters, in the order of bounds, and a row for each limit."
        )
    if not np.isfinite(A).all():
        raise ValueError(f"{name}.A holds NaN or an infinity. Give finite coefficients.")
    if A[:, space.is_categorical].any():
        raise ValueError(
            f"{name}.A has a coefficient for a Categorical, which has no size. Make that column 0, "
            "or use NonlinearConstraint(..., keep_feasible=True), which gets the choice."
        )
    for index in np.flatnonzero(A.any(0) & space.conditions.is_child)[:1]:
        raise ValueError(
            f"{name}.A has a coefficient for {space.labels[index]!r}, which some points lack. Make "
            "that column 0, or use NonlinearConstraint(..., keep_feasible=True), which gets the "
            "point as fun does."
        )
    for index in np.flatnonzero(A.any(0) & space.is_periodic)[:1]:
        raise ValueError(
            f"{name}.A has a coefficient for {space.labels[index]!r}, which is periodic, so the "
            "sum would jump where its ends meet. Make that column 0, or drop periodic."
        )
    return Linear(limits, A)


def _from_dict(
    name: str, given: Mapping[str, Any], is_called: bool, limited: Callable[..., Limits]
) -> Nonlinear:
    if unknown := [key for key in given if key not in ("type", "fun", "jac", "args")]:
        raise ValueError(f"{name} has the key {unknown[0]!r}. Use 'type', 'fun', 'jac' and 'args'.")
    if (kind := str(given.get("type")).lower()) not in _UPPER_LIMITS:
        raise ValueError(
            f"{name}['type'] is {given.get('type')!r}. Pass 'ineq' for fun(x) >= 0, or 'eq'."
        )
    args = given.get("args", ())  # SciPy unpacks any sequence here.
    args = tuple(args) if isinstance(args, list | tuple | np.ndarray) else (args,)
    limits = limited(0.0, _UPPER_LIMITS[kind])
    return _nonlinear(limits, given.get("fun"), given.get("jac"), args, is_called)


def _nonlinear(
    limits: Limits, fun: Any, jac: Any, args: tuple[Any, ...], is_called: bool
) -> Nonlinear:
    if is_called and not callable(fun):
        raise TypeError(f"{limits.name}'s fun must be a function of one point, not {fun!r:.80}.")
    if jac is None or jac is False or (isinstance(jac, str) and jac in _DIFFERENCES):
        return Nonlinear(limits, fun, None, args)
    if not callable(jac):
        raise TypeError(
            f"{limits.name}'s jac is {jac!r:.80}. Pass a function that returns the Jacobian, or "
            "leave it out."
        )
    return Nonlinear(limits, fun, jac, args)


def _limits(name: str, place: int, tolerance: Array, lb: Any, ub: Any) -> Limits:
    lower, upper = (np.atleast_1d(as_array(f"{name}'s limits", end).squeeze()) for end in (lb, ub))
    if max(lower.ndim, upper.ndim) > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(
            f"{name} has an lb of shape {lower.shape} and an ub of shape {upper.shape}. Give "
            "numbers, or vectors of one length."
        )
    if len({lower.size, upper.size, tolerance.size} - {1}) > 1:
        raise ValueError(
            f"ctol has {tolerance.size} numbers for the {max(lower.size, upper.size)} components "
            f"of {name}. Give one, or one for each."
        )
    lower, upper, _ = (end.copy() for end in np.broadcast_arrays(lower, upper, tolerance))
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            f"{name} has lb = {lower} and ub = {upper}, which no value satisfies. Give lb <= ub, "
            "with -np.inf or np.inf for an open side."
        )
    return Limits(name, lower, upper, tolerance, place)
