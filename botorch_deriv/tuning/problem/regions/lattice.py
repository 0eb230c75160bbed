"""Whole numbers under known constraints: listing their points, and keeping a move legal."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.limits import shortfalls
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.settings import REGION

_MOST_POINTS, _MOST_NUMBERS = 2**16, 2**22  # The size limits of a list of points.
_ROUNDING = 1e-12  # This relative allowance may be generous, since each point is checked after.
_MILP_SECONDS = 10.0


def listed(known: KnownConstraints) -> Array | None:
    """Every feasible point of a finite box, in the user's units, or None if they are too many.

    The parameters are set one at a time. Each takes only the values from which the later ones can
    still meet the linear constraints, so a few points are listed however large their box is.
    """
    space, (A, lower, upper) = known.space, known.linear_part()
    if not space.integer_axes.all():
        return None
    # The sums are over counts of steps, which leaves a constant to take from the limits.
    grid, order = space.grid, space.conditions.order
    low, high = grid.counts(space.low), grid.counts(space.high)
    constants = A * (space.low - low * grid.steps)
    A, lower, upper = A * grid.steps, lower - constants.sum(-1), upper - constants.sum(-1)
    terms = np.sort([A * low, A * high], axis=0)[..., order]
    # These are the least and the most that the later terms can add to each sum.
    least, most = terms[..., ::-1].cumsum(-1)[..., ::-1] - terms
    rounding = _ROUNDING * (np.abs(terms).max(0) + np.abs(constants)).sum(-1)
    K, sums = low[None], np.zeros((1, len(A)))
    for i, column, lowest, highest in zip(order, A.T[order], least.T, most.T, strict=True):
        room = np.stack([lower - rounding - highest - sums, upper + rounding - lowest - sums])
        ends = np.sort(room[..., column != 0] / column[column != 0], axis=0)
        first = np.ceil(ends[0].max(-1, initial=low[i]))
        counts = (np.floor(ends[1].min(-1, initial=high[i])) - first + 1).clip(0)
        if space.conditions.is_child[i]:
            counts[~space.conditions.active(grid.at(K))[:, i]] = 1
        if counts.sum() > min(_MOST_POINTS, _MOST_NUMBERS / space.num_inputs):
            return None
        parents = np.repeat(np.arange(len(K)), counts.astype(int))
        values = first[parents] + np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
        K, sums = K[parents], sums[parents] + values[:, None] * column
        K[:, i] = values
    X = space.settled(grid.at(K))
    return X[known.holds(known.margins_at(X))]


def linear_solution(known: KnownConstraints) -> Array | None:
    """A point of the cube that meets the linear constraints, or None if there is provably none."""
    space, (A, lower, upper) = known.space, known.linear_part()
    # The solver's tolerances are absolute, so each real spans 1 and each row peaks at 1.
    low, high = space.unsettled(np.outer([0.0, 1.0], np.ones(space.num_axes)))
    low = np.where(space.is_periodic, space.low, low)
    units = np.where(space.is_whole, space.grid.steps * (space.low < space.high), high - low)
    sizes = np.abs(A * units).max(-1)
    sizes, start = np.where(sizes > 0, sizes, 1), A @ low
    ends = (np.array([space.low, space.high]) - low) / np.where(units > 0, units, 1)
    ends = np.where(space.is_whole, ends.round(), ends)
    found = milp(
        np.zeros(space.num_inputs),
        integrality=space.is_whole,
        bounds=Bounds(*ends),
        constraints=LinearConstraint(
            A * units / sizes[:, None], (lower - start) / sizes, (upper - start) / sizes
        ),
        options={"time_limit": _MILP_SECONDS},
    )
    if found.status == 2:
        return None
    x = low if found.x is None else low + units * found.x
    return space.to_cube(x.clip(space.low, space.high)[None])[0]


@np.errstate(divide="ignore", invalid="ignore")
def rebalanced(
    known: KnownConstraints, X: Array, is_held: Mask, rows: Mask, rng: np.random.Generator
) -> Array:
    """The points after greedy changes of their integers, towards meeting these m margins.

    An integer changes once at most, and a change need not help at once. So a chain of them can
    close, as when two items trade places in an assignment. A point may end infeasible.

    Args:
        X: `n x d` points in the user's units, whose entries in `is_held` stay as they are.
    """
    space, X, is_held, todo = known.space, X.copy(), is_held.copy(), np.arange(len(X))
    slopes = _unit_changes(known, X[0]) * rows / known.scales
    grid, axes = space.grid, np.arange(space.num_inputs)
    low, high = grid.counts(space.low), grid.counts(space.high)
    least, idle = np.full(len(X), np.inf), np.zeros(len(X), int)
    while len(todo):
        margins = known.margins_at(X[todo])
        is_broken = rows & (known.sides.shortfalls(margins) > known.slack)
        margins = rows * np.nan_to_num(margins / known.scales)
        # Each integer's least-squares step on the broken margins, rounded away from 0.
        steps = np.nan_to_num(-((margins * is_broken) @ slopes.T) / (is_broken @ slopes.T**2))
        steps = np.sign(steps) * np.ceil(np.abs(steps) * (1 - _ROUNDING**0.5))
        counts = grid.counts(X[todo])
        steps = steps.clip(low - counts, high - counts) * ~is_held[todo]
        is_open = steps.any(-1)
        todo = todo[is_open]
        # The candidates come in a random order, so that ties favour no integer.
        steps, each = steps[is_open], np.arange(len(todo))
        candidates = ((steps == 0) + rng.random(steps.shape)).argsort(-1)[:, : REGION.shortlist]
        steps = steps[each[:, None], candidates]
        after = margins[is_open, None] + steps[..., None] * slopes[candidates]
        left = shortfalls(after, known.is_equality).sum(-1).round(9)
        best = np.where(steps == 0, np.inf, left).argmin(-1)
        is_chosen = candidates[each, best, None] == axes
        X[todo] = grid.moved(X[todo], is_chosen * steps[each, best, None])
        is_held[todo, candidates[each, best]] = True
        idle[todo] = np.where(left[each, best] < least[todo], 0, idle[todo] + 1)
        least[todo] = np.minimum(least[todo], left[each, best])
        todo = todo[idle[todo] < REGION.patience]
    return X


def _unit_changes(known: KnownConstraints, x: Array) -> Array:
    """`d x m`: what each integer adds to the margins at x by a step up. It is 0 for the others."""
    space = known.space
    counted = np.flatnonzero(space.is_whole & ~space.is_categorical & (space.low < space.high))
    signs = np.where(x < space.high, 1.0, -1.0)[counted, None]
    margins = known.margins_at(np.vstack([x, space.grid.moved(x, signs * np.eye(len(x))[counted])]))
    changes = np.zeros((len(x), margins.shape[-1]))
    changes[counted] = np.nan_to_num(signs * (margins[1:] - margins[0]))
    return changes
