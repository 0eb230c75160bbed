"""Sharing a run's evaluations between its descents and the global model.

The lowest descent that could still give a new best minimum goes on, once the global model has had
its tries at a better start. While nothing suggests a second basin, the best descent never waits.
With many inputs those tries stay near the best point, so some starts are taken at random instead.
"""

from itertools import takewhile

import numpy as np
import torch

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.descent.points import Point, Step
from botorch_deriv.tuning.descent.step import next_point
from botorch_deriv.tuning.descent.tracking import Descent
from botorch_deriv.tuning.history import History, Table
from botorch_deriv.tuning.space.design import design
from botorch_deriv.tuning.surrogate.failure_region import FailureRegion
from botorch_deriv.tuning.surrogate.outliers import above_gaps

# A descent is expected to gain at most this many times what its last few steps did.
_OPTIMISM = 3.0
# The global model has this many tries, divided by d: with many inputs it seldom beats a descent.
_TRIES = 24
# A descent is only polishing if it expects less than these shares of its value, and of its lead
# over the next. Among several basins, it then takes one evaluation in so many.
_OF_VALUE, _OF_LEAD, _POLISHING_PERIOD = 1e-3, 1e-2, 4
_CRITICAL_DISTANCE = 0.5  # Of the distance between neighbours, if a run's points were random.
_SPARE_STARTS = 32
_WELL_ABOVE = 0.1  # Of the typical value's excess over the best.


@np.errstate(all="ignore")  # Values may be as large as a float can be.
def descent_steps(history: History, n: int) -> Array:
    """Up to n points, each the next of another descent. Half of a batch is left for new starts."""
    space, table = history.space, history.table()
    best = table.y[table.is_feasible & np.isfinite(table.y)].min(initial=np.inf)
    descents = [each for each in history.descents().all if each.status != "merged"]
    if not descents:
        return history.X[:0]
    descents.sort(key=lambda each: each.centre.level)
    polishing = _polishing_steps(descents)
    minima = [each.centre for each in descents if each.status == "converged"]
    minima += [descents[0].centre] if polishing else []
    pending, width = space.to_cube(history.pending), n + len(history.pending)
    region = _failure_region(table)
    X, places = history.X[:0], (width + 1) // 2
    for descent in (each for each in descents if _is_promising(each, best, minima, table)):
        if width == 1 and _has_rivals(descent, descents, table, best, space.region is not None):
            if descent is descents[0] and polishing:
                if len(history) - descent.steps[-1].end.number < _POLISHING_PERIOD:
                    continue
            elif _must_wait(descent, descents, polishing, history):
                return X
        if not any(map(descent.holds, pending)):
            x = space.from_cube(u := next_point(descent, table, space.region)[None])
            if not np.isfinite(x).all() or (x == history.taken).all(-1).any():
                continue
            if region is not None and region.is_risky(torch.from_numpy(u)):
                continue  # The global model is better at following the edge.
            X, pending = np.vstack([X, x]), np.vstack([pending, u])
        if not (places := places - 1) or len(X) == n:
            return X
    return np.vstack([X, _random_starts(history, descents, X, min(places, n - len(X)), region)])


def _tries(history: History) -> int:
    return max(1, round(_TRIES / history.space.num_axes))


def _random_starts(
    history: History, descents: list[Descent], X: Array, places: int, region: FailureRegion | None
) -> Array:
    """Space-filling points for places that no descent wants: one after each round of tries."""
    space, period, taken = history.space, 1 + _tries(history), np.vstack([history.taken, X])
    idle = len(history.taken) - len({s.end.number for each in descents for s in each.steps})
    count = (idle + places) // period - idle // period
    if not count:
        return X[:0]
    starts = design(space, taken, count + _SPARE_STARTS, history.design_seed, may_repeat=False)
    if region is not None:
        starts = starts[~region.is_risky(torch.from_numpy(space.to_cube(starts))).numpy()]
    return starts[:count]


def _failure_region(table: Table) -> FailureRegion | None:
    """Without a model, a suspected outlier is taken for a penalty if it has no slope."""
    has_failed, is_flat = np.isnan(table.y), ~np.nan_to_num(table.slopes).any(-1)
    if (is_flat & ~has_failed).any() and (suspects := above_gaps(table.successes())):
        has_failed[~has_failed] = suspects[0] & is_flat[~has_failed]
    return FailureRegion.of(table.U, has_failed, torch.device("cpu"))


def _expected_gain(descent: Descent) -> float:
    """An optimistic guess, which is infinite until the descent has taken a few steps."""
    recent = descent.gains[-descent.window :]
    return _OPTIMISM * sum(recent) if len(recent) == descent.window else np.inf


def _is_promising(descent: Descent, best: float, minima: list[Point], table: Table) -> bool:
    """False if it has ended, is hopeless, or is bound for a known minimum."""
    centre, axes = descent.centre, descent.axes
    if descent.status != "open" or centre.level - _expected_gain(descent) > best:
        return False
    if not descent.steps and _has_better_neighbour(descent, table):
        return False
    # A minimum in reach is taken for the destination if it is where a convex function's could be.
    return not any(
        known.value <= centre.level
        and centre.value - known.value <= centre.gradient[axes] @ (centre.u - known.u)[axes]
        for known in minima
        if known is not centre and descent.holds(known.u)
    )


def _has_better_neighbour(descent: Descent, table: Table) -> bool:
    """Whether a lower point is so near as to share its basin, as in multi-level single linkage."""
    order, d = table.ranking(), descent.axes.sum()
    offsets = table.U[order[: (order == descent.centre.number).argmax()]] - descent.centre.u
    distances = np.linalg.norm(offsets[~offsets[:, ~descent.axes].any(-1)], axis=-1)
    return bool((distances < _CRITICAL_DISTANCE * (d / 6) ** 0.5 / len(table.y) ** (1 / d)).any())


def _polishing_steps(descents: list[Descent]) -> list[Step]:
    """The lowest descent's last steps, if they are too small to matter beside other basins."""
    best, *others = descents
    lead = others[0].centre.level - best.centre.level if others else np.inf
    least = min(_OF_VALUE * abs(best.centre.value), _OF_LEAD * lead)
    steps = list(takewhile(lambda step: step.tolerance < least, reversed(best.steps)))
    return steps if len(steps) >= best.window and best.centre.is_feasible else []


def _must_wait(
    descent: Descent, descents: list[Descent], polishing: list[Step], history: History
) -> bool:
    """Whether the global model is owed tries, since this descent began or another took its turn.

    A try that has fallen within this descent counts half, since the model may be descending too.
    """
    own = {step.end.number for step in descent.steps}
    polished = {step.end.number for step in polishing}
    turns = {step.end.number for each in descents for step in each.steps[1:]} - own - polished
    since = max(descent.first.number, *turns, 0)
    others = set(range(since + 1, len(history))) - own - polished
    return len(others) + len(own) / 2 < _tries(history)


def _has_rivals(descent, descents, table, best, is_restricted):
    if is_restricted or table.margins.size:
        return not descent.axes.all() or any(each.status != "open" for each in descents)
    return descent.centre.value > best or _has_other_basins(descent, table)


def _has_other_basins(descent: Descent, table: Table) -> bool:
    """Whether it holds an input fixed, or the slope at a point well above it leads elsewhere."""
    if not descent.axes.all():
        return True
    centre = descent.centre
    is_high = table.y - centre.value > _WELL_ABOVE * (table.typical - centre.value)
    outward = (table.slopes * (table.U - centre.u)).sum(-1)
    return bool((is_high & (outward < 0)).any())
