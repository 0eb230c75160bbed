"""Why a descent ends."""

from dataclasses import astuple, dataclass
from enum import Enum
from numbers import Real

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.plan import Plan
from botorch_deriv.tuning.proposers.descents.points import ROUNDING
from botorch_deriv.tuning.settings import DESCENT, PROBES, SHARED

_SHORTEST, _FARTHEST = 1e-13, 1e10  # In the cube. A shorter step is lost in rounding.
_DEEPEST = 1e50  # A fall of this many first slopes has no bottom.


class Ending(Enum):
    """Each with what a result's message says of an answer that a descent has left so."""

    STATIONARY = "x has converged: no feasible direction leads down."
    FLAT = "x has converged, or is on a plateau: the gradient is 0."
    GTOL = "x has converged: the projected gradient is within gtol."
    FTOL = "x has converged: a further step would gain less than ftol."
    PRECISE = "x has converged: a further step would gain next to nothing."
    NOISE = "x has converged as far as the noise allows."
    STALLED = (
        "x has not converged: steps no longer lower fun as they should. Check the gradient and "
        "any failures, loosen gtol or ftol, or pass noisy=True if there is noise."
    )
    STRANDED = "x has not converged: no step comes nearer to feasibility. Try another x0."
    DIVERGED = "x has diverged: fun falls without end. Check its sign, or give finite bounds."
    MERGED = "x is not known to have converged, as its descent ran into another."
    UNFINISHED = "x is not known to have converged."

    @property
    def has_converged(self) -> bool:
        return self.name in ("STATIONARY", "FLAT", "GTOL", "FTOL", "PRECISE", "NOISE")


@dataclass(frozen=True)
class Tolerances:
    """The user's `gtol` and `ftol`, checked. With neither, a descent goes to full precision."""

    gtol: float | None = None
    ftol: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise ValueError(f"{name} is {value!r:.80}. Pass a number of at least 0, or None.")


class Review:
    """Judges one descent after each of its steps.

    Attributes:
        ending: None while it goes on.
    """

    def __init__(self, descent: Descent, tolerances: Tolerances) -> None:
        self.descent, self.tolerances, self._idle, self._hope = descent, tolerances, 0, np.inf
        self._stds: list[float] = []
        self.ending: Ending | None = self._at_rest()

    def after_step(self) -> None:
        descent = self.descent
        if self._is_met(descent.plan) and descent.terrain.unseen(descent.centre).any():
            # Before it ends on estimated slopes, it tries wherever they could well be wrong.
            descent.plan = descent.outlook.plan(optimism=SHARED.bound_stds)
        met, plan = self._is_met(descent.plan), descent.plan
        self._idle = self._idle + 1 if met else 0
        self._hope = max(self._hope, plan.gain) if plan.is_confined else plan.gain
        # One model may be wrong, so its verdict stands only if the next agrees.
        is_sure = self._idle > 1 or plan.length <= _SHORTEST
        self.ending = self._at_rest() or (met if is_sure else None) or self._trouble()

    def _at_rest(self) -> Ending | None:
        """Whether exact gradients show that the centre meets the first-order conditions."""
        terrain, centre, gtol = self.descent.terrain, self.descent.centre, self.tolerances.gtol
        if not terrain.axes.any():
            return Ending.STATIONARY if centre.is_feasible else Ending.STRANDED
        if not (self._is_exact and centre.is_feasible):
            return None
        if not centre.gradient.any():
            return Ending.FLAT
        free = terrain.free(centre.u, self.descent.radius)
        multipliers = centre.multipliers(free, self.descent.reach)
        slopes, slack = np.abs(centre.downhill(multipliers)) * free, centre.margins * multipliers
        if slopes.sum() * self.descent.radius + np.abs(slack).sum() <= ROUNDING * abs(centre.value):
            return Ending.STATIONARY
        # A margin that is not quite met must account for no more than gtol would over a short step.
        owed = np.abs(slack).sum() / SHARED.near
        if gtol is not None and (np.maximum(slopes, owed) <= gtol * self._sides).all():
            return Ending.GTOL
        return None

    def _is_met(self, plan: Plan) -> Ending | None:
        """The tolerance, if any, that is above what the model hopes to gain."""
        centre, steps = self.descent.centre, self.descent.steps
        gtol, ftol = astuple(self.tolerances)
        if not centre.is_feasible or plan.is_confined or self._is_still_steep():
            return None
        if ftol is not None and plan.gain <= ftol:
            return Ending.FTOL
        if gtol is not None and not self._is_exact:
            move = np.abs(plan.u - centre.u)[self.descent.terrain.axes] @ self._sides
            if plan.gain <= gtol * move:
                return Ending.GTOL
        # The earlier half of the steps may have come down from a far greater height.
        later = sum(step.gain for step in steps[len(steps) // 2 :])
        least = DESCENT.least_gain * later * (gtol is None and ftol is None)
        is_spent = plan.gain <= max(least, ROUNDING * abs(centre.value)) or plan.length <= _SHORTEST
        return Ending.PRECISE if is_spent else None

    def _is_still_steep(self) -> bool:
        """Whether exact gradients belie a model that hopes for nothing, as after a blow-up."""
        descent, centre = self.descent, self.descent.centre
        if not self._is_exact or descent.plan.length > _SHORTEST:
            return False
        slope = np.abs(centre.downhill(descent.outlook.multipliers) * descent.outlook.free).max()
        gains = sum(step.gain for step in descent.steps)
        # One that began at a minimum of 0 has only its last step's rise to judge the slope by.
        size = np.fmax(abs(centre.value), abs(descent.steps[-1].end.value))
        return slope * descent.reach > max(SHARED.near * gains, PROBES.rounding * size)

    def _trouble(self) -> Ending | None:
        """Why it cannot go on, if it cannot."""
        descent, centre, steps = self.descent, self.descent.centre, self.descent.steps
        fall = (descent.first.value - centre.value) / descent.outlook.model.unit
        is_open = not descent.terrain.space.is_bounded
        if is_open and (np.abs(centre.u).max() > _FARTHEST or fall > _DEEPEST):
            return Ending.DIVERGED
        is_stuck = min(descent.radius, descent.plan.length) <= _SHORTEST
        if not centre.is_feasible:
            return Ending.STRANDED if is_stuck or self._is_stranded() else None
        if not descent.terrain.is_noisy:
            # fun may be no more precise than single precision is.
            is_rounding = self._hope <= PROBES.rounding * abs(centre.value)
            if is_rounding and (is_stuck or descent.setbacks >= DESCENT.recent_steps):
                return Ending.PRECISE
            if is_stuck and self._is_unresolved():
                return Ending.PRECISE
        else:
            # If a whole model's points have gained nothing, more would only push out as good ones.
            model, held = descent.outlook.model, descent.terrain.capacity(centre)
            self._stds.append(model.unit * model.level_stds[0])
            gain = sum(step.gain for step in steps[-held:])
            if len(self._stds) > held and gain < min(self._stds[-held:]):
                return Ending.NOISE
        return Ending.STALLED if is_stuck else None

    def _is_unresolved(self) -> bool:
        """Whether it hopes for less than its shortest steps changed fun by, which was tiny.

        Where terms cancel, as in 1 − cos x near 0, the value's own size says nothing of rounding.
        """
        steps = self.descent.steps
        changes = [each for step in steps if (each := abs(step.end.value - step.start.value)) > 0]
        grain = min(changes[-DESCENT.recent_steps :], default=0)
        return self._hope <= grain <= PROBES.rounding * max(changes, default=0)

    def _is_stranded(self) -> bool:
        """Whether feasibility is farther than its last steps have gone, and has come no nearer."""
        descent, centre = self.descent, self.descent.centre
        steps = [step for step in descent.steps if step.hope < np.inf][-2 * descent.window :]
        if len(steps) < 2 * descent.window:
            return False
        now, before = centre.distance(centre.margins), centre.distance(steps[0].start.margins)
        return now > max(DESCENT.restoring * before, sum(step.length for step in steps))

    @property
    def _is_exact(self) -> bool:
        return self.descent.terrain.is_exact(self.descent.centre)

    @property
    def _sides(self) -> Array:
        """What a unit move along each of its axes is in the user's units."""
        space = self.descent.terrain.space
        x = space.from_cube(self.descent.centre.u[None])[0]
        return space.sides(x)[self.descent.terrain.axes]
