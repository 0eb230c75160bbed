"""What a descent is made of: evaluations in the unit cube, and the steps between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.limits import shortfalls
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.settings import DESCENT

ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Point:
    """An evaluation, and its place in the history.

    Attributes:
        margins: Of the expensive constraints and then of the known ones, with their `m x d`
            partials in `jacobian`.
        axes: The real inputs along which the value and all the margins have a partial.
    """

    number: int
    u: Array
    value: float
    gradient: Array
    margins: Array
    jacobian: Array
    is_equality: Mask
    is_feasible: bool
    axes: Mask

    @staticmethod
    def of(table: Table, i: int, known: KnownConstraints) -> "Point":
        u, gradient = table.U[i].copy(), table.slopes[i].copy()  # Views would keep the table.
        margins = np.append(table.margins[i], known.margins(u[None]))
        jacobian = np.vstack([table.margin_slopes[i], known.jacobian(u[None])[0]])
        is_equality = np.append(table.goal.sides.is_equality, known.is_equality)
        axes = ~known.space.integer_axes & np.isfinite(gradient) & np.isfinite(jacobian).all(0)
        value = table.y[i].item() if np.isfinite(margins).all() else np.nan
        is_feasible = bool(table.is_feasible[i])
        return Point(i, u, value, gradient, margins, jacobian, is_equality, is_feasible, axes)

    @cached_property
    def steepness(self) -> Array:
        """The length of each margin's gradient, or 1 where it has none."""
        lengths = np.linalg.norm(self.jacobian[:, self.axes], axis=-1)
        return np.where(lengths > 0, lengths, 1.0)

    def shortfalls(self, margins: Array) -> Array:
        return shortfalls(margins, self.is_equality)

    def distance(self, margins: Array) -> float:
        """How far these margins are from holding, in the cube, at this point's rates of change."""
        return float(np.linalg.norm(self.shortfalls(margins) / self.steepness))

    @cached_property
    def level(self) -> float:
        """The value, plus the most that a move to feasibility would add to it at its slope."""
        if self.is_feasible:
            return self.value
        return self.value + np.linalg.norm(self.gradient[self.axes]) * self.distance(self.margins)

    def multipliers(self, axes: Mask, reach: float) -> Array:
        """The Lagrange multipliers that come nearest to the first-order conditions.

        A margin's slack counts against its multiplier, in units of `reach`. So there is no
        threshold at which a constraint becomes active. Faces of the cube take their share too.
        """
        u, gradient, is_equality = self.u[axes], self.gradient[axes], self.is_equality
        m, unit = len(self.margins), np.abs(gradient).max()
        if not (m and unit > 0):
            return np.zeros(m)
        slack = ~is_equality * (self.margins / self.steepness / reach).clip(0, 1 / ROUNDING)
        forces = np.hstack([self.jacobian[:, axes] / self.steepness[:, None], np.diag(slack)])
        faces = np.eye(len(u), len(u) + m) * np.where(u < 1, 1, -1)[:, None]
        forces = np.vstack([forces, -forces[is_equality], faces[(u <= 0) | (u >= 1)]])
        try:
            sizes = nnls(forces.T, np.append(gradient / unit, np.zeros(m)))[0]
        except RuntimeError:  # Dependent constraints can make it cycle.
            return np.zeros(m)
        sizes[:m][is_equality] -= sizes[m : m + is_equality.sum()]
        return sizes[:m] * unit / self.steepness


class Step(NamedTuple):
    """A move from a descent's centre.

    Attributes:
        slopes: The changes in value that the gradients at its two ends predict.
    """

    start: Point
    end: Point
    length: float
    slopes: tuple[float, float]

    @staticmethod
    def between(start: Point, end: Point, axes: Mask) -> "Step":
        move = (end.u - start.u)[axes]
        slopes = float(start.gradient[axes] @ move), float(end.gradient[axes] @ move)
        if (axes & ~end.axes).any():
            slopes = slopes[0], np.nan
        return Step(start, end, np.abs(move).max(), slopes)

    @property
    def tolerance(self) -> float:
        """How far the change in value may be from the slopes' mean, if f is smooth here."""
        return abs(self.slopes[0]) + abs(self.slopes[1]) + ROUNDING * abs(self.start.value)

    @property
    def surprise(self) -> float:
        """How far the change is from that mean, in tolerances. It is infinite for a failure."""
        error = abs(self.end.value - self.start.value - sum(self.slopes) / 2)
        return error / max(self.tolerance, 1e-300) if np.isfinite(error) else np.inf

    @property
    def is_usable(self) -> bool:
        """False for a failure, a penalty or a jump, which say nothing about the curvature."""
        return self.surprise < DESCENT.jump and self.length > 0
