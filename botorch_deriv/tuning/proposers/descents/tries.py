"""The global model's tries at a better start than the descents have."""

from dataclasses import dataclass

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.settings import SHARED


@dataclass
class Tries(Proposer):
    """A rule's points, less any at a descent's centre, which only the descent can improve on."""

    rule: Proposer
    descents: Descents

    def propose(self, turn: Turn, n: int) -> Array:
        X, space = self.rule.propose(turn, n), turn.history.space
        # Descents leave the edge of where evaluations fail to the global model.
        for descent in () if turn.surrogate.failures else self.descents.updated().all:
            is_whole = (descent.axes | space.integer_axes).all() and descent.centre.is_feasible
            if descent.status in ("open", "converged") and is_whole:
                X = X[np.abs(space.to_cube(X) - descent.centre.u).max(-1) >= SHARED.same_point]
        return X
