"""A run's evaluations and pending points."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from botorch_deriv.tuning.arrays import Array, row_keys
from botorch_deriv.tuning.data.noise import near_replicates_disagree, replicates_disagree
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.settings import SHARED


class History:
    """Everything that the next points follow from, so that a journal can resume a run.

    Attributes:
        records: Every evaluation, with a row for each in `everything`.
        table: The same, less any old result that has no place on the axes of the cube.
        pending: The points that have been asked for and not yet told, in the user's units.
        directions: The direction that a rule chose with a point, by that point.
        design_seed: The seed of the run's space-filling sequence.
        declared_noisy: The user's `noisy` argument, or True once they have told of noise.
    """

    def __init__(
        self, region: Region, goal: Goal, design_seed: int, noisy: bool | None = None
    ) -> None:
        self.region, self.space, self.design_seed = region, region.space, design_seed
        self.records, self.declared_noisy = list[Record](), noisy
        self.table = self.everything = Table.of([], region, goal)
        self.pending, self.directions = self.table.X, dict[tuple[float, ...], Array]()
        self._sizes = goal.declared_sizes

    @property
    def is_constrained(self) -> bool:
        return bool(self.table.goal.limits or self.region.constraints.forms)

    @property
    def successes(self) -> int:
        return int(np.isfinite(self.table.y).sum())

    @property
    def known_partials(self) -> list[int]:
        """The cube's axes along which some derivative of the merit has been told."""
        return np.flatnonzero(np.isfinite(self.table.slopes).any(0)).tolist()

    @cached_property
    def is_noisy(self) -> bool | None:
        """Whether the objective is noisy. None until the user or the replicates say."""
        if self.declared_noisy is not None:
            return self.declared_noisy
        verdict = replicates_disagree(self.table)
        return (near_replicates_disagree(self.table) or None) if verdict is None else verdict

    @property
    def taken(self) -> Array:
        """The evaluated points, and then the pending ones."""
        return np.concatenate([self.table.X, self.pending])

    @property
    def barred(self) -> Array:
        """The points that are not worth evaluating again, of which a noisy run has none.

        A point whose only evaluation lacks a value may be tried once more.
        """
        if self.is_noisy:
            return self.pending[:0]
        counts = Counter(keys := row_keys(taken := self.taken))
        is_lacking = np.isnan(self.table.y) | np.isnan(self.table.violations)
        retries = [i for i in np.flatnonzero(is_lacking) if counts[keys[i]] == 1]
        return np.delete(taken, retries, axis=0)

    @property
    def is_exhausted(self) -> bool:
        """Whether every point of the region has provably been evaluated."""
        points = self.region.every_point
        if points is None or len(points) > len(self.table):
            return False
        return set(row_keys(points)) <= set(row_keys(self.table.X))

    def expect(self, X: Array) -> None:
        """Mark points as pending."""
        self.pending = np.concatenate([self.pending, X])

    def direction_of(self, x: Array) -> Array | None:
        """The direction that was chosen with this pending point, if any."""
        index = self._pending_index(x) if self.directions else None
        return None if index is None else self.directions.get(tuple(self.pending[index]))

    def add(self, records: Sequence[Record]) -> None:
        """Append evaluations, and drop the pending points that they answer."""
        goal, before, sizes = self.table.goal, self._sizes, self._sizes
        records = [record.within(self.space) for record in records]
        for record in records:
            sizes = record.sizes_or(sizes)
        sizes = [fixed or seen for fixed, seen in zip(goal.declared_sizes, sizes, strict=True)]
        # The table comes first, since it calls the user's known constraints, which may raise.
        if sizes == before:
            table = self.everything.followed_by(Table.of(records, self.region, goal))
        else:
            table = Table.of([*self.records, *records], self.region, goal.sized(sizes))
        has_place = self.space.has_place(table.X)
        self.everything, self.table = table, table if has_place.all() else table.only(has_place)
        self.records, self._sizes = [*self.records, *records], sizes
        for record in records:
            if (index := self._pending_index(record.x)) is not None:
                self.pending = np.delete(self.pending, index, axis=0)
        if self.declared_noisy is None and (table.y_std > 0).any():
            self.declared_noisy = True
        vars(self).pop("is_noisy", None)
        for name, old, new in zip(goal.functions, before, sizes, strict=True):
            if old not in (None, new):
                message = f"{changed_size(name, old, new)} Those are not used."
                warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _pending_index(self, x: Array) -> int | None:
        """Which pending point this is, if any. Reals may be rounded, but integers must match."""
        if not (len(self.pending) and self.space.has_place(x[None])[0]):
            return None
        gaps = np.abs(self.space.circles.moves(*map(self.space.to_cube, (self.pending, x[None]))))
        distance = np.where(self.space.integer_axes & (gaps > 0), np.inf, gaps).max(-1)
        return int(distance.argmin()) if distance.min() <= SHARED.near else None


def changed_size(function: str, old: int | None, new: int | None) -> str:
    return f"The value of {function} has {new} components, where its earlier values have {old}."
