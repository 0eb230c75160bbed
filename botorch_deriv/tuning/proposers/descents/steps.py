"""The descents' proposers."""

from dataclasses import dataclass

import numpy as np
import torch

from botorch_deriv.tuning.arrays import Array, count_among
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.descents.descent import NEAR_PLAN, Descent
from botorch_deriv.tuning.settings import SHARED


@dataclass
class NextStep(Proposer):
    """One descent's next point, beside any of its own that are pending.

    Attributes:
        is_global: Whether there is a global model, which is better at following the edge of where
            evaluations fail.
    """

    descent: Descent
    is_global: bool

    @np.errstate(all="ignore")  # Values may be as large as a float can be.
    def propose(self, turn: Turn, n: int) -> Array:
        history, descent = turn.history, self.descent
        pending, plan = pending_near(descent, history), descent.plan
        if len(pending):
            plan = descent.outlook.plan(pending, SHARED.bound_stds)
        # Nearer to another than this, it would show nothing new. A global run has more to do.
        least = max(NEAR_PLAN * plan.length * bool(len(pending)), SHARED.near * self.is_global)
        moves = descent.terrain.moves(history.space.to_cube(history.pending), plan.u)
        if (np.abs(moves).max(-1) < least).any():
            return history.pending[:0]
        U = plan.u[None]
        X = history.region.project(U)
        if self.is_global and turn.failures and turn.failures.is_risky(torch.from_numpy(U)):
            return X[:0]
        return (
            X[:0]
            if count_among(X[0], history.pending if history.is_noisy else history.taken)
            else X
        )


@dataclass
class Neighbours(Proposer):
    """The points that differ from a descent's centre by a step in an integer or a category."""

    descent: Descent

    def propose(self, turn: Turn, n: int) -> Array:
        return untried_neighbours(self.descent, turn.history)[:n]


def pending_near(descent: Descent, history: History) -> Array:
    """The pending points in its trust region, in the cube."""
    U = history.space.to_cube(history.pending)
    return U[[*map(descent.holds, U)]]


def untried_neighbours(descent: Descent, history: History) -> Array:
    space, x = history.space, history.table.X[descent.centre.number]
    if not space.integer_axes.any():
        return history.pending[:0]
    X = history.region.neighbours(x[None], history.design_seed)
    X = X[(space.gaps(X, x) <= space.max_step).all(-1)]
    return X[[not count_among(each, history.taken) for each in X]]
