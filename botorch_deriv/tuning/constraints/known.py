"""The known constraints, as functions on the unit cube."""

from collections.abc import Sequence

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.forms import Linear, Nonlinear
from botorch_deriv.tuning.constraints.limits import LAST_PLACES, TOLERANCE, Sides
from botorch_deriv.tuning.space.box import Space

_STEP = 1e-6  # Of a central difference, in the unit cube.
_SCALE_POINTS = 64
# What rounding may take from an inequality and from an equality, as shares of their scales.
_INEQUALITY_SLACK, _EQUALITY_SLACK = 1e-14, 1e-10
_CLEARANCE = 1e-11  # A share of the scale too.


class KnownConstraints:
    """Cheap constraints, which may be called anywhere in the box, and never outside it.

    A point of the cube stands for the nearest point of the box, with its integers rounded.

    Attributes:
        box: The space without its constraints.
        is_equality: Which of the m margins must be 0. The others must be at least 0.
        scales: How much each margin typically varies over the box.
        slack: The shortfall that is put down to rounding.
        clearance: How far inside each inequality a point is aimed. It is 0 for an equality.
    """

    def __init__(self, box: Space, constraints: Sequence[Linear | Nonlinear]) -> None:
        self.box, self.constraints = box, tuple(constraints)
        X = box.spread(_SCALE_POINTS, 0)
        self._sizes = [self._values(each, X[:1], None).shape[1] for each in constraints]
        self.sides = Sides.of([each.limits for each in constraints], self._sizes)
        self.is_equality = self.sides.is_equality
        self.scales = np.array([_typical_range(column) for column in self.margins_at(X).T])
        shares = np.where(self.is_equality, _EQUALITY_SLACK, _INEQUALITY_SLACK)
        self.slack = np.minimum(shares * self.scales, TOLERANCE / 2)
        rounding = LAST_PLACES * np.abs(self.sides.limit)
        self.clearance = ~self.is_equality * (_CLEARANCE * self.scales + rounding)
        self.jacobian(box.to_cube(X[:1]))  # Refuses one of the wrong shape.

    @property
    def has_nonlinear_equality(self) -> bool:
        is_nonlinear = np.repeat([isinstance(c, Nonlinear) for c in self.constraints], self._sizes)
        return bool(is_nonlinear[self.sides.component[self.is_equality]].any())

    def margin_name(self, margin: int) -> str:
        return self.sides.name(margin, [each.limits for each in self.constraints], self._sizes)

    def linear_part(self) -> tuple[Array, Array, Array]:
        """A, lb and ub of all the linear constraints together."""
        rows = [
            np.column_stack(
                [c.A, *np.broadcast_arrays(c.limits.lower, c.limits.upper, c.A[:, 0])[:2]]
            )
            for c in self.constraints
            if isinstance(c, Linear)
        ]
        table = np.vstack([np.empty((0, self.box.num_inputs + 2)), *rows])
        return table[:, :-2], table[:, -2], table[:, -1]

    def margins(self, U: Array) -> Array:
        """`n x m` margins at `n x d` points of the cube, in the constraints' own units."""
        return self.margins_at(self.box.from_cube(U))

    def margins_at(self, X: Array) -> Array:
        """The margins at points of the box, in the user's units. NaN where one is not finite."""
        pairs = zip(self.constraints, self._sizes, strict=True)
        return self.sides.margins(np.hstack([self._values(each, X, size) for each, size in pairs]))

    def jacobian(self, U: Array, rows: Mask | slice = slice(None)) -> Array:
        """The margins' `n x m x d` partials in the cube, which are 0 along integer axes.

        A constraint with no margin among `rows` is not called, and gives 0.
        """
        owners = np.repeat(np.arange(len(self._sizes)), self._sizes)[self.sides.component[rows]]
        parts = [
            self._jacobian(self.constraints[i], U.clip(0, 1), size)
            if i in owners
            else np.zeros((len(U), size, self.box.num_axes))
            for i, size in enumerate(self._sizes)
        ]
        return self.sides.slopes(np.concatenate(parts, axis=1))

    def contains(self, U: Array) -> Mask:
        """Which points satisfy the constraints to within rounding."""
        return self.holds(self.margins(U))

    def holds(self, margins: Array) -> Mask:
        """Which rows of margins are satisfied to within rounding."""
        return (self.sides.shortfalls(margins) <= self.slack).all(-1)

    def is_clear(self, margins: Array) -> Mask:
        """Which margins hold, with enough to spare in an inequality that no rounding breaks it."""
        is_met = self.sides.shortfalls(margins) <= self.slack
        return np.where(self.is_equality, is_met, margins >= self.clearance / 2)

    def breaks_inequality(self, margins: Array) -> Mask:
        """Which rows of margins break an inequality, by however little."""
        return margins[:, ~self.is_equality].min(-1, initial=0) < 0

    def violations(self, X: Array) -> Array:
        """The largest violation at each of these points of the box, in the user's units."""
        return self.sides.violations(self.margins_at(X))

    @np.errstate(all="ignore")  # The box may reach where a constraint is not defined.
    def _values(self, constraint: Linear | Nonlinear, X: Array, size: int | None) -> Array:
        if isinstance(constraint, Linear):
            # Large terms that cancel can meet an equality no closer than their own rounding.
            values, limits = X @ constraint.A.T, constraint.limits
            rounding = LAST_PLACES * (np.abs(X) @ np.abs(constraint.A.T))
            is_met = (limits.lower == limits.upper) & (np.abs(values - limits.lower) <= rounding)
            return np.where(is_met, limits.lower, values)
        returned = [constraint.fun(x, *constraint.args) for x in self.box.shown(X)]
        values = np.array([constraint.values(each, size) for each in returned])
        values = values.reshape(len(X), size or -1)
        return np.where(np.isfinite(values), values, np.nan)

    @np.errstate(all="ignore")
    def _jacobian(self, constraint: Linear | Nonlinear, U: Array, size: int) -> Array:
        """That of the values, with a central difference for each partial that is not given."""
        box, X = self.box, self.box.from_cube(U)
        given = np.full((len(U), size, box.num_inputs), np.nan)
        if isinstance(constraint, Linear):
            given[:] = constraint.A
        elif constraint.jac is not None:
            for i, x in enumerate(box.shown(X)):
                given[i] = constraint.jacobian(constraint.jac(x, *constraint.args), size, box)
        slopes = np.where(box.integer_axes, 0.0, box.jacobians_to_cube(X, given))
        rows, axes = np.nonzero((~np.isfinite(slopes)).any(1))
        if len(rows):
            steps = _STEP * np.eye(box.num_axes)[axes]
            ends = (U[rows] + steps).clip(0, 1), (U[rows] - steps).clip(0, 1)
            above, below = (self._values(constraint, box.from_cube(end), size) for end in ends)
            slopes[rows, :, axes] = (above - below) / (ends[0] - ends[1]).sum(-1, keepdims=True)
        return np.nan_to_num(slopes)


def _typical_range(values: Array) -> float:
    """The interquartile range of the finite values, or failing that their range, or 1."""
    values = values[np.isfinite(values)]
    low, first, third, high = np.quantile(values if len(values) else 0, [0, 0.25, 0.75, 1])
    return float(third - first or high - low or 1.0)
