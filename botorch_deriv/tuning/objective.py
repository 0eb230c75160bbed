"""Calling the user's function, in SciPy's conventions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_deriv.tuning.space import Array, as_array


@dataclass(frozen=True)
class Outcome:
    """What one evaluation gave.

    Attributes:
        error: Why the value or the gradient is missing, if one is.
        is_misuse: Whether the error is in the form of what was returned.
    """

    value: float = np.nan
    gradient: Array | None = None
    error: Exception | None = None
    is_misuse: bool = False


@dataclass(frozen=True)
class Objective:
    """`fun` and `jac`, as a function that returns its failures."""

    fun: Callable[[Array], Any]
    jac: bool | Callable[[Array], Any] | None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of one point, not {type(self.fun).__name__}.")
        if not (callable(self.jac) or self.jac in (True, False, None)):
            raise ValueError(
                f"jac is {self.jac!r}. Pass True if fun returns (value, gradient), a function "
                "that returns the gradient, or False. Finite differences would waste the budget."
            )

    def __call__(self, x: Array) -> Outcome:
        value = np.nan
        try:
            returned, gradient = self.fun(x.copy()), None
            if self.jac and not callable(self.jac) and not _is_failure(returned):
                returned, gradient = _pair(returned)
            value = _value(returned)
            if not np.isfinite(value):
                return Outcome(error=ValueError(f"fun returned {returned}."))
            if callable(self.jac):
                gradient = self.jac(x.copy())
            return Outcome(value, None if gradient is None else _gradient(gradient, len(x)))
        except _MisuseError as error:
            return Outcome(value, error=TypeError(str(error)), is_misuse=True)
        except Exception as error:
            return Outcome(value, error=error)


class _MisuseError(Exception):
    """Tells our complaints from a TypeError that the user's function raises."""


def _is_failure(returned: Any) -> bool:
    return isinstance(returned, float) and not np.isfinite(returned)


def _pair(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise _MisuseError(
            f"jac=True, so fun must return (value, gradient), but it returned {returned!r:.80}. "
            "Return both, or pass jac=False."
        )
    return returned[0], returned[1]


def _value(returned: Any) -> float:
    numbers = _numbers(returned)
    if numbers.size != 1:
        raise _MisuseError(
            f"fun must return one real number, but it returned {returned!r:.80}. "
            "If it returns (value, gradient), pass jac=True."
        )
    return numbers.item()


def _gradient(returned: Any, d: int) -> Array:
    numbers = _numbers(returned)
    if numbers.size != d:
        raise _MisuseError(
            f"jac: the gradient must be {d} real numbers, but is {returned!r:.80}. "
            "Use NaN for a partial that is not known."
        )
    return numbers.reshape(d)


def _numbers(returned: Any) -> Array:
    """Empty for what is not numbers, such as the None of a forgotten `return`."""
    try:
        return as_array("", [] if returned is None else returned)
    except TypeError:
        return np.empty(0)
