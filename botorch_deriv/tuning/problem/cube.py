"""The geometry of a box of parameters, and its map to the unit cube."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import torch

from botorch_deriv.numerics.checks import check_finite
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.circles import Circles
from botorch_deriv.tuning.problem.conditions import Conditions
from botorch_deriv.tuning.problem.grid import Grid
from botorch_deriv.tuning.problem.parameters import Categorical, Parameter
from botorch_deriv.tuning.settings import DESCENT

_OFF, _ON = 0.25, 0.75  # Where `Integer(0, 1)` has its values.
_SHORTFALL = 1e-9  # A step stays short of `max_step` by this share, lest rounding carry it past.
_FARTHEST = 10.0  # A point more sides of the box away says nothing of it, and may overflow.


class CubeMap:
    """Maps points, which are vectors in the user's units with a number for each choice.

    A parameter whose ends are equal is fixed, and has no axis in the cube. On an integer's axis,
    each whole number has the interval that rounds to it. A categorical has an axis for each choice,
    which is high if that is chosen and otherwise low. An input with an infinite bound goes on past
    the cube, whose side then only sets its scale. So does a periodic one, whose side is one turn.
    A real with a step is treated as an integer is.

    A parameter that is inactive at a point rests at one value there, and has no partial. So points
    that are the same to the user are the same vector.

    Attributes:
        low: Each parameter's lowest value, with its highest in `high`.
        is_whole: Which parameters go in whole steps: integers, stepped reals and categoricals.
        owners: The parameter to which each of the cube's axes belongs.
        integer_axes: Which axes belong to those.
        cube_bounds: The `2 x d` bounds on the axes: 0 and 1, unless an input has an open side.
            A circle's are half a turn further out, so that no point is on a face.
        resting: Where each parameter rests: in the middle of its range, or at its first choice.
        max_step: How far each parameter may be from its value at an earlier point.
    """

    def __init__(self, parameters: Sequence[Parameter], names: Sequence[str] | None) -> None:
        self.parameters, self.conditions = list(parameters), Conditions(parameters, names)
        self.grid = grid = Grid(parameters)
        self.low, self.high = grid.low, grid.high
        self.is_whole, self.is_periodic = grid.steps > 0, grid.periods > 0
        is_log = np.array([getattr(p, "log", False) for p in parameters])
        self.is_categorical = np.array([isinstance(p, Categorical) for p in parameters])
        self._free = self.low < self.high
        if not self._free.any():
            raise ValueError("bounds leave nothing to vary. Give some input a low below its high.")
        self._is_log = is_log[self._free] > 0
        counts = np.where(self.is_categorical, self.high + 1, 1)[self._free].astype(int)
        # Each axis's place among the free parameters, and among its own parameter's axes.
        self._column = np.repeat(np.arange(len(counts)), counts)
        self._first_axes = counts.cumsum() - counts
        self._choice = np.arange(counts.sum()) - self._first_axes[self._column]
        self.owners = np.flatnonzero(self._free)[self._column]
        self.integer_axes = self.is_whole[self.owners]
        self._is_one_hot = self.is_categorical[self.owners]
        self.circles = Circles(tuple(np.flatnonzero(self.is_periodic[self.owners]).tolist()))
        self.num_inputs, self.num_axes = len(parameters), len(self.owners)
        self.is_bounded = bool(np.isfinite([self.low, self.high]).all())
        self.place(origin := np.zeros(self.num_inputs).clip(self.low, self.high), np.inf)
        middle = self.unsettled(np.full((1, self.num_axes), 0.5))[0]
        self.resting = np.where(np.isfinite([self.low, self.high]).all(0), middle, origin)

    @np.errstate(all="ignore")
    def place(self, start: Array, max_step: Array | float) -> None:
        """Put the cube about a start along inputs with an open side.

        A descent's first step is then `max(1, |start|)`, or `max_step` if that is less. So inputs
        with one `max_step` have one scale, wherever their origin is.
        """
        self.max_step = np.where(self.is_categorical, np.inf, max_step)
        ends = np.stack([self.low - self.grid.steps / 2, self.high + self.grid.steps / 2])
        # A long step could take a logarithm's first interval below 0.
        logs = np.flatnonzero(self._free)[self._is_log]
        ends[0, logs] = np.maximum(ends[0], self.low / 2)[logs]
        low, high, middle, reach = self._on_scale(np.vstack([ends, start, start + self.max_step]))
        size = np.where(self._is_log, 1, np.maximum(1, np.abs(middle)))
        step = np.where(self._is_log, reach - middle, self.max_step[self._free])
        width, is_open = np.minimum(size, step) / DESCENT.first_radius[0], np.isinf([low, high])
        self._width = np.where(is_open.any(0), width, high - low)
        check_finite("the width of bounds", torch.from_numpy(self._width), "Narrow that range.")
        self._origin = np.where(is_open.any(0), (middle - width / 2).clip(low, high - width), low)
        self._ends = (np.array([low, high]) - self._origin) / self._width
        self.cube_bounds = self._ends[:, self._column]
        self.cube_bounds[:, self.circles.axes] += [[-0.5], [0.5]]

    def pinned(self, values: Array) -> Self:
        """The same axes, with each parameter held at its value unless that is NaN."""
        other, is_held = copy(self), ~np.isnan(values)
        other.low, other.high = np.where(is_held, values, [self.low, self.high])
        u = self.to_cube(np.where(is_held, values, self.resting)[None])
        other.cube_bounds = np.where(is_held[self.owners], u, self.cube_bounds)
        return other

    def to_cube(self, X: Array) -> Array:
        U, hot = self._fractions(X)[:, self._column], self._is_one_hot
        U[:, hot] = np.where(X[:, self.owners[hot]] == self._choice[hot], _ON, _OFF)
        return U

    def from_cube(self, U: Array) -> Array:
        """The points of the box that are nearest to these points of the unit cube."""
        return self.settled(self.unsettled(U))

    def settled(self, X: Array) -> Array:
        """The points with their inactive parameters at rest."""
        return np.where(self.conditions.active(X), X, self.resting) if self.conditions else X

    def live_axes(self, U: Array) -> Mask:
        """Which axes belong to an active parameter, at each of these points of the cube."""
        if not self.conditions:
            return np.ones(U.shape, bool)
        return self.conditions.active(self.unsettled(U))[:, self.owners]

    def unsettled(self, U: Array) -> Array:
        """`from_cube` for each parameter on its own, as suits the corners of a box."""
        X = self._at_fractions(U[:, self._first_axes])
        for index in np.flatnonzero(self.is_categorical & self._free):
            X[:, index] = U[:, self.owners == index].argmax(-1)
        return X.clip(self.low, self.high)

    def snapped(self, U: Array) -> Array:
        """The nearest points of the cube whose integers and categories are legal."""
        is_set = self.integer_axes | ~self.live_axes(U)
        return np.where(is_set, self.to_cube(self.from_cube(U)), U.clip(*self.cube_bounds))

    def spread(self, count: int, seed: int) -> Array:
        """The first points of a Sobol sequence in the box."""
        # One coordinate for each parameter, and not each axis, so that choices come up evenly.
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        F = sobol(count, int(self._free.sum()), seed, like).numpy()
        return self.settled(self._at_fractions(F))

    def moves(self, x: Array, stride: float = 1) -> Array:
        """The changes of x, in steps, by a stride in one integer or to any choice of a category."""
        counted = np.flatnonzero(self.is_whole & ~self.is_categorical & self._free)
        inputs = np.concatenate([counted, counted, self.owners[self._is_one_hot]])
        sizes = np.repeat([stride, -stride], len(counted))
        sizes = np.append(sizes, (self._choice - x[self.owners])[self._is_one_hot])
        moves = sizes[:, None] * (inputs[:, None] == np.arange(self.num_inputs))
        return moves[self.conditions.active(x)[inputs]]

    def gaps(self, X: Array, origins: Array) -> Array:
        """How far each active parameter of X is from its value at the origins."""
        return self.grid.gaps(X, origins) * self.conditions.active(X)

    def jacobians_to_cube(self, X: Array, jacobians: Array) -> Array:
        """`n x k x d` Jacobians at n points, along the cube's axes. They are NaN for a choice."""
        widths = np.where(self._is_one_hot, np.nan, self._width[self._column])
        if self.conditions:
            widths = np.where(self.conditions.active(X)[:, None, self.owners], widths, np.nan)
        return jacobians[..., self.owners] * self.stretch(X)[:, None] * widths

    @np.errstate(all="ignore")
    def reach(self, x: Array) -> Array:
        """The `2 x d` bounds in the cube of the points within `max_step` of x."""
        # A move of more than half a turn would be taken for one the other way round.
        most = np.minimum(self.max_step, np.where(self.is_periodic, self.grid.periods / 2, np.inf))
        ends = x + np.outer([-1, 1], self.grid.floored(most) * (1 - _SHORTFALL * ~self.is_whole))
        ends = np.where(self.is_periodic, ends, ends.clip(self.low, self.high))
        is_limited = np.isfinite(most)[self.owners]
        return np.where(is_limited, self._fractions(ends)[:, self._column], self.cube_bounds)

    def strides(self, x: Array) -> Array:
        """How far along each axis the next whole number is from x. It is 0 for a real."""
        F = self._fractions(np.where(self.is_whole, [x, x + self.grid.steps], 1.0))
        return (F[1] - F[0])[self._column]

    def sides(self, x: Array) -> Array:
        """How far each axis's parameter changes at x for a unit move in the cube."""
        return self._width[self._column] * self.stretch(x[None])[0]

    def stretch(self, X: Array) -> Array:
        """`dx / d log x = x` for each axis on a log scale, and 1 for the others."""
        return np.where(self._is_log[self._column], X[:, self.owners], 1.0)

    def in_box(self, X: Array) -> Mask:
        """Which points are within the bounds, and on their steps."""
        return ((self.low <= X) & (self.high >= X) & (self.grid.nearest(X) == X)).all(-1)

    @np.errstate(all="ignore")
    def has_place(self, X: Array) -> Mask:
        """Which points the cube's axes can express, inside the cube or not far from it.

        They cannot express another value of a fixed parameter, a choice that is not on offer, or
        the logarithm of a number that is not positive.
        """
        is_expressed = (self._free & ~self.is_categorical) | ((self.low <= X) & (self.high >= X))
        F, (low, high) = self._fractions(X), self._ends
        return is_expressed.all(-1) & (np.abs(F - F.clip(low, high)) <= _FARTHEST).all(-1)

    def _fractions(self, X: Array) -> Array:
        """How far each free parameter is from its low end to its high end."""
        return (self._on_scale(X) - self._origin) / self._width

    def _at_fractions(self, F: Array) -> Array:
        if self.circles.axes:
            F = np.mod(F, 1, where=self.is_periodic[self._free], out=F.copy())
        X, scaled = np.tile(self.low, (len(F), 1)), self._origin + F * self._width
        X[:, self._free] = np.exp(scaled, where=self._is_log, out=scaled)
        # An exponential would miss the ends by a rounding error.
        for end, is_at in ((self.low, self._ends[0] >= F), (self.high, self._ends[1] <= F)):
            X[:, self._free] = np.where(is_at, end[self._free], X[:, self._free])
        return self.grid.nearest(X).clip(self.low, self.high)

    def _on_scale(self, X: Array) -> Array:
        scaled = X[:, self._free]
        return np.log(scaled, where=self._is_log, out=scaled)
