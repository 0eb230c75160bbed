"""The default rule: qEI finds basins, which local descents take to their bottoms.

With noise, EI keeps sampling the minimum that it has found, though that may be a poor one. Values
at its very bottom say little about where the bottom is. So once noise hides any further
improvement, every second point explores, and the others locate the minimum by d-KG.
"""

import numpy as np
from torch import Tensor

from botorch_deriv.acquisition.kg.observed_partials import observed_partials
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.models.posterior.future_noise import future_noise
from botorch_deriv.numerics.device import on_host
from botorch_deriv.optim.batches.exploration import Explorer
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.criteria.knowledge_gradient import KnowledgeGradientRule
from botorch_deriv.tuning.proposers.criteria.qei import QEIRule
from botorch_deriv.tuning.settings import SHARED
from botorch_deriv.tuning.surrogate.predictions import is_smooth, moments_at
from botorch_deriv.tuning.surrogate.surrogate import Surrogate

_MAX_ROWS = 1024  # A batch that would add more to the model is planned on its values alone.


class AutoRule(QEIRule):
    has_descents = True

    def choose(self, history: History, surrogate: Surrogate, n: int) -> Array:
        model, space = surrogate.model, history.space
        # d-KG and pure exploration ignore constraints, so a constrained run uses qEI.
        if not history.is_noisy or history.is_constrained:
            return super().choose(history, surrogate, n)
        X = super().choose(history, surrogate, 1)
        _, std, noise = moments_at(model, surrogate.tensor(space.to_cube(X)))
        if (std >= noise).all():  # An evaluation at EI's next point would still be informative.
            return X if n == 1 else super().choose(history, surrogate, n)
        exploring = (n + len(history.taken) % 2) // 2
        refiner = KnowledgeGradientRule() if is_smooth(model) else QEIRule()
        X = refiner.choose(history, surrogate, n - exploring)
        chosen = surrogate.tensor(space.to_cube(np.vstack([history.pending, X])))
        U = exploring_points(surrogate, history.known_partials, chosen, exploring)
        return np.vstack([X, space.from_cube(on_host(U))])


def exploring_points(
    surrogate: Surrogate, partials: list[int], chosen: Tensor, count: int
) -> Tensor:
    """`count x d` points of highest variance given `chosen`, among possible minimisers."""
    model, cube = surrogate.model, surrogate.tensor(np.outer([0, 1], np.ones(chosen.shape[-1])))
    fits = (len(chosen) + count) * (1 + len(partials)) <= _MAX_ROWS
    posterior = cached_posterior(model)
    directions = observed_partials(partials if fits else [], cube)
    noise, stds = future_noise(model, posterior, None), SHARED.bound_stds
    barrier = None if surrogate.failures is None else surrogate.failures.log_barrier
    explorer = Explorer(model, posterior, cube, -1, stds, directions, noise, barrier)
    return explorer.after(chosen, count)
