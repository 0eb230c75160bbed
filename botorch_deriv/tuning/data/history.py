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
        amended: The rows of `table` that have been given their gradients later, in that order.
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
        self._sizes, self.amended = goal.declared_sizes, list[int]()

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
        self._keep(table)
        self.records, self._sizes = [*self.records, *records], sizes
        for record in records:
            if (index := self._pending_index(record.x)) is not None:
                self.pending = np.delete(self.pending, index, axis=0)
        for name, old, new in zip(goal.functions, before, sizes, strict=True):
            if old not in (None, new):
                message = f"{changed_size(name, old, new)} Those are not used."
                warnings.warn(message, RuntimeWarning, stacklevel=2)

    def resume(self, earlier: "History") -> None:
        """Begin with the evaluations of another history of the same problem."""
        self.records, self._sizes = earlier.records, earlier._sizes
        self._keep(earlier.everything)

    def amend(self, index: int, record: Record) -> None:
        """Replace an evaluation by the same one with its gradient."""
        old, numbers = self.everything, np.arange(len(self.records))
        record = record.within(self.space)
        table = old.only(numbers < index).followed_by(Table.of([record], self.region, old.goal))
        self._keep(table.followed_by(old.only(numbers > index)))
        self.records = [*self.records[:index], record, *self.records[index + 1 :]]
        self.amended.append(self.row_of(index))

    def has_amended(self, count: int, since: int) -> bool:
        """Whether any amendment after the first `since` was to one of the first `count` rows."""
        return any(row < count for row in self.amended[since:])

    def row_of(self, index: int) -> int:
        """Where in `table` a record is."""
        return int(self.space.has_place(self.everything.X[:index]).sum())

    def index_of(self, x: Array) -> int | None:
        """Which record this point has. Of replicates it is the last that awaits its gradient."""
        table, is_awaiting = self.everything, [each.awaits_gradient for each in self.records]
        order = np.argsort(is_awaiting, kind="stable")[::-1]
        found = self._nearest(x, table.X[order], SHARED.same_point)
        return None if found is None else int(order[found])

    def _keep(self, table: Table) -> None:
        has_place = self.space.has_place(table.X)
        self.everything, self.table = table, table if has_place.all() else table.only(has_place)
        if self.declared_noisy is None and (table.y_std > 0).any():
            self.declared_noisy = True
        vars(self).pop("is_noisy", None)

    def _pending_index(self, x: Array) -> int | None:
        return self._nearest(x, self.pending, SHARED.near)

    @np.errstate(all="ignore")  # An old result may have no place on the axes.
    def _nearest(self, x: Array, X: Array, reach: float) -> int | None:
        """Which of X this point is, if any. Reals may be rounded, but integers must match."""
        if len(same := np.flatnonzero((x == X).all(-1))):
            return int(same[0])
        if not (len(X) and self.space.has_place(x[None])[0]):
            return None
        gaps = np.abs(self.space.circles.moves(*map(self.space.to_cube, (X, x[None]))))
        distance = np.where(self.space.integer_axes & (gaps > 0), np.inf, gaps).max(-1)
        distance[~self.space.has_place(X)] = np.inf
        return int(distance.argmin()) if distance.min() <= reach else None


def changed_size(function: str, old: int | None, new: int | None) -> str:
    return f"The value of {function} has {new} components, where its earlier values have {old}."
