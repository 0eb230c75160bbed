"""The least that must be kept of a run, to model it once it is over."""

from typing import Any, TypedDict

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.run.journal.description import Description

_ATTRIBUTE = "_notes"


class Notes(TypedDict):
    """A run's successes in the user's units. They hold none of our classes, which may move.

    Attributes:
        space: The parameters, as a journal describes them.
        outputs: The merits, their partials, and the noise in each. None stands for all NaN.
        x: The answer, or NaN if there is none yet.
    """

    space: Any
    X: Array
    outputs: list[Any]
    is_feasible: Mask
    x: Array
    is_noisy: bool
    is_local: bool
    is_fit: bool


@np.errstate(all="ignore")
def notes_of(history: History, is_local: bool, x: Array | None = None) -> Notes:
    space, table = history.space, history.table.successes()
    rates = space.jacobians_to_cube(table.X, np.ones((len(table), 1, space.num_inputs)))[:, 0]
    partials, stds = np.full((2, *table.X.shape), np.nan)
    partials[:, space.owners], stds[:, space.owners] = (table.slopes, table.slope_stds) / rates
    parts = table.y, partials, table.y_std, np.abs(stds)
    return Notes(
        space=Description(space, table.goal).described_space,
        X=table.X,
        outputs=[None if np.isnan(part).all() else part.copy() for part in parts],
        is_feasible=table.is_feasible,
        x=space.low * np.nan if x is None else x.copy(),
        is_noisy=bool(history.is_noisy),
        is_local=is_local,
        is_fit=table.goal.has_residuals,
    )


def attach(result: OptimizeResult, notes: Notes) -> None:
    """Keep them with a result. They are not among its keys, so are pickled but never printed."""
    vars(result)[_ATTRIBUTE] = notes


def attached(result: OptimizeResult) -> Notes | None:
    return vars(result).get(_ATTRIBUTE)
