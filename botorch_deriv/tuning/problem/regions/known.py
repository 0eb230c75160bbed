"""The known constraints, as functions on the unit cube."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.constraints import Linear, Nonlinear
from botorch_deriv.tuning.problem.limits import LAST_PLACES, TOLERANCE, Sides
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.settings import REGION

_UNDEFINED = 1e6  # The shortfall that stands in for a margin that is NaN, in that margin's scale.
_STEP = 1e-6  # The step of a central difference, in the unit cube.
# What rounding may take from an inequality and from an equality, and how far inside an inequality
# a point is aimed. All are shares of the margin's scale.
_INEQUALITY_SLACK, _EQUALITY_SLACK, _CLEARANCE = 1e-14, 1e-10, 1e-11


class KnownConstraints:
    """Cheap constraints, which may be called anywhere in the box, and never outside it.

    A point of the cube stands for the nearest point of the box, with its integers rounded.

    Attributes:
        bounds: The `2 x d` box in the cube that a projection keeps to.
        is_equality: Which of the m margins must be 0. The others must be at least 0.
        scales: How much each margin typically varies over the box.
        slack: The shortfall that is put down to rounding.
        clearance: How far inside each inequality a point is aimed. It is 0 for an equality.
    """

    def __init__(self, space: Space, forms: Sequence[Linear | Nonlinear]) -> None:
        self.space, self.forms = space, tuple(forms)
        self.bounds, self._is_inexact = space.cube_bounds, space.grid.is_inexact
        X = space.spread(REGION.points, 0) if forms else space.from_cube(self.bounds[:1].clip(0, 1))
        self._sizes = [self._values(each, X[:1], None).shape[1] for each in forms]
        self.sides = Sides([each.limits for each in forms], self._sizes)
        self._owners = np.repeat(np.arange(len(forms)), self._sizes)[self.sides.component]
        self.is_linear = np.array([isinstance(forms[i], Linear) for i in self._owners], bool)
        self.is_equality = self.sides.is_equality
        self.scales = np.array([_typical_range(column) for column in self.margins_at(X).T])
        shares = np.where(self.is_equality, _EQUALITY_SLACK, _INEQUALITY_SLACK)
        self.slack = np.minimum(shares * self.scales, TOLERANCE / 2)
        rounding = LAST_PLACES * np.abs(self.sides.limit)
        self.clearance = ~self.is_equality * (_CLEARANCE * self.scales + rounding)
        self.jacobian(space.to_cube(X[:1]))  # This refuses one of the wrong shape.

    def linear_part(self) -> tuple[Array, Array, Array]:
        """A, lb and ub of all the linear constraints together."""
        table = np.empty((0, self.space.num_inputs + 2))
        for each in (form for form in self.forms if isinstance(form, Linear)):
            ends = np.broadcast_to(np.c_[each.limits.lower, each.limits.upper], (len(each.A), 2))
            table = np.vstack([table, np.hstack([each.A, ends])])
        return table[:, :-2], table[:, -2], table[:, -1]

    def margins(self, U: Array) -> Array:
        """`n x m` margins at `n x d` points of the cube, in the constraints' own units."""
        return self.margins_at(self.space.from_cube(U)) if self.forms else U[:, :0]

    def margins_at(self, X: Array) -> Array:
        """The margins at points of the box, in the user's units. NaN where one is not finite."""
        values = map(self._values, self.forms, repeat(X), self._sizes)
        return self.sides.margins(np.hstack([X[:, :0], *values]))

    def jacobian(self, U: Array, rows: Mask | slice = slice(None)) -> Array:
        """These margins' `n x m x d` partials in the cube, which are 0 along integer axes."""
        parts = [np.empty((len(U), 0, self.space.num_axes))]
        for i, size in enumerate(self._sizes):
            if i in self._owners[rows]:
                parts.append(self._jacobian(self.forms[i], U.clip(*self.space.cube_bounds), size))
            else:
                parts.append(np.zeros((len(U), size, self.space.num_axes)))
        return self.sides.slopes(np.concatenate(parts, axis=1))[:, rows]

    def linearized(self, u: Array) -> Array:
        """Each margin at one point and then its gradient, in that margin's scale."""
        rows = np.hstack([self.margins(u[None]).T, self.jacobian(u[None])[0]])
        return np.nan_to_num(rows / self.scales[:, None], nan=-_UNDEFINED)

    def contains(self, U: Array) -> Mask:
        """Which points satisfy the constraints to within rounding."""
        return self.holds(self.margins(U))

    def holds(self, margins: Array) -> Mask:
        """Which rows of margins are satisfied to within rounding."""
        return (self.sides.shortfalls(margins) <= self.slack).all(-1)

    def breaks_inequality(self, X: Array) -> Mask:
        """Which points of the box break an inequality, by however little."""
        return self.margins_at(X)[:, ~self.is_equality].min(-1, initial=0) < 0

    @np.errstate(all="ignore")  # The box may reach where a constraint is not defined.
    def _values(self, constraint: Linear | Nonlinear, X: Array, size: int | None) -> Array:
        if isinstance(constraint, Linear):
            # Large terms that cancel can meet an equality no closer than their own rounding.
            values, limits = X @ constraint.A.T, constraint.limits
            rounding = LAST_PLACES * (np.abs(X) @ np.abs(constraint.A.T))
            is_met = (limits.lower == limits.upper) & (np.abs(values - limits.lower) <= rounding)
            # Nor can steps of 0.1 move off a limit that they miss by as little.
            if self._is_inexact.any():
                is_stepped = constraint.A[:, self._is_inexact].any(-1)
                is_stepped &= ~constraint.A[:, ~self.space.is_whole].any(-1)
                allowed = values.clip(limits.lower, limits.upper)
                values = np.where(
                    is_stepped & (np.abs(values - allowed) <= rounding), allowed, values
                )
            return np.where(is_met, limits.lower, values)
        returned = [constraint.fun(x, *constraint.args) for x in self.space.shown(X)]
        values = np.array([constraint.values(each, size) for each in returned])
        values = values.reshape(len(X), size or -1)
        return np.where(np.isfinite(values), values, np.nan)

    @np.errstate(all="ignore")
    def _jacobian(self, constraint: Linear | Nonlinear, U: Array, size: int) -> Array:
        """One constraint's Jacobian. Each partial that is not given is a central difference."""
        space, X = self.space, self.space.from_cube(U)
        given = np.full((len(U), size, space.num_inputs), np.nan)
        if isinstance(constraint, Linear):
            given[:] = constraint.A
        elif constraint.jac is not None:
            for i, x in enumerate(space.shown(X)):
                given[i] = constraint.jacobian(constraint.jac(x, *constraint.args), size, space)
        is_flat = (space.integer_axes | ~space.live_axes(U))[:, None]
        slopes = np.where(is_flat, 0.0, space.jacobians_to_cube(X, given))
        rows, axes = np.nonzero((~np.isfinite(slopes)).any(1))
        if len(rows):
            steps = _STEP * np.eye(space.num_axes)[axes]
            ends = [(U[rows] + each).clip(*space.cube_bounds) for each in (steps, -steps)]
            above, below = (self._values(constraint, space.from_cube(end), size) for end in ends)
            slopes[rows, :, axes] = (above - below) / (ends[0] - ends[1]).sum(-1, keepdims=True)
        return np.nan_to_num(slopes)


def _typical_range(values: Array) -> float:
    """The interquartile range of the finite values, or failing that their range, or 1."""
    values = values[np.isfinite(values)]
    low, first, third, high = np.quantile(values if len(values) else 0, [0, 0.25, 0.75, 1])
    return float(third - first or high - low or 1.0)
