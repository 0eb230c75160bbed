"""A descent's model of all the outputs: local GPs of the Lagrangian and of the margins."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.descents.curvature import Curvature
from botorch_deriv.tuning.proposers.descents.points import Point
from botorch_deriv.tuning.proposers.descents.terrain import Terrain
from botorch_deriv.tuning.surrogate.local.gp import LocalGP, Nearby, slopes_first
from botorch_deriv.tuning.surrogate.local.squares import SquaresGP


class LocalModel:
    """f and the margins near a centre, from the first `count` evaluations.

    Its coordinates z are moves from the centre, whitened by the curvature's metric. Margins whose
    partials are known along the same axes share a GP, and known constraints are simply called.

    Args:
        unit: A size of f, by which it is divided so that nothing overflows.
        earlier: A model from whose fits these start.
        is_alone: Whether to hold only the centre.

    Attributes:
        rows: The evaluations that it holds.
        multipliers: Those of the modelled Lagrangian, in `unit`.
        modelled: How many of the first margins are expensive.
    """

    def __init__(
        self,
        terrain: Terrain,
        centre: Point,
        count: int,
        curvature: Curvature,
        multipliers: Array,
        unit: float,
        earlier: "LocalModel | None",
        is_alone: bool = False,
    ) -> None:
        self.terrain, self.curvature, self.unit, self.count = terrain, curvature, unit, count
        rows = terrain.nearest(centre, count, curvature.metric)
        self.rows = rows = rows[:1] if is_alone else rows
        table, points = terrain.history.table, [terrain.point(i) for i in rows.tolist()]
        self.centre, self.modelled = points[0], table.margins.shape[-1]
        # A margin joins the Lagrangian only if that costs none of the objective's partials.
        is_joined = (np.isfinite(self.centre.jacobian) | np.isnan(self.centre.gradient)).all(-1)
        is_joined &= not terrain.goal.has_residuals
        self.multipliers = np.where(is_joined, multipliers, 0) / unit
        self._logs: dict[bytes, Array] = dict(earlier._logs) if earlier else {}
        self.lagrangian = self._of_squares() if terrain.goal.has_residuals else self._of(points)
        self._gps = [(np.zeros(1, int), self.lagrangian)]
        patterns = np.isnan(self.centre.jacobian[: self.modelled])
        for pattern in np.unique(patterns, axis=0) if self.modelled else ():
            group = np.flatnonzero((patterns == pattern).all(-1))
            margins = np.stack([p.margins[group] for p in points], 1)
            jacobians = np.stack([p.jacobian[group] for p in points], 1)
            gp = self._fit(pattern.tobytes(), margins, jacobians, np.full((2, len(rows)), np.nan))
            self._gps.append((1 + group, gp))

    def whitened(self, u: Array) -> Array:
        return self.curvature.metric.whitened(
            self.terrain.moves(u, self.centre.u)[self.terrain.axes]
        )

    def at(self, z: Array, has_stds: bool = False) -> tuple[Array, Array]:
        """The means and the standard deviations at z, as `2 x (1 + m)`, and their gradients.

        The first output is f less the centre's value, in `unit`, and the others are the margins.
        The standard deviations are of the change from the centre, and are 0 unless asked for.
        """
        centre, known, axes = self.centre, self.terrain.region.constraints, self.terrain.axes
        values = np.zeros((2, 1 + len(centre.margins)))
        gradients = np.zeros((*values.shape, len(z)))
        for group, gp in self._gps:
            value, gradient = gp.at(z, has_stds)
            values[0, group], gradients[0, group] = value[: len(group)], gradient[: len(group)]
            if has_stds:
                values[1, group] = gp.scale * value[-1]
                gradients[1, group] = gp.scale[:, None] * gradient[-1]
        values[0, 1:] += centre.margins
        if known.forms:
            U, metric, rest = centre.u[None].copy(), self.curvature.metric, 1 + self.modelled
            U[0, axes] += metric.plain(z)
            values[0, rest:] = known.margins(U)[0]
            gradients[0, rest:] = metric.whitened_slopes(known.jacobian(U)[0][:, axes])
        # f is the Lagrangian plus the margins at their prices, so the models cannot disagree.
        values[0, 0] += self.multipliers @ (values[0, 1:] - centre.margins)
        gradients[0, 0] += self.multipliers @ gradients[0, 1:]
        return values, gradients

    @property
    def level_stds(self) -> Array:
        """The standard deviations of the outputs at the centre, which are 0 without noise."""
        stds = np.zeros(1 + len(self.centre.margins))
        for group, gp in self._gps if self.terrain.is_noisy else ():
            stds[group] = gp.level_stds
        return stds

    def doubt(self, u: Array) -> float:
        """The standard deviation that noise leaves in f's change from the centre to a point."""
        is_noisy = self.terrain.is_noisy
        return self.unit * self.at(self.whitened(u), True)[0][1, 0] if is_noisy else 0.0

    def predicted(self, point: Point) -> Point:
        """The posterior means at this point."""
        (values, _), (gradients, _) = self.at(self.whitened(point.u))
        gradients = self.curvature.metric.plain_slopes(gradients)
        objective = {"value": self.centre.value + self.unit * values[0]}
        objective |= {"gradient": self.unit * gradients[0]}
        return replace(point, **objective, margins=values[1:], jacobian=gradients[1:])

    def estimated(self, point: Point) -> Point:
        """The evaluation at this point, with the posterior mean for what is unknown or noisy."""
        point = self.terrain.point(point.number)
        if self.terrain.is_exact(point):
            return point
        guess = self.predicted(point)
        if self.terrain.is_noisy:
            return guess
        gradient = np.where(np.isnan(point.gradient), guess.gradient, point.gradient)
        jacobian = np.where(np.isnan(point.jacobian), guess.jacobian, point.jacobian)
        return replace(point, gradient=gradient, jacobian=jacobian)

    def expecting(self, U: Array) -> Self:
        """The same means, with the variances that are left once these points are evaluated."""
        other, moves = copy(self), self.terrain.moves(U, self.centre.u)[:, self.terrain.axes]
        other._gps = [(group, gp.expecting(moves)) for group, gp in self._gps]
        return other

    def _of(self, points: list[Point]) -> LocalGP:
        """The GP of the Lagrangian at these points."""
        table, rows, unit = self.terrain.history.table, self.rows, self.unit
        used, prices = self.multipliers != 0, self.multipliers
        values = [p.value / unit - prices @ p.margins for p in points]
        gradients = [p.gradient / unit - prices[used] @ p.jacobian[used] for p in points]
        squares = table.slope_stds[rows][:, self.terrain.axes] ** 2
        of_partials = np.sqrt(np.nansum(squares, -1) / np.isfinite(squares).sum(-1))
        stds = np.array([table.y_std[rows], of_partials]) / unit
        return self._fit(b"", np.array([values]), np.array([gradients]), stds)

    def _of_squares(self) -> SquaresGP:
        terrain, table = self.terrain, self.terrain.history.table
        points, moves = (
            [*table.residuals[self.rows]],
            terrain.moves(table.U[self.rows], self.centre.u),
        )
        settings = self.curvature.metric, self.unit, terrain.is_noisy, self._logs.get(b"")
        gp = SquaresGP(points, moves[:, terrain.axes], terrain.axes, *settings)
        self._keep(b"", gp.fit.logs)
        return gp

    def _keep(self, key: bytes, logs: Array) -> None:
        if np.isfinite(logs).all():
            self._logs[key] = logs

    def _fit(self, key: bytes, values: Array, gradients: Array, stds: Array) -> LocalGP:
        """A GP of `k x n` values. Only the Lagrangian's, whose key is empty, has a curved prior."""
        terrain, is_seen = self.terrain, np.isfinite(gradients[0, 0])
        order, count = slopes_first(np.isfinite(gradients[..., is_seen]))
        moves = terrain.moves(terrain.history.table.U[self.rows[order]], self.centre.u)[
            :, terrain.axes
        ]
        gradients = np.where(is_seen, gradients[:, order[:count]], np.nan)
        data = Nearby(moves, values[:, order], gradients, stds[:, order])
        curvature = float(self.curvature.is_known and not key)
        gp = LocalGP(data, self.curvature.metric, curvature, terrain.is_noisy, self._logs.get(key))
        self._keep(key, gp.fit.logs)
        return gp
