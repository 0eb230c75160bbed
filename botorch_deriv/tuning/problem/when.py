"""Reading a parameter's `when` argument."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from botorch_deriv.tuning.problem.choices import Choice, identity

_MOST_VALUES = 10_000


class When(Mapping[str, tuple[Choice, ...]]):
    """The values that each parent may have. It can be hashed, and no order matters to equality."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._values = {name: _values(f"when[{name!r}]", each) for name, each in given.items()}

    @staticmethod
    def of(given: Any) -> "When | None":
        """The checked argument, or None if it sets no condition."""
        if given is None:
            return None
        if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
            raise TypeError(
                f"when is {given!r:.80}. Pass a dict from the names of other parameters to their "
                "values, such as {'kernel': ['rbf', 'poly']}."
            )
        return When(given) or None

    def __getitem__(self, name: str) -> tuple[Choice, ...]:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Mapping) and self._pairs == When(other)._pairs
        except (TypeError, ValueError):
            return False

    def __hash__(self) -> int:
        return hash(self._pairs)

    def __repr__(self) -> str:
        return repr({name: list(values) for name, values in self.items()})

    @property
    def _pairs(self) -> frozenset[tuple[str, tuple[type, Choice]]]:
        return frozenset((name, identity(name, each)) for name in self for each in self[name])


def _values(name: str, given: Any) -> tuple[Choice, ...]:
    """A list of values, each once. A lone value will do for a list of one."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    items = list(islice(given, _MOST_VALUES + 1)) if is_list else [given]
    if not 0 < len(items) <= _MOST_VALUES:
        raise ValueError(
            f"{name} must list from 1 to {_MOST_VALUES:,} values: those at which the parameter "
            "exists."
        )
    return tuple(plain for _, plain in dict.fromkeys(identity(name, each) for each in items))
