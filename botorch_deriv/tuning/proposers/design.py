"""Points that fill the region, for before there is a model."""

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.search.legal import fresh_points
from botorch_deriv.tuning.settings import SCHEDULE


def design_size(d: int, has_exact_gradients: bool) -> int:
    """How many space-filling points come before a model is used."""
    return SCHEDULE.gradient_design if has_exact_gradients else min(d + 2, SCHEDULE.largest_design)


class Design(Proposer):
    """The next points of the run's sequence."""

    def propose(self, turn: Turn, n: int) -> Array:
        history, space = turn.history, turn.history.space
        X, is_last = fresh_points(history, n), len(history.taken) == SCHEDULE.gradient_design - 1
        # So few points would all be near the faces, and the middle is nearer to the minimum.
        if is_last and history.known_partials and not history.is_noisy:
            U = space.to_cube(X[:1])
            inward = space.from_cube(np.where(space.integer_axes, U, 0.25 + U / 2))
            X[:1] = np.where(history.region.contains(inward)[:, None], inward, X[:1])
        return X
