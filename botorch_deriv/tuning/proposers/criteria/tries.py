"""The global model's tries at a better basin, and what it expects of them."""

from dataclasses import dataclass

import numpy as np
import torch

from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.criteria.improvement import single_improvement
from botorch_deriv.tuning.settings import DESCENT, SEARCH, SHARED


@dataclass
class Tries(Proposer):
    """A rule's points, less any that promise next to nothing, or are at a pending point.

    Those only repeat what a descent does better, and a fresh start for another is worth more.
    Descents leave failures' edges, integers and categories to the global model, however.
    """

    rule: Proposer

    def propose(self, turn: Turn, n: int) -> Array:
        history, X = turn.history, self.rule.propose(turn, n)
        is_left = turn.surrogate.failures or history.space.integer_axes.any()
        if is_left or not (len(X) and history.known_partials and turn.surrogate.is_eligible.any()):
            return X
        U, pending = map(history.space.to_cube, (X, history.pending))
        moves = history.space.circles.moves(U[:, None], pending)
        is_apart = (np.abs(moves).max(-1) >= SHARED.near).all(-1)
        return X[
            is_apart & (_improvements(turn, X, False) > SHARED.same_point * history.table.spread)
        ]


def global_gain(turn: Turn) -> float:
    """The largest expected improvement at points far and near, in the user's units."""
    if not turn.surrogate.is_eligible.any():
        return 0.0
    history = turn.history
    best, axes = turn.surrogate.best_points(1)[0], history.region.active_axes
    near = TrustRegion(history.region, best, DESCENT.first_radius[0], axes)
    samples = (
        each.sample(SEARCH.candidates // 2, history.design_seed) for each in (history.region, near)
    )
    X = np.vstack([*samples])
    return float(_improvements(turn, X, True).max())


@torch.no_grad()
def _improvements(turn: Turn, X: Array, is_weighted: bool) -> Array:
    """Each point's, times the probability that it is feasible if they are weighted."""
    surrogate = turn.surrogate
    U = surrogate.tensor(turn.history.space.to_cube(X))
    criterion, stretch = single_improvement(surrogate)
    logs = on_host(criterion(U[:, None]))
    logs = logs + surrogate.log_feasibility(U) if is_weighted else logs
    return np.exp(logs) / stretch
