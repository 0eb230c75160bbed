"""The user's parameters: reading their points and gradients, and showing them."""

from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import torch

from botorch_deriv.numerics.checks import refuse_where
from botorch_deriv.tuning.arrays import Array, Mask, as_array
from botorch_deriv.tuning.problem.bounds import broadcast_bounds, parameters_of
from botorch_deriv.tuning.problem.choices import Numbering
from botorch_deriv.tuning.problem.cube import CubeMap
from botorch_deriv.tuning.problem.parameters import Categorical, Real

_ROUNDING = float(np.finfo(np.float32).eps)


class Space(CubeMap):
    """A box of parameters. Inside the package a point is always a vector, in the user's units.

    Attributes:
        names: The parameters' names, or None if they go by position.
        starts: The points of x0.
    """

    def __init__(self, bounds: Any, x0: Any = None, max_step: Any = None) -> None:
        bounds = broadcast_bounds(bounds, x0)
        self.names: tuple[str, ...] | None = None
        if isinstance(bounds, Mapping):
            if not all(isinstance(name, str) for name in bounds):
                raise TypeError(f"bounds must have strings as names, but has {[*bounds]!r:.80}.")
            self.names, bounds = tuple(bounds), list(bounds.values())
        super().__init__(parameters_of(bounds), self.names)
        self._numberings = {
            i: Numbering(p.choices)
            for i, p in enumerate(self.parameters)
            if isinstance(p, Categorical)
        }
        self._is_integer = np.array([not isinstance(p, Real) for p in self.parameters])
        self.starts = self.points("x0", [] if x0 is None else x0)
        origin = np.zeros(self.num_inputs).clip(self.low, self.high)
        self.place(self.starts[0] if len(self.starts) else origin, self._steps(max_step))

    def points(self, name: str, value: Any, anywhere: bool = False, exact: bool = False) -> Array:
        """Check one point or a list of them, as dicts or as numbers, and return `n x d`.

        Args:
            anywhere: Whether they may lie outside the box, or between its steps.
            exact: Whether a choice must have its own type, so that 2.0 will not do for 2.
        """
        value = self._completed(name, value, exact) if self.conditions else value
        rows = self._numbered(name, self._by_position(name, value, complete=True), exact)
        X, d = as_array(name, rows), self.num_inputs
        if X.shape == (0,):
            return X.reshape(0, d)
        if X.ndim > 2 or (X.shape[-1:] != (d,) and not (d == 1 and X.ndim < 2)):
            raise ValueError(
                f"{name} must be one point of {d} numbers, or one such row for each point, "
                f"but has shape {X.shape}."
            )
        # A point on a face may have left the box by being rounded to single precision.
        slack = _ROUNDING * np.nan_to_num(np.abs([self.low, self.high]), posinf=0).max(0)
        slack = np.where(self._free, np.minimum(slack, 1e-3 * (self.high - self.low)), slack)
        slack = np.where(
            self.is_whole & ~self._is_integer, np.minimum(slack, 1e-3 * self.grid.steps), slack
        )
        outside = (self.low - slack > X) | (self.high + slack < X)
        self._refuse(~np.isfinite(X), name, X, "Only values and gradients may be missing.")
        if not anywhere:
            self._refuse(
                outside & ~self.is_periodic,
                name,
                X,
                "That is outside bounds. Move it, or widen them.",
            )
        self._refuse(self._is_integer & (X % 1 != 0), name, X, "An Integer must be whole.")
        X = self.grid.wrapped(np.where(outside, X, X.clip(self.low, self.high)).reshape(-1, d))
        nearest, periods = self.grid.nearest(X), self.grid.periods
        gaps = np.abs(X - nearest)  # Likewise, it may have left its step.
        is_between = np.minimum(gaps, np.abs(periods - gaps)) > slack * ~self._is_integer
        if not anywhere:
            self._refuse(is_between, name, X, "That is between its steps. Give low + k * step.")
        return self.settled(np.where(is_between | ~self.is_whole | self._is_integer, X, nearest))

    def gradients(self, name: str, value: Any, count: int, rows: str = "points") -> Array:
        """`count x d`, with NaN for each partial that is not given."""
        shape = (count, self.num_inputs)
        if value is None:
            return np.full(shape, np.nan)
        gradients = as_array(name, self._by_position(name, value, complete=False))
        if gradients.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(
                f"{name} has shape {gradients.shape}, but must be {shape[1]} real numbers for each "
                f"of {count} {rows}. Use NaN for a partial that is not known, or give a dict."
            )
        return gradients.reshape(shape)

    def shown(self, X: Array) -> Any:
        """A point, or rows of them, as the user knows them.

        That is a dict if the parameters have names, and else an array: of objects, to hold choices.
        """
        if self.names is None and not self._numberings:
            return X.copy()
        if self.names is None:
            rows = [self.plain(x) for x in X.reshape(-1, self.num_inputs)]
            return np.array(rows, dtype=object).reshape(X.shape)
        if X.ndim > 1:
            return [self.shown(x) for x in X]
        return self.by_name(self.plain(X), X)

    def by_name(self, items: Sequence[Any], x: Array) -> dict[str, Any]:
        """An item for each parameter as a dict, less those that are inactive at x."""
        pairs = zip(self.labels, items, strict=True)
        return dict(compress(pairs, self.conditions.active(x)) if self.conditions else pairs)

    def plain(self, x: Array) -> list[Any]:
        """A point as Python floats, with an int for each `Integer` and each choice as itself."""
        is_whole = self._is_integer & np.isfinite(x)
        items: list[Any] = [int(v) if w else float(v) for v, w in zip(x, is_whole, strict=True)]
        for index, numbering in self._numberings.items():
            if is_whole[index]:
                items[index] = numbering.choices[items[index]]
        return items

    def index(self, name: str, key: Any) -> int:
        """The place of the parameter with this name or position, which is a key of `name`."""
        if isinstance(key, Integral) and 0 <= int(key) < self.num_inputs:
            return int(key)
        if key not in (known := self.names or range(self.num_inputs)):
            raise ValueError(f"{name} has the key {key!r}, but the parameters are {[*known]}.")
        return known.index(key)

    def label(self, axis: int) -> str:
        """What to call one of the cube's axes in a message."""
        return self.labels[self.owners[axis]]

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each parameter."""
        return self.names or tuple(f"x[{i}]" for i in range(self.num_inputs))

    def _steps(self, max_step: Any) -> Array:
        """`max_step` for each parameter. It is infinite where none is given."""
        steps = as_array("max_step", self._by_position("max_step", max_step, complete=False))
        steps = np.where(np.isnan(steps), np.inf, steps)
        if steps.shape not in ((), (1,), (self.num_inputs,)) or not (steps > 0).all():
            raise ValueError(
                f"max_step is {max_step!r:.80}. Give a number above 0, or one for each of the "
                f"{self.num_inputs} inputs."
            )
        return steps

    def _completed(self, name: str, value: Any, exact: bool) -> Any:
        """One point or a list of them, with the resting value for each inactive parameter."""
        if isinstance(value := _listed(value), list):
            if all(isinstance(_listed(row), Mapping | list) for row in value):
                return [self._completed(name, row, exact) for row in value]
            value = dict(enumerate(value)) if len(value) == self.num_inputs else value
        if not isinstance(value, Mapping):
            return value  # To be refused for its shape.
        row = {self.labels[self.index(name, key)]: item for key, item in value.items()}

        def value_of(parent: int) -> float:
            if (key := self.labels[parent]) not in row:
                return np.nan  # To be refused for lacking it.
            if parent in self._numberings:
                return self._numberings[parent].number(name, _listed(row[key]), exact)
            number = as_array(f"{name}[{key!r}]", row[key])
            return number.item() if number.size == 1 else np.nan

        resting = self.plain(self.resting)
        return row | {self.labels[i]: resting[i] for i in self.conditions.inactive(value_of)}

    def _numbered(self, name: str, value: Any, exact: bool) -> Any:
        """One point or a list of them, by position, with each choice replaced by its number."""
        if not self._numberings:
            return value
        value = _listed(value)
        if not isinstance(value, list):
            is_choice = self.num_inputs == 1
            return self._numberings[0].number(name, value, exact) if is_choice else value
        items = [_listed(item) for item in value]
        if self.num_inputs == 1 or all(isinstance(item, list) for item in items):
            return [self._numbered(name, item, exact) for item in items]
        if len(items) != self.num_inputs:
            return np.zeros(len(items))  # To be refused for its shape.
        for index, numbering in self._numberings.items():
            items[index] = numbering.number(name, items[index], exact)
        return items

    def _by_position(self, name: str, value: Any, complete: bool) -> Any:
        """Turn any dicts, keyed by name or position, into lists."""
        if isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value):
            return [self._by_position(name, {} if r is None else r, complete) for r in value]
        if not isinstance(value, Mapping):
            return value
        known = self.names or range(self.num_inputs)
        row = {}
        for key, item in value.items():
            index = self.index(name, key)
            is_choice = complete and index in self._numberings
            row[index] = item if is_choice else as_array(f"{name}[{key!r}]", item).squeeze()
        if complete and (missing := [key for i, key in enumerate(known) if i not in row]):
            which = " whose when holds, or that has none" * bool(self.conditions)
            raise ValueError(f"{name} lacks {missing}. Give every parameter{which}.")
        return [row.get(i, np.nan) for i in range(self.num_inputs)]

    def _refuse(self, bad: Mask, name: str, X: Array, reason: str) -> None:
        if (self.names is not None or self._numberings) and bad.any():
            row, index = np.argwhere(bad.reshape(-1, self.num_inputs))[0].tolist()
            key, x = self.names[index] if self.names else index, X.reshape(-1, self.num_inputs)[row]
            value = repr(self.plain(x)[index]) if index in self._numberings else x[index]
            raise ValueError(f"{name}[{key!r}] is {value}. {reason}")
        refuse_where(torch.from_numpy(np.asarray(bad)), name, torch.from_numpy(X), reason)


def _listed(value: Any) -> Any:
    """A tuple, an array or a tensor as a list, or as a scalar if it has no dimension."""
    if isinstance(value, np.ndarray | torch.Tensor):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value
