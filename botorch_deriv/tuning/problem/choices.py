"""The choices of a categorical parameter, numbered so that a point can be a vector."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

Choice = str | int | float | bool | None


def plain_choice(name: str, value: Any) -> Choice:
    """A choice as one of Python's own types."""
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    if isinstance(value, str):
        return str.__str__(value)  # The text itself, even of an enumeration's member.
    if isinstance(value, Real) and value == value:
        return int(value) if isinstance(value, Integral) else float(value)
    raise TypeError(
        f"{name} has {value!r:.80}, but a choice must be a string, a number other than NaN, a "
        "boolean or None. Give other things names, and look them up in the objective."
    )


def identity(name: str, value: Any) -> tuple[type, Choice]:
    """What tells choices apart. Python holds 1, 1.0 and True equal, but programs need not."""
    plain = plain_choice(name, value)
    return type(plain), plain


class Numbering:
    """Numbers a parameter's choices from 0.

    Any other that an old result holds gets the next number, and so lies outside the box.
    """

    def __init__(self, choices: Sequence[Any]) -> None:
        self.choices = list(choices)
        self._numbers = {identity("choices", each): i for i, each in enumerate(choices)}

    def number(self, name: str, value: Any, is_exact: bool) -> int:
        """Unless `is_exact`, 2.0 will do for 2, since arrays and tables convert between them."""
        kind, plain = key = identity(name, value)
        alike = [(int, plain), (float, plain)] if kind in (int, float) and not is_exact else []
        for each in (key, *alike):
            if each in self._numbers:
                return self._numbers[each]
        self._numbers[key] = len(self.choices)
        self.choices.append(plain)
        return self._numbers[key]
