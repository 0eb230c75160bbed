"""One descent: a centre, a local model about it, and a rule for the trust region's radius."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from botorch_deriv.numerics.threads import one_blas_thread
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.regions.trust_region import OVERHANG
from botorch_deriv.tuning.proposers.descents.curvature import Curvature
from botorch_deriv.tuning.proposers.descents.local_model import LocalModel
from botorch_deriv.tuning.proposers.descents.plan import Outlook, Plan
from botorch_deriv.tuning.proposers.descents.points import PENALTY, Point
from botorch_deriv.tuning.proposers.descents.terrain import Terrain
from botorch_deriv.tuning.settings import DESCENT, LOCAL, SHARED
from botorch_deriv.tuning.surrogate.local.squares import SquaresGP
from botorch_deriv.tuning.surrogate.thinning import checkpoint

NEAR_PLAN = 0.1  # A point this share of a step from the planned one is that one.
_DAMPING = 1e-6  # A share of the guessed curvature, lest a singular Jacobian leave none.


class Step(NamedTuple):
    """An evaluation that a descent has taken in.

    Attributes:
        start: The centre before it.
        hope: The gain that the descent had planned for. It is NaN if the point is not its own.
        gain: By how much the centre's level changed.
    """

    start: Point
    end: Point
    length: float
    hope: float
    gain: float

    @property
    def is_own(self) -> bool:
        return not np.isnan(self.hope)


class Descent:
    """Steps from the best point so far, each within a box around it: the trust region.

    Attributes:
        centre: That point, with the model's estimates for what is unknown or noisy there.
        radius: Half the side of the box.
        setbacks: The broken promises since the centre last moved, at its pace.
    """

    outlook: Outlook
    plan: Plan

    def __init__(self, terrain: Terrain, first: Point) -> None:
        self.terrain, self.first, self.centre, self.steps = terrain, first, first, list[Step]()
        self.radius = DESCENT.first_radius[bool(np.isnan(first.gradient).all())]
        self.radius = max(self.radius, terrain.longest_step)
        self.setbacks, self._strangers, self._count = 0.0, 0, 0
        self._unit = float(np.nanmax(np.abs(first.gradient), initial=0) or abs(first.value) or 1)

    @property
    def pace(self) -> float:
        """How much a step counts, from 1 with a gradient down to about 3 / d on values alone."""
        unseen = self.terrain.unseen(self.centre)
        return min(1.0, DESCENT.pace * (1 + int((~unseen).sum())) / (1 + len(unseen)))

    @property
    def window(self) -> int:
        """How many steps it takes to judge its progress."""
        return round(min(DESCENT.recent_steps, max(2, len(self.first.gradient))) / self.pace)

    @property
    def reach(self) -> float:
        """Roughly how long its next step will be."""
        return min(self.radius, self.steps[-1].length or self.radius) if self.steps else self.radius

    def holds(self, u: Array) -> bool:
        reach = OVERHANG * self.radius * self.terrain.axes + 1e-12
        return bool((np.abs(self.terrain.moves(u, self.centre.u)) <= reach).all())

    def is_bound_for(self, point: Point) -> bool:
        """Whether that point is lower, and its next step would go more than halfway there."""
        if not (point.level < self.centre.level and self.holds(point.u)):
            return False
        after, now = np.abs(self.terrain.moves(np.array([self.plan.u, self.centre.u]), point.u))
        return bool(after.max() < now.max() / 2)

    def prepare(self, count: int) -> None:
        """Give it a plan if it has not stepped, from most of the first `count` evaluations."""
        count = max(self.first.number + 1, checkpoint(count) if count > 1 else 1)
        if not self.steps and count != self._count:
            self.centre, self._count = self.first, count
            flat, none = Curvature.unknown(len(self.first.gradient)), 0 * self.first.margins
            with one_blas_thread():
                model = LocalModel(self.terrain, self.first, count, flat, none, self._unit, None)
                self._settle(model, flat, self.first)

    @one_blas_thread()
    def take(self, point: Point) -> bool:
        """Refit, move the centre if the point is better, and resize the trust region.

        Returns:
            False if it has passed over the point. It takes in ever fewer of the points in a row
            that are neither its own nor better, since its next model will hold them anyway.
        """
        self.prepare(point.number)
        old, plan, moves = self.outlook.model, self.plan, self.terrain.moves
        length = np.abs(moves(point.u, self.centre.u)).max()
        is_own = np.abs(moves(point.u, plan.u)).max() <= NEAR_PLAN * length or plan.gain == np.inf
        self._strangers = 0 if is_own or point.level < self.centre.level else self._strangers + 1
        if self._strangers > 2 and checkpoint(self._strangers) < self._strangers:
            return False
        model = self._refit(old, old.curvature, point.number + 1)
        centre, curvature = model.estimated(self.centre), old.curvature
        if point.number not in model.rows:  # It has failed, or is wild.
            self.radius, self.setbacks = DESCENT.shrinkage * length / 2, self.setbacks + 1
            level = centre.level
        else:
            start, end = centre, model.estimated(point)
            level, centre = start.level, self._judge(model, start, end, length)
            if plan.gain < np.inf and length > 0:
                curvature = self._learnt(model, start, end, centre)
        gain = abs(level - centre.level) if np.isfinite(level + centre.level) else 0.0
        self.steps.append(Step(self.centre, point, length, plan.gain if is_own else np.nan, gain))
        self._settle(model, curvature, centre)
        is_repeated = np.allclose(moves(self.plan.u, point.u), 0, 0, self.plan.length / 100)
        if is_repeated and not self.terrain.is_noisy:
            # The model has put the point down to noise, or left it out, and has learnt nothing.
            self.radius = self.plan.length / 2 or self.radius
            self.setbacks += self.pace
            self._replan(replace(self.outlook, radius=self.radius))
        return True

    def _refit(
        self, old: LocalModel, curvature: Curvature, count: int, is_alone: bool = False
    ) -> LocalModel:
        settings = curvature, self.outlook.multipliers, self._unit, old, is_alone
        return LocalModel(self.terrain, self.centre, count, *settings)

    def _multipliers(self, point: Point, reach: float) -> Array:
        return point.multipliers(self.terrain.free(point.u, self.radius), reach or self.reach)

    def _settle(self, model: LocalModel, curvature: Curvature, centre: Point) -> None:
        """Model the same evaluations about this centre, in this curvature, and plan a step."""
        self.centre = centre = model.estimated(centre)
        multipliers = self._multipliers(centre, self.reach)
        # Once a step has shown no curvature, only the slope along the constraints is left to go by.
        along = multipliers * (bool(self.steps) and centre.is_feasible)
        slope = np.abs(centre.downhill(along)).max() or np.abs(centre.gradient).max()
        guess = slope / self._unit / self.radius  # At this curvature a step would be as long.
        if isinstance(gp := model.lagrangian, SquaresGP):
            root = gp.hessian_root(self.terrain.moves(centre.u, model.centre.u)[self.terrain.axes])
            curvature = Curvature.of_root(root, _DAMPING * guess) or curvature
        if not curvature.is_known:
            curvature = Curvature.unknown(len(centre.gradient), guess if 0 < guess < np.inf else 1)
        step = self.steps[-1] if self.steps else None
        last = self.terrain.moves(step.end.u, step.start.u) if step else 0 * centre.u
        self.outlook = Outlook(model, centre, multipliers, self.radius, last[self.terrain.axes])
        model = self._refit(model, curvature, model.count)
        self.centre = model.estimated(centre)
        self._replan(replace(self.outlook, model=model, centre=self.centre))
        # A plan that promises nothing, or more than the slope does, has mostly been misled by odd
        # neighbours. The prior alone gives the quasi-Newton step.
        most = centre.gradient @ (centre.u - self.plan.u)[self.terrain.axes]
        if not 0 < self.plan.gain <= most and centre.is_feasible and self.terrain.is_exact(centre):
            model = self._refit(model, curvature, model.count, is_alone=True)
            self._replan(replace(self.outlook, model=model))

    def _replan(self, outlook: Outlook) -> None:
        self.outlook, self.plan = outlook, outlook.plan()

    def _judge(self, model: LocalModel, start: Point, end: Point, length: float) -> Point:
        """Resize the trust region by how a step has kept its promise, and return the new centre.

        The gain is in the ℓ₁ merit function, and under noise it must stand out from its doubt. A
        step that restores feasibility is a full success. One that only explored promised nothing.
        """
        prices = PENALTY * np.abs([self._multipliers(p, length) for p in (start, end)]).max(0)
        gain, doubt = start.merit(prices) - end.merit(prices), model.doubt(end.u)
        promise = self.centre.merit(prices) - self.outlook.model.predicted(end).merit(prices)
        is_better, is_good = gain > doubt, gain > DESCENT.good_share * promise
        is_broken = promise > 0 and gain <= -SHARED.bound_stds * doubt
        if doubt and self._is_plainly_higher(model, end, prices):
            is_better, is_broken = False, promise > 0
        before, after = start.distance(start.margins), start.distance(end.margins)
        if after < DESCENT.restoring * before and not start.is_feasible:
            is_better = is_good = True
        elif after > max(before, DESCENT.straying * length) and not end.is_feasible:
            is_better, is_broken = False, True
        elif before > 0 and not start.is_feasible:
            is_broken = True
        if self.plan.gain < np.inf:
            self._resize(length, is_better, is_good, is_broken)
        centre = end if is_better else start
        if doubt:  # Later points may have shown that the centre was only lucky.
            rows = map(self.terrain.point, model.rows.tolist())
            rival = model.estimated(min(rows, key=lambda p: (not p.is_feasible, p.value)))
            if rival.is_feasible and rival.value + model.doubt(rival.u) < centre.merit(prices):
                return rival
        return centre

    def _is_plainly_higher(self, model: LocalModel, end: Point, prices: Array) -> bool:
        """Whether a noisy step's measurement belies the model, which can take a rise for noise.

        It may have done so before, at the edge of a narrow well. So for a few steps the centre's
        own measurement counts too, against the spread of the other values.
        """
        first, last = (self.terrain.point(p.number).merit(prices) for p in (self.centre, end))
        noise, stds = self._unit * self.outlook.model.lagrangian.noise[0], SHARED.surprising_stds
        if last > self.centre.merit(prices) + stds * noise:
            return True
        if len(model.rows) < DESCENT.recent_steps or self.setbacks >= DESCENT.recent_steps:
            return False
        others = self.terrain.history.table.y[model.rows[1:]]
        return bool(last > first + stds * median_abs_deviation(others, scale="normal"))

    def _resize(self, length: float, is_better: bool, is_good: bool, is_broken: bool) -> None:
        if is_better:
            grown, self.setbacks = (DESCENT.growth if is_good else 1) * length, 0.0
            self.radius = max(grown, DESCENT.shrinkage**self.pace * self.radius)
        elif is_broken:
            self.setbacks += self.pace
            share = DESCENT.shrinkage * length / max(1, self.setbacks) / self.radius
            self.radius *= max(share, 1 / LOCAL.height) ** self.pace
        elif self.terrain.is_noisy and length > DESCENT.restoring * self.radius:
            self.radius /= DESCENT.shrinkage**self.pace  # Longer steps would stand out from noise.

    def _learnt(self, model: LocalModel, start: Point, end: Point, centre: Point) -> Curvature:
        """The curvature, with what this model shows of it."""
        curvature, gp = model.curvature, model.lagrangian
        if isinstance(gp, SquaresGP):  # Its Jacobian shows the curvature.
            return curvature
        if self.terrain.unseen(centre).any():
            return curvature.after_fit(gp, model.whitened(centre.u))
        ends = np.array([model.whitened(start.u), model.whitened(end.u)])
        revision = self._multipliers(centre, self.reach) / self._unit - model.multipliers
        turning = curvature.metric.whitened_slopes(revision @ (end.jacobian - start.jacobian))
        change = np.diff(gp.at(ends)[1][:, 0], axis=0)[0] - turning
        return curvature.after_step(ends[1] - ends[0], change)
