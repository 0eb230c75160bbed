"""A run's evaluations as one table of outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_deriv.tuning.arrays import Array, Indices, Mask
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.data.residuals import Residuals
from botorch_deriv.tuning.problem.circles import Circles
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.squares import SumOfSquares
from botorch_deriv.tuning.settings import SHARED

_BY_ROW: tuple[str, ...] = ("X", "U", "Y", "dY", "Y_std", "dY_std", "directions", "costs")
_BY_ROW += ("known_violations", "is_allowed", "residuals")


@dataclass(frozen=True, eq=False)
class Table:
    """n points and their k outputs, with NaN for whatever is unknown. Do not modify its arrays.

    Tables with the same contents are equal, so that one can be the key to a cached fit.

    Attributes:
        goal: What the outputs mean.
        X: The points in the user's units. In `U` they are on the axes of the unit cube.
        Y: The merit and the expensive constraints' outputs, as `n x k`. Their `n x k x d` partials
            along those axes are in `dY`.
        Y_std: The standard deviation of each output's noise. `dY_std` has the partials'.
        directions: For each point, the direction that a rule chose for its derivative.
        costs: What each evaluation counts for in the budget.
        known_violations: Each point's largest, of a known constraint. Infinite outside the box.
        is_allowed: Which points are in the box, and satisfy the known constraints.
        residuals: Each point's `Residuals`, if the goal is a fit's and it has them, or else None.
        is_noisy: Whether a model should take the outputs to be noisy.
        is_directional: Whether a model sees only the merit's derivatives along `directions`.
        circles: The axes of U that are periodic.
    """

    goal: Goal
    X: Array
    U: Array
    Y: Array
    dY: Array
    Y_std: Array
    dY_std: Array
    directions: Array
    costs: Array
    known_violations: Array
    is_allowed: Mask
    residuals: NDArray[np.object_]
    is_noisy: bool = False
    is_directional: bool = False
    circles: Circles = field(default_factory=Circles)

    @staticmethod
    def of(records: Sequence[Record], region: Region, goal: Goal) -> "Table":
        """An output of another size than the goal's is from another function, and is left out."""
        space, n, k = region.space, len(records), goal.columns[-1].stop
        X = np.reshape([record.x for record in records], (n, space.num_inputs))
        parts = [np.full(shape, np.nan) for shape in 2 * [(n, k), (n, k, space.num_inputs)]]
        directions, residuals = np.full((n, space.num_axes), np.nan), np.full(n, None)
        for i, record in enumerate(records):
            directions[i] = np.nan if record.direction is None else record.direction
            for j, output in enumerate(record.outputs[: len(goal.counts)]):
                if len(output.values) == goal.counts[j]:
                    for part, given in zip(
                        parts, output if j else output.as_merit(goal), strict=True
                    ):
                        part[i, goal.columns[j]] = given
            if isinstance(goal, SumOfSquares) and np.isfinite(parts[0][i, 0]):
                residuals[i] = Residuals(record.x, record.outputs[0], space, goal)
        (Y, dY, Y_std, dY_std), costs = parts, np.array([record.cost for record in records])
        with np.errstate(all="ignore"):  # An old result may have no place on the axes.
            U, dY, dY_std = space.to_cube(X), *(space.jacobians_to_cube(X, J) for J in (dY, dY_std))
        violations, is_allowed = region.judged(X)
        rest = directions, costs, violations, is_allowed, residuals
        return Table(goal, X, U, Y, dY, Y_std, dY_std, *rest, circles=space.circles)

    def __len__(self) -> int:
        return len(self.U)

    def __hash__(self) -> int:
        return hash(self._contents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._contents == other._contents

    @cached_property
    def y(self) -> Array:
        """The merits, with NaN for a failure."""
        return self.Y[:, 0].copy()

    @cached_property
    def y_std(self) -> Array:
        return self.Y_std[:, 0]

    @cached_property
    def slopes(self) -> Array:
        """The merit's `n x d` partials, or its `n x 1` directional derivatives."""
        return self._directed(self.dY[:, 0], np.add)

    @cached_property
    def slope_stds(self) -> Array:
        return abs(self._directed(self.dY_std[:, 0], np.hypot))

    @cached_property
    def margins(self) -> Array:
        """The `n x m` margins of the expensive constraints, in their own units."""
        return self.goal.margins(self.Y)

    @cached_property
    def margin_slopes(self) -> Array:
        return self.goal.margin_slopes(self.dY)

    @cached_property
    def violations(self) -> Array:
        """Each point's largest, over constraints of both kinds. NaN if a margin is unknown."""
        known, expensive = self.known_violations, self.goal.sides.violations(self.margins)
        return np.where(np.isinf(known), known, np.maximum(known, expensive))

    @cached_property
    def is_feasible(self) -> Mask:
        """Which allowed points are known to satisfy the expensive constraints too."""
        return self.is_allowed & self.goal.sides.hold(self.margins).all(-1)

    @cached_property
    def ranking(self) -> Indices:
        """The rows that could be the answer, from the best."""
        return self.goal.ranking(self.y, self.violations, self.is_feasible)

    @property
    def typical(self) -> float:
        """The median of the first few merits. Later ones cluster near the minimum."""
        first = self.y[np.isfinite(self.y)][: SHARED.first_values]
        return 2 * float(np.median(first / 2))  # Halves cannot overflow.

    @property
    def spread(self) -> float:
        """How far the best merit is from the typical one. Under constraints it may be above."""
        return abs(self.typical - float(self.y[self.ranking[0]]))

    def about(self, row: int) -> Array:
        """U, with each point within half a turn of this one."""
        return self.circles.unrolled(self.U, self.U[row])

    def only(self, rows: Mask) -> "Table":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def successes(self) -> "Table":
        return self.only(np.isfinite(self.y))

    def followed_by(self, other: "Table") -> "Table":
        joined: dict[str, Any] = {
            name: np.concatenate([vars(self)[name], vars(other)[name]]) for name in _BY_ROW
        }
        return replace(self, **joined)

    def along_directions(self) -> "Table":
        """With one derivative a point. Those that have no direction take the known axes in turn."""
        known = np.isfinite(self.slopes)
        turn = np.arange(len(self)) % np.maximum(known.sum(-1), 1)
        axes = known.cumsum(-1) == 1 + turn[:, None]
        directions = known * np.where(np.isnan(self.directions), axes, self.directions)
        return replace(self, directions=directions, is_directional=True)

    def _directed(self, partials: Array, total: np.ufunc) -> Array:
        if not self.is_directional:
            return partials
        terms = np.where(self.directions == 0, 0, self.directions * partials)
        return np.where(self.directions.any(-1), total.reduce(terms, -1), np.nan)[:, None]

    @cached_property
    def _contents(self) -> tuple[object, ...]:
        arrays = *(getattr(self, name) for name in _BY_ROW if name != "residuals"), self.margins
        flags = self.goal.sides.is_equality.tobytes(), self.is_noisy, self.is_directional
        return *flags, self.circles, *(each.tobytes() for each in arrays)
