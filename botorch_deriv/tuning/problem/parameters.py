"""The kinds of input that a run can vary."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from itertools import islice
from typing import Any

from botorch_deriv.tuning.problem.choices import Choice, identity
from botorch_deriv.tuning.problem.when import When

MOST_CHOICES = 100
_LARGEST_INTEGER = 2**50  # Beyond it, float64 cannot hold the halves between whole numbers.
_MOST_STEPS = 2**46  # A real's count of steps from 0 is a quotient, which has rounding errors too.
_ROUNDING = 2.0**-50


def _options(parameter: Any) -> dict[str, Any]:
    """The keyword-only arguments that are not at their defaults."""
    pairs = ((each, getattr(parameter, each.name)) for each in fields(parameter) if each.kw_only)
    return {each.name: value for each, value in pairs if value != each.default}


def _is_positive(step: Any) -> bool:
    return isinstance(step, numbers.Real) and step is not True and 0 < float(step) < math.inf


def _shown(parameter: Any) -> str:
    given = {
        each.name: getattr(parameter, each.name) for each in fields(parameter) if not each.kw_only
    }
    arguments = (f"{name}={value!r}" for name, value in (given | _options(parameter)).items())
    return f"{type(parameter).__qualname__}({', '.join(arguments)})"


@dataclass(frozen=True, repr=False, eq=False)
class _Range:
    """The fields and checks that `Real` and `Integer` share.

    A pickle from before a keyword existed lacks it, and gets the class's default.
    """

    low: float
    high: float
    log: bool = False

    __repr__ = _shown

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Range) or type(other) is not type(self):
            return NotImplemented
        return self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.low, self.high, self.log, *_options(self).items()

    def __post_init__(self) -> None:
        object.__setattr__(self, "when", When.of(vars(self)["when"]))
        ends = self.low, self.high
        is_real = all(isinstance(end, numbers.Real) for end in ends)
        if not (is_real and self.low < math.inf and self.high > -math.inf):
            raise ValueError(f"{self}: low and high must be numbers, with a finite one between.")
        if self.low > self.high:
            raise ValueError(f"{self}: low is above high. Swap the two.")
        if self.log not in (True, False):
            raise ValueError(f"{self}: log must be True or False.")
        if self.log and self.low <= 0:
            raise ValueError(f"{self}: a log scale needs low above 0. Raise it, or drop log.")


@dataclass(frozen=True, repr=False, eq=False)
class Real(_Range):
    """A real parameter from `low` to `high`. Equal ends fix it.

    Args:
        low: The lowest value, or `-inf`. An infinite end makes a run local.
        high: The highest value, or `inf`. It must be at least `low`.
        log: Search evenly in the logarithm, as suits a learning rate. It needs `low` above 0.
            Values and gradients are still those of the parameter itself.
        step: Allow only `low + k * step` for whole k, up to `high`. It needs finite ends. With
            `log`, the values are the same, and the small ones are tried more often.
        periodic: Make `low` and `high` one point, as for an angle. Values are wrapped to lie from
            `low` up to, but not at, `high`. Any `step` must divide that period.
        when: The values that other parameters must have for this one to exist, such as
            `{"kernel": ["rbf", "poly"]}`. Otherwise it is absent from the point. Each key names an
            `Integer` or a `Categorical` in a dict of bounds, and all must hold.

    Example:
        >>> bounds = {"rate": Real(1e-5, 1e-1, log=True), "dropout": Real(0, 0.5)}
    """

    _: KW_ONLY
    step: float | None = None
    periodic: bool = False
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        size = max(abs(self.low), abs(self.high))
        if self.periodic not in (True, False):
            raise ValueError(f"{self}: periodic must be True or False. The period is high - low.")
        if self.periodic and (self.log or size == math.inf or self.low == self.high):
            raise ValueError(
                f"{self}: periodic needs finite ends that are one period apart, and no log scale. "
                "Give such ends and drop log, or drop periodic."
            )
        if self.step is None:
            return
        if not _is_positive(self.step):
            raise ValueError(f"{self}: step must be a finite number above 0, or None.")
        if size == math.inf:
            raise ValueError(f"{self}: step needs finite ends. Give them, or drop step.")
        if size > _MOST_STEPS * float(self.step):
            raise ValueError(f"{self}: step is lost in the rounding of the ends. Raise or drop it.")
        if self.periodic and (self._steps % 1 or not self._steps):
            raise ValueError(f"{self}: step must divide the period. Use (high - low) / n.")

    @property
    def _steps(self) -> float:
        """How many steps lead from `low` to `high`. It is whole if only rounding says otherwise."""
        low, high, step = float(self.low), float(self.high), float(self.step or math.inf)
        count, rounding = (high - low) / step, _ROUNDING * (abs(low) + abs(high)) / step
        return round(count) if abs(count - round(count)) <= rounding else count


@dataclass(frozen=True, repr=False, eq=False)
class Integer(_Range):
    """A whole number from `low` to `high`, both included, and at most 2⁵⁰ in size.

    Args:
        low: The lowest value.
        high: The highest value. If it equals `low`, the parameter is fixed.
        log: Search evenly in the logarithm, as suits a layer's width. It needs `low` above 0.
        step: Allow only `low + k * step` for whole k, up to `high`.
        when: The values that other parameters must have for this one to exist, as for `Real`.

    Example:
        >>> bounds = {"layers": Integer(1, 4), "width": Integer(16, 1024, log=True)}
    """

    low: int
    high: int
    _: KW_ONLY
    step: int = 1
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(abs(end) > _LARGEST_INTEGER or end % 1 for end in (self.low, self.high)):
            raise ValueError(f"{self}: low and high must be whole, and at most 2**50. Or use Real.")
        if not _is_positive(self.step) or self.step % 1 or self.step > _LARGEST_INTEGER:
            raise ValueError(f"{self}: step must be whole, from 1 to 2**50. Or use Real.")

    @property
    def _steps(self) -> int:
        return (int(self.high) - int(self.low)) // int(self.step)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Categorical:
    """One of a few choices, which have no order. The objective gets the choice itself.

    The model has an input for each choice, so it suits up to about ten. There is no partial
    derivative: leave it out of a dict, or give NaN in a vector.

    Args:
        choices: A list of at most 100 different strings, numbers, booleans or None. 1, 1.0 and True
            are three choices. A single one fixes the parameter.
        when: The values that other parameters must have for this one to exist, as for `Real`.

    Example:
        >>> bounds = {"activation": Categorical(["relu", "tanh"]), "rate": Real(1e-4, 1, log=True)}
    """

    choices: tuple[Any, ...]
    _: KW_ONLY
    when: Mapping[str, Any] | None = None

    __repr__ = _shown

    def __init__(self, choices: Iterable[Any], *, when: Mapping[str, Any] | None = None) -> None:
        object.__setattr__(self, "when", When.of(when))
        # A set's order changes between processes, and a seeded run would not repeat.
        if isinstance(choices, str | bytes | set | frozenset) or not isinstance(choices, Iterable):
            raise TypeError(f"choices is {choices!r:.80}. Pass a list, such as ['adam', 'sgd'].")
        object.__setattr__(self, "choices", tuple(islice(choices, MOST_CHOICES + 1)))
        if not 0 < len(self.choices) <= MOST_CHOICES:
            raise ValueError(
                f"choices must hold from 1 to {MOST_CHOICES} items. For many in order, use Integer."
            )
        if len(set(self._identities)) < len(self.choices):
            raise ValueError(f"{self}: a choice is repeated. List each once.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Categorical) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return *self._identities, *_options(self).items()

    @property
    def _identities(self) -> tuple[tuple[type, Choice], ...]:
        return tuple(identity("choices", each) for each in self.choices)


Parameter = Real | Integer | Categorical
