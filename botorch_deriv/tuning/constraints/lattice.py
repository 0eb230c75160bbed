"""Whole numbers under known constraints: listing their points, and keeping a move legal."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.constraints.limits import shortfalls

_MOST_POINTS, _MOST_NUMBERS = 2**16, 2**22  # Of a list.
_ROUNDING = 1e-12  # Relative. A generous allowance, since the constraints themselves decide.
_PATIENCE, _CANDIDATES = 8, 32  # Changes with no progress, and integers compared for each.
_MILP_SECONDS = 10.0


def listed(known: KnownConstraints) -> Array | None:
    """Every feasible point of a finite box, in the user's units, or None if they are too many.

    The parameters are set one at a time. Each takes only the values from which the later ones can
    still meet the linear constraints, so a few points are listed however large their box is.
    """
    box, (A, lower, upper) = known.box, known.linear_part()
    if not box.integer_axes.all():
        return None
    terms = np.sort([A * box.low, A * box.high], axis=0)
    least, most = terms[..., ::-1].cumsum(-1)[..., ::-1] - terms  # Of the later terms' sum.
    rounding = _ROUNDING * np.abs(terms).max(0).sum(-1)
    X, sums = box.low[None], np.zeros((1, len(A)))
    for i, column in enumerate(A.T):
        room = np.stack(
            [lower - rounding - most[:, i] - sums, upper + rounding - least[:, i] - sums]
        )
        ends = np.sort(room[..., column != 0] / column[column != 0], axis=0)
        first = np.ceil(ends[0].max(-1, initial=box.low[i]))
        counts = (np.floor(ends[1].min(-1, initial=box.high[i])) - first + 1).clip(0)
        if counts.sum() > min(_MOST_POINTS, _MOST_NUMBERS / box.num_inputs):
            return None
        parents = np.repeat(np.arange(len(X)), counts.astype(int))
        values = first[parents] + np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
        X, sums = X[parents], sums[parents] + values[:, None] * column
        X[:, i] = values
    return X[known.holds(known.margins_at(X))] if len(X) else X


def linear_solution(known: KnownConstraints) -> Array | None:
    """A point of the cube that meets the linear constraints, or None if there is provably none."""
    box, (A, lower, upper) = known.box, known.linear_part()
    # The solver's tolerances are absolute, so each real spans 1 and each row peaks at 1.
    widths = box.high - box.low
    units = np.where(box.is_whole, np.sign(widths), widths)
    sizes = np.abs(A * units).max(-1)
    sizes, start = np.where(sizes > 0, sizes, 1), A @ box.low
    found = milp(
        np.zeros(box.num_inputs),
        integrality=box.is_whole,
        bounds=Bounds(0, np.where(box.is_whole, widths, 1)),
        constraints=LinearConstraint(
            A * units / sizes[:, None], (lower - start) / sizes, (upper - start) / sizes
        ),
        options={"time_limit": _MILP_SECONDS},
    )
    if found.status == 2:
        return None
    x = box.low if found.x is None else box.low + units * found.x
    return box.to_cube(x.clip(box.low, box.high)[None])[0]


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
    box, X, is_held, todo = known.box, X.copy(), is_held.copy(), np.arange(len(X))
    slopes = _unit_changes(known, X[0]) * rows / known.scales
    least, idle = np.full(len(X), np.inf), np.zeros(len(X), int)
    while len(todo):
        margins = known.margins_at(X[todo])
        is_broken = rows & (known.sides.shortfalls(margins) > known.slack)
        margins = rows * np.nan_to_num(margins / known.scales)
        # Each integer's least-squares step on the broken margins, rounded away from 0.
        steps = np.nan_to_num(-((margins * is_broken) @ slopes.T) / (is_broken @ slopes.T**2))
        steps = np.sign(steps) * np.ceil(np.abs(steps) * (1 - _ROUNDING**0.5))
        steps = steps.clip(box.low - X[todo], box.high - X[todo]) * ~is_held[todo]
        is_open = steps.any(-1)
        todo = todo[is_open]
        # The candidates come in a random order, so that ties favour no integer.
        steps, each = steps[is_open], np.arange(len(todo))
        candidates = ((steps == 0) + rng.random(steps.shape)).argsort(-1)[:, :_CANDIDATES]
        steps = steps[each[:, None], candidates]
        after = margins[is_open, None] + steps[..., None] * slopes[candidates]
        left = shortfalls(after, known.is_equality).sum(-1).round(9)
        best = np.where(steps == 0, np.inf, left).argmin(-1)
        X[todo, candidates[each, best]] += steps[each, best]
        is_held[todo, candidates[each, best]] = True
        idle[todo] = np.where(left[each, best] < least[todo], 0, idle[todo] + 1)
        least[todo] = np.minimum(least[todo], left[each, best])
        todo = todo[idle[todo] < _PATIENCE]
    return X


def _unit_changes(known: KnownConstraints, x: Array) -> Array:
    """`d x m`: what each `Integer` adds to the margins at x by rising 1. It is 0 for the others."""
    box = known.box
    counted = np.flatnonzero(box.is_whole & ~box.is_categorical & (box.low < box.high))
    signs = np.where(x < box.high, 1.0, -1.0)[counted, None]
    margins = known.margins_at(np.vstack([x, x + signs * np.eye(len(x))[counted]]))
    changes = np.zeros((len(x), margins.shape[-1]))
    changes[counted] = np.nan_to_num(signs * (margins[1:] - margins[0]))
    return changes
