"""A model of a run's notes: its predictions, and its parameters' importances."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from botorch_deriv.numerics.device import own_seeds
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.record import Output, Record
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.findings.notes import Notes
from botorch_deriv.tuning.run.journal.description import space_of
from botorch_deriv.tuning.surrogate.predictor import Predictor
from botorch_deriv.tuning.surrogate.sensitivity import total_shares

FEWEST = 2  # Points that a model needs.


class Findings:
    """What a run's evaluations say of its merit. Points are rows of an array, in the user's units.

    Attributes:
        space: The run's box. In a local run, each real is cut to the range that was explored.
    """

    def __init__(self, notes: Notes, device: torch.device) -> None:
        if (count := count_of(notes)) < FEWEST:
            raise ValueError(
                f"The run has a value at {count} of its points, and a model needs {FEWEST}. Tell "
                "more results first."
            )
        self.notes, self.space = notes, _explored(notes)
        history = History(Region(self.space), Goal(), 0, notes["is_noisy"])
        history.add(_records(notes, self.space))
        with _computing():
            self._predictor = Predictor(replace(history.table, is_noisy=notes["is_noisy"]), device)

    def moments(self, X: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        with _computing():
            return self._predictor.moments(self._in_cube(X))

    @np.errstate(over="ignore")
    def band(self, X: Array, width: float) -> tuple[Array, Array, Array]:
        """The mean, and the quantiles at which a normal is so many deviations below and above."""
        with _computing():
            mean, offsets = self._predictor.quantiles(self._in_cube(X), np.array([-width, width]))
        return mean, mean + offsets[:, 0], mean + offsets[:, 1]

    @cached_property
    def importances(self) -> Array:
        with _computing():
            return total_shares(self._predictor.trend, self.space)

    @cached_property
    def answer(self) -> Array:
        """The run's, or else the best evaluation."""
        return self.notes["x"] if np.isfinite(self.notes["x"]).all() else self._ranked[0]

    def slice(self, index: int, count: int) -> Array:
        """The answer with up to about `count` values of one parameter, from its lowest.

        A parameter that this brings into being is as at the best evaluation that has it.
        """
        space, axes = self.space, self.space.owners == index
        if space.is_categorical[index]:
            values = np.arange(space.high[index] + 1)
        else:
            U = np.where(axes, np.linspace(0, 1, count)[:, None], 0.5)
            values = np.union1d(space.unsettled(U)[:, index], self.answer[index])
        rows = np.vstack([self.answer, self._ranked]) if space.conditions else self.answer[None]
        first = space.conditions.active(rows).argmax(0)
        X = np.tile(rows[first, np.arange(space.num_inputs)], (len(values), 1))
        X[:, index] = values
        return X

    @cached_property
    def _ranked(self) -> Array:
        """The evaluated points from the best, once noise is allowed for."""
        X, values = self.notes["X"], self.notes["outputs"][0]
        levels = self.moments(X)[0] if self.notes["is_noisy"] else values
        return X[np.lexsort((levels, ~self.notes["is_feasible"]))]

    def _in_cube(self, X: Array) -> Array:
        return self.space.to_cube(self.space.settled(X))


def count_of(notes: Notes) -> int:
    """How many different points have a value."""
    return len(np.unique(notes["X"], axis=0))


@contextmanager
def _computing() -> Iterator[None]:
    """With a seed of its own, and with autograd on whatever the caller's mode."""
    with own_seeds(0), torch.inference_mode(False), torch.enable_grad():
        yield


def _explored(notes: Notes) -> Space:
    """A local run may keep to a speck of its box, or go far along an open side."""
    space, described = space_of(notes["space"]), deepcopy(notes["space"])
    if not notes["is_local"]:
        return space
    X, entries = notes["X"], [*described.values()] if space.names else described
    # A parameter that was never moved keeps its bounds, or gets the size of its value for a range.
    sizes = np.maximum(np.abs(X[0]), 1)
    for i in np.flatnonzero(~space.is_whole & ~space.is_periodic & (space.low < space.high)):
        seen = X[space.conditions.active(X)[:, i], i]
        low, high = seen.min(initial=np.inf), seen.max(initial=-np.inf)
        if low >= high:
            low = space.low[i] if space.low[i] > -np.inf else X[0, i] - sizes[i]
            high = space.high[i] if space.high[i] < np.inf else X[0, i] + sizes[i]
        entries[i].update(low=float(low), high=float(high))
    return space_of(described)


def _records(notes: Notes, space: Space) -> list[Record]:
    X = space.settled(notes["X"])
    parts = [np.full(len(X), np.nan) if part is None else part for part in notes["outputs"]]
    return [Record.of(x, [Output(*(p[i, None] for p in parts))], None) for i, x in enumerate(X)]
