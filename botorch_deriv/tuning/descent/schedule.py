"""Sharing a run's evaluations between its descents and the global model.

The lowest descent that could still give a new best minimum goes on, once the global model has had
its tries at a better start. While nothing suggests a second basin, the best descent never waits.
With many inputs those tries stay near the best point, so some starts are taken at random instead.
"""

import numpy as np
import torch

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.descent import prospects
from botorch_deriv.tuning.descent.step import next_point
from botorch_deriv.tuning.descent.tracking import Descent
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.space.design import design, design_size
from botorch_deriv.tuning.surrogate.failure_region import FailureRegion
from botorch_deriv.tuning.surrogate.outliers import above_gaps
from botorch_deriv.tuning.table import Table

# The global model has this many tries, divided by d: with many inputs it seldom beats a descent.
_TRIES = 18
_SPARE_STARTS = 32
_AT_CENTRE = 1e-4  # In the unit cube.


@np.errstate(all="ignore")  # Values may be as large as a float can be.
def descent_steps(history: History, n: int) -> Array:
    """Up to n points, each the next of another descent. Half of a batch is left for new starts."""
    space, table = history.space, history.table()
    descents = [each for each in history.descents().all if each.status != "merged"]
    if not descents:
        return history.X[:0]
    descents.sort(key=lambda each: each.centre.level)
    best = table.y[table.is_feasible & np.isfinite(table.y)].min(initial=np.inf)
    minima = [each.centre for each in descents if each.status == "converged"]
    pending, width = space.to_cube(history.pending), n + len(history.pending)
    region, order = _failure_region(table), table.ranking()
    X, places = history.X[:0], (width + 1) // 2
    for descent in (d for d in descents if prospects.is_promising(d, best, minima, table, order)):
        may_wait = width == 1 and (descent is not descents[0] or _has_rivals(descent, best, table))
        if may_wait and _must_wait(descent, descents, history):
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


def away_from_descents(history: History, X: Array) -> Array:
    """The global model's tries, with a space-filling point for any at a descent's centre.

    The model cannot resolve such short moves, and the descent can.
    """
    space, U = history.space, history.space.to_cube(X)
    is_idle = np.zeros(len(X), bool)
    for descent in history.descents().all:
        is_whole = (descent.axes | space.integer_axes).all() and descent.centre.is_feasible
        if descent.status in ("open", "converged") and is_whole:
            is_idle |= np.abs(U - descent.centre.u).max(-1) < _AT_CENTRE
    if is_idle.any():
        X, taken = X.copy(), np.vstack([history.taken, X])
        X[is_idle] = design(space, taken, int(is_idle.sum()), history.design_seed, may_repeat=True)
    return X


def _has_rivals(lowest: Descent, best: float, table: Table) -> bool:
    """Whether anything suggests that the lowest descent should leave some turns to others."""
    centre = lowest.centre
    if centre.value > best or not lowest.axes.all():
        return True
    # Slopes need not lead to a minimum that constraints hold in place.
    return not len(centre.margins) and prospects.sees_other_basins(lowest, table)


def _tries(history: History) -> int:
    return max(1, round(_TRIES / history.space.num_axes))


def _must_wait(descent: Descent, descents: list[Descent], history: History) -> bool:
    """Whether the global model is owed tries, since the design ended or another descent stepped.

    A try that beats the descents renews them. A try that has fallen within this descent counts
    half, since the model may be descending too.
    """
    own = {step.end.number for step in descent.steps}
    turns = {step.end.number for each in descents for step in each.steps[1:]} - own
    since = max(turns, default=design_size(history.space.num_axes, True) - 1)
    if turns and descent is descents[0]:
        since = max(since, descent.first.number)
    others = set(range(since + 1, len(history))) - own
    return len(others) + len(own) / 2 < _tries(history)


def _random_starts(
    history: History, descents: list[Descent], X: Array, places: int, region: FailureRegion | None
) -> Array:
    """Space-filling points for places that no descent wants: one after each round of tries."""
    space, period, taken = history.space, 1 + _tries(history), np.vstack([history.taken, X])
    idle = len(history.taken) - len({s.end.number for each in descents for s in each.steps})
    if not (count := (idle + places) // period - idle // period):
        return X[:0]
    starts = design(space, taken, count + _SPARE_STARTS, history.design_seed, may_repeat=False)
    if region is not None and len(starts):
        starts = starts[~region.is_risky(torch.from_numpy(space.to_cube(starts))).numpy()]
    return starts[:count]


def _failure_region(table: Table) -> FailureRegion | None:
    """Without a model, a suspected outlier is taken for a penalty if it has no slope."""
    has_failed, is_flat = np.isnan(table.y), np.count_nonzero(np.nan_to_num(table.slopes), 1) == 0
    if (is_flat & ~has_failed).any() and (suspects := above_gaps(table.successes())):
        has_failed[~has_failed] = suspects[0] & is_flat[~has_failed]
    return FailureRegion.of(table.U, has_failed, torch.device("cpu"))
