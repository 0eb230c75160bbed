"""A descent's next point: where its local model is most hopeful, within the trust region."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_deriv.numerics.threads import one_blas_thread
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.proposers.descents.local_model import LocalModel
from botorch_deriv.tuning.proposers.descents.points import PENALTY, Point
from botorch_deriv.tuning.proposers.descents.subproblem import Functions, Subproblem
from botorch_deriv.tuning.settings import DESCENT, SHARED
from botorch_deriv.tuning.surrogate.local.layout import span

# A standard deviation has no gradient at the centre, so a hopeful search starts off it. That is by
# this share of the step's size, which is at least this share of the last step's.
_JITTER = 0.15


class Plan(NamedTuple):
    """A point of the cube, which along a circle is within half a turn of the centre.

    Attributes:
        length: Of the step there, along the axis that changes most.
        gain: What the model hopes for there. It is infinite while the slopes are yet to be found.
        is_confined: Whether the trust region keeps the step short.
    """

    u: Array
    length: float
    gain: float
    is_confined: bool


@dataclass(frozen=True)
class Outlook:
    """A local model, seen from its estimate of the centre.

    Attributes:
        last: The descent's last move, along its axes.
    """

    model: LocalModel
    centre: Point
    multipliers: Array
    radius: float
    last: Array

    @cached_property
    def free(self) -> Mask:
        return self.model.terrain.free(self.centre.u, self.radius)

    @one_blas_thread()
    def plan(self, pending: Array | None = None, optimism: float | None = None) -> Plan:
        """The minimum of the mean less so many standard deviations, beside any pending points.

        By default exact gradients need no luck. Otherwise it keeps the points spread, so that they
        show the slopes. In a batch it sends a point where the others leave most unknown.
        """
        model, terrain, centre = self.model, self.model.terrain, self.centre
        pending = np.empty((0, len(centre.u))) if pending is None else pending
        unseen, axes = terrain.unseen(centre) & self.free, terrain.axes
        region = TrustRegion(terrain.region, centre.u, self.radius, _spread(self.free, axes))
        is_short = len(model.rows) + len(pending) <= unseen.sum()
        if is_short and (plan := self._spanning(region, _spread(unseen, axes), pending)):
            return plan
        if optimism is None:
            is_vague, is_noisy = bool(unseen.any()), terrain.is_noisy
            optimism = DESCENT.optimism[is_vague and is_noisy]
            optimism *= is_noisy or (is_vague and not terrain.is_plain_fit)
        hopes = self._hopes(model.expecting(pending) if len(pending) else model, optimism)
        problem, u = self._subproblem(hopes, len(pending), optimism > 0), centre.u.copy()
        move = problem.solve(box := (region.bounds - u)[:, axes])
        if (is_whole := terrain.space.integer_axes[axes] & self.free).any():
            rounded = terrain.space.to_cube(region.project((u + _spread(move, axes))[None]))[0]
            move = problem.solve(np.where(is_whole, terrain.moves(rounded, u)[axes], box))
        # A sum would miss a face by a rounding error.
        u[axes] = np.select(list(move == box), list(region.bounds[:, axes]), u[axes] + move)
        before, after = (hopes(model.whitened(each))[0] for each in (centre.u, u))
        owed = centre.shortfalls(before[1:]) - centre.shortfalls(after[1:])
        gain = model.unit * (before[0] - after[0]) + PENALTY * np.abs(self.multipliers) @ owed
        if not np.isfinite(gain):
            return Plan(centre.u, 0.0, 0.0, True)
        length = float(np.abs(move).max())
        return Plan(u, length, float(gain), bool(np.isclose(length, self.radius, 0.1, 0)))

    def _spanning(self, region: TrustRegion, unseen: Mask, pending: Array) -> Plan | None:
        """A step along the axis without a partial that the points so far have varied least.

        There is none if known constraints turn every such step back among those points.
        """
        terrain, centre = self.model.terrain, self.centre.u
        moves = terrain.moves(
            np.vstack([terrain.history.table.U[self.model.rows], pending]), centre
        )
        basis, room = span(moves[:, unseen]), np.abs(region.bounds - centre).round(12)
        for axis in np.flatnonzero(unseen)[(basis**2).sum(0).round(6).argsort(kind="stable")]:
            for side in (1, 0) if room[1, axis] >= room[0, axis] else (0, 1):
                U = np.where(np.arange(len(centre)) == axis, region.bounds[side], centre)[None]
                u = terrain.space.to_cube(region.project(U))[0]
                move = (u := terrain.space.circles.unrolled(u, centre)) - centre
                new = move[unseen] - move[unseen] @ basis.T @ basis
                if np.linalg.norm(new) > SHARED.near * room[side, axis] > 0:
                    return Plan(u, float(np.abs(move).max()), np.inf, True)
        return None

    def _hopes(self, model: LocalModel, optimism: float) -> Functions:
        """f with some luck, and the margins with some caution, at a whitened move."""
        is_side = np.append(False, ~self.centre.is_equality)
        # A margin outside the Lagrangian must be explored too, at its price.
        unjoined = np.abs(self.multipliers) / model.unit * (model.multipliers == 0)
        weights, caution = optimism * np.append(1, unjoined), DESCENT.optimism[0] * is_side
        clearance = SHARED.bound_stds * model.level_stds * is_side
        has_stds = bool(optimism or is_side[: 1 + model.modelled].any())
        # Until some curvature is known, this leads along the gradient to the trust region's edge.
        proximal = float(not model.curvature.is_known)

        def hopes(z: Array) -> tuple[Array, Array]:
            (means, stds), (gradients, slopes) = model.at(z, has_stds)
            values = means - caution * stds - clearance
            gradients = gradients - caution[:, None] * slopes
            values[0] += proximal * (z @ z) / 2 - weights @ stds
            gradients[0] += proximal * z - weights @ slopes
            return values, gradients

        return hopes

    def _subproblem(self, hopes: Functions, turn: int, explores: bool) -> Subproblem:
        model, centre = self.model, self.centre
        downhill = centre.downhill(self.multipliers)
        blocked = self.multipliers @ centre.jacobian - centre.gradient - downhill
        draw = np.random.default_rng([model.count, turn]).normal(size=len(self.last))
        last = self.last.clip(-self.radius, self.radius) if self.last.any() else self.radius * draw
        return Subproblem(
            hopes,
            model.curvature.metric,
            downhill / model.unit * self.free,
            blocked / model.unit,
            centre.is_equality,
            self.multipliers / model.unit,
            model.modelled,
            _JITTER * explores * last,
            _JITTER * explores * draw / len(draw) ** 0.5,
        )


def _spread(along: np.ndarray, axes: Mask) -> np.ndarray:
    """From a descent's axes to all of the cube's, with 0 or False for the others."""
    whole = np.zeros(len(axes), along.dtype)
    whole[axes] = along
    return whole
