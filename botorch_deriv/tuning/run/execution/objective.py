"""Calling the user's function, in SciPy's conventions."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.record import Output, checked_stds
from botorch_deriv.tuning.data.residuals import checked_residuals
from botorch_deriv.tuning.problem.constraints import Nonlinear
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.execution.returns import (
    MisuseError,
    jacobian_of,
    named_parts,
    reading,
    value_of,
)

_LONGEST_REASON = 2000
_LARGEST_RESIDUAL = 1e150  # The sum of the squares of larger ones could overflow.

# Says from the objective's values whether to call for the derivatives. None always does.
Wanted = Callable[[Array], bool] | None


@dataclass(frozen=True)
class Outcome:
    """What one evaluation gave.

    Attributes:
        outputs: Those of every function, or none if the evaluation failed.
        error: Why a value or a derivative is missing, if one is.
        is_misuse: Whether the error is that a function returned the wrong type or shape.
        is_uncaught: Whether the error is not among those that `catch` names, and ends the run.
        has_derivatives: Whether they were called for, even if in vain.
    """

    outputs: Sequence[Output] = ()
    error: BaseException | None = None
    is_misuse: bool = False
    is_uncaught: bool = False
    has_derivatives: bool = False

    @property
    def has_raised(self) -> bool:
        """Whether the user's code raised the error, as against returning something unusable."""
        return self.error is not None and self.error.__traceback__ is not None

    @property
    def reason(self) -> str | None:
        if self.error is None:
            return None
        if isinstance(self.error, _RemoteError):
            return self.error.args[0]
        text = "".join(traceback.format_exception_only(self.error)).strip()
        return text[:_LONGEST_REASON]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the error as text. One that did not unpickle would break a pool of workers."""
        error = self.error
        if error is not None and not (self.is_misuse or self.is_uncaught):
            error = _RemoteError(self.reason, "".join(traceback.format_exception(error)))
        return Outcome, tuple(vars(replace(self, error=error)).values())


@dataclass(frozen=True)
class Objective:
    """`fun`, `jac` and the expensive constraints, as one function that returns its errors.

    The values come first, and if any fails the evaluation has failed. The derivatives follow, and
    one that fails leaves what came before it.
    """

    fun: Callable[..., Any]
    jac: bool | Callable[..., Any] | None
    space: Space
    args: tuple[Any, ...] = ()
    constraints: Sequence[Nonlinear] = ()
    catch: tuple[type[Exception], ...] = (Exception,)
    size: int | None = 1  # How many outputs `fun` must give, or None for any number.
    has_residuals: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of one point, not {type(self.fun).__name__}.")
        if not (callable(self.jac) or self.jac in (True, False, None)):
            raise ValueError(
                f"jac is {self.jac!r}. Pass True if fun returns (value, gradient), a function "
                "that returns the gradient, or False. Finite differences would waste the budget."
            )

    def __call__(self, x: Array, wanted: Wanted = None, ticket: object = None) -> Outcome:
        """Evaluate at x. A unique ticket stops Dask from answering a repeat from its cache."""
        outputs, space = list[Output](), self.space
        try:
            is_pair = bool(self.jac) and not callable(self.jac)
            parts = named_parts(self.fun(space.shown(x), *self.args), is_pair)
            values, rows = self._values(parts["y"]), "residuals" if self.has_residuals else "points"
            largest = _LARGEST_RESIDUAL if self.has_residuals else np.inf
            for i in np.flatnonzero(~(np.abs(values) < largest))[:1]:
                where = f" as residual {i}" if len(values) > 1 else ""
                return Outcome(error=ValueError(f"fun returned {values[i]}{where}."))
            with reading("fun: "):
                noise = parts.get("y_std"), parts.get("grad_std")
                stds = checked_stds(*noise, len(values), space, rows)
            found = [Output(values, np.nan, *stds)]
            for each in self.constraints:
                returned = each.fun(space.shown(x), *each.args)
                with reading():
                    found.append(Output(each.values(returned)))
                if not np.isfinite(found[-1].values).all():
                    return Outcome(error=ValueError(f"{each.limits.name} returned {returned}."))
            if wanted is not None and not wanted(values):
                return Outcome(found)
            outputs = found
            returned = (
                self.jac(space.shown(x), *self.args) if callable(self.jac) else parts.get("grad")
            )
            jacobian = jacobian_of(returned, len(values), space, self.has_residuals)
            outputs[0] = outputs[0]._replace(jacobian=jacobian)
            for i, each in enumerate(self.constraints, start=1):
                if each.jac is not None:
                    returned, values = each.jac(space.shown(x), *each.args), outputs[i].values
                    with reading():
                        outputs[i] = Output(values, each.jacobian(returned, len(values), space))
            return Outcome(outputs, has_derivatives=True)
        except MisuseError as error:
            return Outcome(outputs, TypeError(str(error)), True, has_derivatives=bool(outputs))
        except self.catch as error:
            return Outcome(outputs, error, has_derivatives=bool(outputs))
        except (Exception, KeyboardInterrupt) as error:
            if not outputs:
                raise
            # Only a derivative was cut short, and the values are saved before the run ends.
            return Outcome(
                outputs, error, False, isinstance(error, Exception), has_derivatives=True
            )

    def _values(self, returned: Any) -> Array:
        if not self.has_residuals:
            return value_of(returned)
        with reading():
            if returned is None:
                raise TypeError("fun returned None. Return a vector of residuals.")
            return checked_residuals("fun's value", returned, self.size)


def checked_catch(catch: Any) -> tuple[type[Exception], ...]:
    """The `catch` argument as a tuple."""
    kinds = tuple(catch) if isinstance(catch, Iterable) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch is {catch!r:.80}. Pass a subclass of Exception, or a tuple of them."
        )
    return kinds


class _RemoteError(Exception):
    """A worker's error: its summary and its traceback."""

    def __str__(self) -> str:
        return f"In a worker:\n{self.args[1]}"
