"""Calling the user's function, in SciPy's conventions."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.expensive import ConstraintResults
from botorch_deriv.tuning.constraints.forms import Nonlinear
from botorch_deriv.tuning.execution.returns import (
    MisuseError,
    gradient_of,
    named_parts,
    reading,
    value_of,
)
from botorch_deriv.tuning.record import checked_stds
from botorch_deriv.tuning.space.box import Space

_LONGEST_REASON = 2000


@dataclass(frozen=True)
class Outcome:
    """What one evaluation gave.

    Attributes:
        error: Why the value or the gradient is missing, if one is.
        is_misuse: Whether the error is that a function returned the wrong type or shape.
        is_uncaught: Whether the error is not among those that `catch` names, and ends the run.
    """

    value: float = np.nan
    gradient: Array | None = None
    error: BaseException | None = None
    is_misuse: bool = False
    y_std: float = np.nan
    gradient_std: Array | None = None
    constraints: ConstraintResults | None = None
    is_uncaught: bool = False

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

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of one point, not {type(self.fun).__name__}.")
        if not (callable(self.jac) or self.jac in (True, False, None)):
            raise ValueError(
                f"jac is {self.jac!r}. Pass True if fun returns (value, gradient), a function "
                "that returns the gradient, or False. Finite differences would waste the budget."
            )

    def __call__(self, x: Array, ticket: object = None) -> Outcome:
        """Evaluate at x. A unique ticket stops Dask from answering a repeat from its cache."""
        outcome = Outcome()
        try:
            is_pair = bool(self.jac) and not callable(self.jac)
            parts = named_parts(self.fun(self.space.shown(x), *self.args), is_pair)
            if not np.isfinite(value := value_of(parts["y"])):
                return Outcome(error=ValueError(f"fun returned {parts['y']}."))
            with reading("fun: "):
                stds = checked_stds(parts.get("y_std"), parts.get("grad_std"), 1, self.space)
            values = []
            for constraint in self.constraints:
                returned = constraint.fun(self.space.shown(x), *constraint.args)
                with reading():
                    values.append(constraint.values(returned))
                if not np.isfinite(values[-1]).all():
                    return Outcome(
                        error=ValueError(f"{constraint.limits.name} returned {returned}.")
                    )
            jacobians = [np.full((len(each), len(x)), np.nan) for each in values]
            outcome = Outcome(value, y_std=stds[0].item(), gradient_std=stds[1][0])
            outcome = _with_constraints(outcome, values, jacobians)

            gradient = parts.get("grad")
            if callable(self.jac):
                gradient = self.jac(self.space.shown(x), *self.args)
            outcome = replace(outcome, gradient=gradient_of(gradient, self.space))
            for i, constraint in enumerate(self.constraints):
                if constraint.jac is not None:
                    returned = constraint.jac(self.space.shown(x), *constraint.args)
                    with reading():
                        jacobians[i] = constraint.jacobian(returned, len(values[i]), self.space)
                    outcome = _with_constraints(outcome, values, jacobians)
            return outcome
        except MisuseError as error:
            return replace(outcome, error=TypeError(str(error)), is_misuse=True)
        except self.catch as error:
            return replace(outcome, error=error)
        except (Exception, KeyboardInterrupt) as error:
            if np.isnan(outcome.value):
                raise
            # Only a derivative was cut short, and the value is saved before the run ends.
            return replace(outcome, error=error, is_uncaught=isinstance(error, Exception))


def checked_catch(catch: Any) -> tuple[type[Exception], ...]:
    """The `catch` argument as a tuple."""
    kinds = tuple(catch) if isinstance(catch, Iterable) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch is {catch!r:.80}. Pass a subclass of Exception, or a tuple of them."
        )
    return kinds


def _with_constraints(outcome: Outcome, values: list[Array], jacobians: list[Array]) -> Outcome:
    results = ConstraintResults.of(values, np.vstack(jacobians)) if values else None
    return replace(outcome, constraints=results)


class _RemoteError(Exception):
    """A worker's error: its summary and its traceback."""

    def __str__(self) -> str:
        return f"In a worker:\n{self.args[1]}"
