"""A run's evaluations and pending points, and their form in the unit cube."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.expensive import stacked
from botorch_deriv.tuning.constraints.limits import TOLERANCE, Limits, Sides
from botorch_deriv.tuning.descent.tracking import Descents
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.record import Record
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.table import Table

# A told point this close to a pending one, in the unit cube, is that point after rounding.
_SAME_POINT = 1e-3


class History:
    """The evaluations so far and the pending points, in the user's units.

    Attributes:
        records: Every evaluation. The arrays, the table and `len` leave out any old result that
            has no place on the cube's axes, which no model could use.
        X: `n x d` evaluated points, with their values in `y` and partials in `gradients`.
        pending: Points that have been asked for and not yet told.
        design_seed: The seed of the run's space-filling sequence.
        limits: Those of each expensive constraint.
    """

    def __init__(self, space: Space, design_seed: int, limits: Sequence[Limits] = ()) -> None:
        self.space, self.design_seed, self.limits = space, design_seed, tuple(limits)
        self.records: list[Record] = []
        self._rows: list[Record] = []
        self.X = self.gradients = self.pending = np.empty((0, space.num_inputs))
        self._directions = self._pending_directions = np.empty((0, space.num_axes))
        self.y = self._y_std = self._known_violations = np.empty(0)
        self._gradient_stds = np.empty((0, space.num_inputs))
        self._tables: dict[bool, Table] = {}
        self._descents: dict[int, Descents] = {}

    def __len__(self) -> int:
        return len(self.y)

    @property
    def successes(self) -> int:
        return int(np.isfinite(self.y).sum())

    @property
    def is_constrained(self) -> bool:
        return bool(self.limits) or self.space.region is not None

    @property
    def best(self) -> tuple[Array, float]:
        """The best evaluation's point and value, which are NaN until one in the box succeeds."""
        if not len(order := self.table().ranking()):
            return np.full(self.space.num_inputs, np.nan), np.nan
        return self.X[order[0]], float(self.y[order[0]])

    @property
    def taken(self) -> Array:
        """The told points, and then the pending ones."""
        return np.concatenate([self.X, self.pending])

    @property
    def spent(self) -> Array:
        """The taken points, less those that may be retried, since their only try lacks a value."""
        counts, taken = Counter(map(tuple, self.taken)), self.taken
        is_lacking = np.isnan(self.y) | np.isnan(self.table().violations)
        retries = [i for i in np.flatnonzero(is_lacking) if counts[tuple(taken[i])] == 1]
        return np.delete(taken, retries, axis=0)

    @property
    def unspent(self) -> float:
        """How many points of the space are not spent."""
        return np.inf if self.space.size == np.inf else self._points_besides(self.spent)

    @property
    def is_exhausted(self) -> bool:
        """Whether every point of the space has provably been evaluated."""
        return self.space.size <= len(self) and not self._points_besides(self.X)

    def _points_besides(self, X: Array) -> float:
        X = np.unique(X, axis=0)
        return max(0, self.space.size - int((self.space.violations(X) <= TOLERANCE).sum()))

    def expect(self, X: Array, directions: Array | None = None) -> None:
        """Mark points as pending, with the directions that were chosen for them, if any."""
        if directions is None:
            directions = np.full((len(X), self.space.num_axes), np.nan)
        self.pending = np.concatenate([self.pending, X])
        self._pending_directions = np.concatenate([self._pending_directions, directions])

    def direction_of(self, x: Array) -> Array:
        """The direction that was chosen with this pending point, or NaN."""
        if (index := self._pending_index(x)) is None:
            return np.full(self.space.num_axes, np.nan)
        return self._pending_directions[index]

    def add(self, records: Sequence[Record]) -> None:
        """Append evaluations, and drop the pending points that they answer."""
        X = np.reshape([record.x for record in records], (-1, self.space.num_inputs))
        has_place = self.space.has_place(X)
        rows = [record for record, is_kept in zip(records, has_place, strict=True) if is_kept]
        violations = self.space.violations(X[has_place])  # First, since the user's code may raise.
        for record in rows:
            if (index := self._pending_index(record.x)) is not None:
                self.pending = np.delete(self.pending, index, axis=0)
                self._pending_directions = np.delete(self._pending_directions, index, axis=0)
        self.records, self._rows = [*self.records, *records], [*self._rows, *rows]
        self.X = np.vstack([self.X, X[has_place]])
        self.y = np.append(self.y, [record.y for record in rows])
        self.gradients = np.vstack([self.gradients, *(record.gradient for record in rows)])
        self._y_std = np.append(self._y_std, [record.y_std for record in rows])
        self._gradient_stds = np.vstack([self._gradient_stds, *(r.gradient_std for r in rows)])
        self._directions = np.vstack([self._directions, *(record.direction for record in rows)])
        self._known_violations = np.append(self._known_violations, violations)
        self._tables = {}

    def known_partials(self) -> list[int]:
        """The cube's axes along which some derivative has been told."""
        return np.flatnonzero(np.isfinite(self.table().slopes).any(0)).tolist()

    def table(self, directional: bool = False) -> Table:
        """The results in the unit cube, with whole gradients or with one derivative a point.

        It is shared until the next `add`, so do not modify it.
        """
        if directional not in self._tables:
            self._tables[directional] = self._directional_table() if directional else self._table()
        return self._tables[directional]

    def margin_name(self, margin: int) -> str:
        """What to call one of the table's margins in a message."""
        results = [record.constraints for record in self._rows]
        sizes = stacked(results, self.limits, self.space.num_inputs)[0]
        return Sides.of(self.limits, sizes).name(margin, self.limits, sizes)

    def descents(self) -> Descents:
        """The local descents that the evaluations make up. Each evaluation is read only once."""
        table, space = self.table(), self.space
        # A constraint's size can change after a journal's results, which then lose their margins.
        if (m := table.margins.shape[-1]) not in self._descents:
            self._descents = {m: Descents(~space.integer_axes, space.region)}
        with uninterrupted():
            self._descents[m].read(table)
        return self._descents[m]

    def _table(self) -> Table:
        space, X, known = self.space, self.X, self._known_violations
        results = [record.constraints for record in self._rows]
        sizes, values, jacobians = stacked(results, self.limits, space.num_inputs)
        margins = (sides := Sides.of(self.limits, sizes)).margins(values)
        slopes = space.gradients_to_cube(X, self.gradients)
        return Table(
            space.to_cube(X),
            self.y,
            slopes,
            None,
            y_std=self._y_std,
            slope_stds=space.gradients_to_cube(X, self._gradient_stds),
            margins=margins,
            margin_slopes=sides.slopes(space.jacobians_to_cube(X, jacobians)),
            is_equality=sides.is_equality,
            is_allowed=known <= TOLERANCE,
            violations=np.where(
                np.isinf(known), known, np.maximum(known, sides.violations(margins))
            ),
        )

    def _directional_table(self) -> Table:
        table = self.table()
        known = np.isfinite(table.slopes)
        # Points that came with no direction take the known axes in turn.
        turn = np.arange(len(self)) % np.maximum(known.sum(-1), 1)
        axes = known.cumsum(-1) == 1 + turn[:, None]
        directions = known * np.where(np.isnan(self._directions), axes, self._directions)
        slopes = np.nansum(directions * table.slopes, -1)
        # The partials' noises are independent.
        stds = np.hypot.reduce(np.where(directions == 0, 0, abs(directions) * table.slope_stds), -1)
        slopes, stds = (np.where(directions.any(-1), a, np.nan)[:, None] for a in (slopes, stds))
        return replace(table, slopes=slopes, slope_stds=stds, directions=directions[:, None])

    def _pending_index(self, x: Array) -> int | None:
        """Which pending point this is, if any. Reals may be rounded, but integers must match."""
        if not (len(self.pending) and self.space.has_place(x[None])[0]):
            return None
        gaps = np.abs(self.space.to_cube(self.pending) - self.space.to_cube(x[None]))
        distance = np.where(self.space.integer_axes & (gaps > 0), np.inf, gaps).max(-1)
        return int(distance.argmin()) if distance.min() <= _SAME_POINT else None
