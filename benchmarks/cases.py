"""What a suite is made of: settings, and cases that can each be measured alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """The command line's choices.

    Attributes:
        runs: How many seeds, in place of each suite's own number.
    """

    device: torch.device
    dtype: torch.dtype = torch.float64
    quick: bool = False
    runs: int | None = None
    first_seed: int = 0

    @property
    def tensor(self) -> dict[str, Any]:
        """Keywords for whatever makes a tensor."""
        return {"device": self.device, "dtype": self.dtype}

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def seeds(self, count: int) -> range:
        return range(self.first_seed, self.first_seed + (self.runs or self.pick(count, 1)))


@dataclass(frozen=True)
class Case:
    """`measure(settings, **labels)` gives a row of figures, or a list of rows."""

    measure: Callable[..., Row | list[Row]]
    labels: Row

    @property
    def table(self) -> str:
        return self.measure.__name__


def grid(measure: Callable[..., Row | list[Row]], **axes: Iterable[Any]) -> Iterator[Case]:
    """A case for each combination of labels. The last axis varies fastest."""
    return (Case(measure, dict(zip(axes, each, strict=True))) for each in product(*axes.values()))
