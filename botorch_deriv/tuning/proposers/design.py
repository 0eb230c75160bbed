"""Points that fill the region, for before there is a model."""

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.search.legal import fresh_points
from botorch_deriv.tuning.settings import DESCENT, SCHEDULE, SHARED


def design_size(unseen: int) -> int:
    """How many space-filling points come before a model, if so many axes have no exact partial."""
    return int(np.clip(unseen + 2, SCHEDULE.least_design, SHARED.first_values))


class Design(Proposer):
    """The next points of the run's sequence."""

    def propose(self, turn: Turn, n: int) -> Array:
        history, space = turn.history, turn.history.space
        X, i = fresh_points(history, n), SCHEDULE.least_design - 1 - len(history.taken)
        # So few points would all be near the faces, and the middle is nearer to the minimum.
        if 0 <= i < len(X):
            U = space.to_cube(X[i, None])
            inward = space.from_cube(np.where(space.integer_axes, U, 0.25 + U / 2))
            X[i] = inward[0] if history.region.contains(inward)[0] else X[i]
        return X


class DesignNearStart(Proposer):
    """Points within a first step of the first, for a local run that has no result to descend from.

    With no first point, they are near the middle of the box.
    """

    def propose(self, turn: Turn, n: int) -> Array:
        history, space = turn.history, turn.history.space
        middle = history.region.project(np.full((1, space.num_axes), 0.5))
        taken = history.taken[history.region.judged(history.taken)[1]]
        centre = space.to_cube(np.vstack([taken, middle]))[0]
        near = TrustRegion(history.region, centre, DESCENT.first_radius[1], np.isfinite(centre))
        X = near.sample(n, history.design_seed + len(history.taken))
        return np.vstack([middle[len(taken) :], X])[:n]
