"""The answer of a noisy run by a descent's model."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.settings import PROBES, SHARED


class Answer(NamedTuple):
    """A point in the user's units, the mean of an evaluation there, and its standard error."""

    x: Array
    fun: float
    fun_std: float
    descent: Descent | None = None  # The one whose model gave it, if any.

    @property
    def bound(self) -> float:
        """A model that misfits errs by more than it expects, so this is wider than usual."""
        return self.fun + (1 + SHARED.bound_stds) * self.fun_std


@np.errstate(all="ignore")
def descended_answer(descents: Descents) -> Answer | None:
    """Where the lowest feasible descent that has stepped has its lowest upper bound.

    The answer is never evaluated. So it is the centre if there are expensive constraints, or unless
    that point lies amid evaluations that noise cannot tell from the centre.
    """
    stepped = [each for each in descents.all if each.steps and each.centre.is_feasible]
    if not stepped:
        return None
    # A young descent's centre may be lowest only by luck.
    descent = min(stepped, key=lambda each: (_is_young(each), each.centre.value))
    terrain = descents.terrain
    model, centre, table = descent.outlook.model, descent.centre, terrain.history.table
    noise = SHARED.surprising_stds * model.unit * model.lagrangian.noise[0]
    peers = np.vstack([centre.u, table.U[model.rows[table.y[model.rows] <= centre.value + noise]]])
    x, plan = table.X[centre.number], descent.outlook.plan(optimism=-1.0)
    if (
        plan.gain > 0
        and not model.modelled
        and _is_amid(plan.u, table.circles.unrolled(peers, centre.u))
    ):
        x = terrain.region.project(plan.u[None])[0]
    u = terrain.space.to_cube(x[None])[0]
    fun = model.predicted(replace(centre, u=u)).value
    fun_std = math.hypot(model.unit * model.level_stds[0], model.doubt(u))
    return Answer(x, float(fun), fun_std, descent) if np.isfinite(fun + fun_std) else None


@np.errstate(all="ignore")
def is_surely_lower(local: Answer, u: Array, level: float) -> bool:
    """Whether a descent's answer is below a point of the cube whose value is at most this level.

    Among its own points, its model knows differences far better than either model knows a level.
    """
    if (descent := local.descent) is None or _is_young(descent):
        return False
    model, table = descent.outlook.model, descent.terrain.history.table
    # A local model knows nothing of outliers, so a few values must bear its claim out.
    seen = np.sort(table.y[model.rows])[: PROBES.repeats][-1]
    if 0 < level - local.fun < max(local.fun - seen, 2 * (seen - local.fun)):
        return False
    if 2 * local.bound - local.fun < level:
        return True
    lower_bound = model.predicted(replace(descent.centre, u=u)).value
    lower_bound -= SHARED.bound_stds * model.doubt(u)
    return _is_amid(0 * u, table.circles.moves(table.U[model.rows], u)) and lower_bound > local.fun


def _is_young(descent: Descent) -> bool:
    return sum(step.is_own for step in descent.steps) < descent.window


def _is_amid(u: Array, U: Array) -> bool:
    return bool(((U.min(0) <= u) & (u <= U.max(0))).all())
