"""The default rule: qEI finds basins, and local descents take exact gradients to their bottoms.

With noise there are no descents, and EI keeps sampling the minimum that it has found, though that
may be a poor one. Values at its very bottom say little about where the bottom is. So once noise
hides any further improvement, every second point explores, and the others locate it by d-KG.
"""

import numpy as np
from torch import Tensor

from botorch_deriv.acquisition.kg.observed_partials import observed_partials
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.models.posterior.future_noise import future_noise
from botorch_deriv.optim.batches.exploration import Explorer
from botorch_deriv.optim.suggest import suggest
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.descent.schedule import away_from_descents, descent_steps
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.rules.base import Proposal, Rule
from botorch_deriv.tuning.rules.improvement import expected_improvement
from botorch_deriv.tuning.rules.joint import guide
from botorch_deriv.tuning.rules.knowledge_gradient import KnowledgeGradientRule
from botorch_deriv.tuning.rules.legal_points import made_legal
from botorch_deriv.tuning.rules.qei import QEIRule
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.predictions import in_cube, is_smooth, moments_at

_BOUND_STDS = 2.0  # The half-width of a confidence interval, in standard deviations.
_MAX_ROWS = 1024  # A batch that would add more to the model is planned on its values alone.


class AutoRule(Rule):
    thins_exact_data = True

    def propose_locally(self, history: History, n: int) -> Array:
        return descent_steps(history, n)

    def propose(self, history: History, surrogate: Surrogate, n: int) -> Proposal:
        if not surrogate.is_noisy:
            X = QEIRule().propose(history, surrogate, n).X
            # Descents leave the edge of a failing region to the global model.
            return Proposal(away_from_descents(history, X) if surrogate.region is None else X)
        # Both ways of passing the noise's limit are about the minimum over the whole box.
        if history.is_constrained or not _is_noise_limited(history, surrogate):
            return QEIRule().propose(history, surrogate, n)
        model, exploring = surrogate.model, (n + len(history.taken) % 2) // 2
        # d-KG locates a minimum best, but only a smooth one.
        refiner = KnowledgeGradientRule() if is_smooth(model) else QEIRule()
        X = refiner.propose(history, surrogate, n - exploring).X
        chosen = in_cube(model, history.space, np.vstack([history.pending, X]))
        U = exploring_points(surrogate, history.known_partials(), chosen, exploring)
        return Proposal(np.vstack([X, made_legal(U, history, surrogate)]))


def exploring_points(
    surrogate: Surrogate, partials: list[int], chosen: Tensor, count: int
) -> Tensor:
    """`count x d` points of highest variance given `chosen`, among possible minimisers."""
    model, cube, region = surrogate.model, surrogate.cube, surrogate.region
    fits = (len(chosen) + count) * (1 + len(partials)) <= _MAX_ROWS
    posterior = cached_posterior(model)
    directions = observed_partials(partials if fits else [], cube)
    noise = future_noise(model, posterior, None)
    barrier = None if region is None else region.log_barrier
    explorer = Explorer(model, posterior, cube, -1, _BOUND_STDS, directions, noise, barrier)
    return explorer.after(chosen, count)


def _is_noise_limited(history: History, surrogate: Surrogate) -> bool:
    """Whether f at EI's next point is already known better than an evaluation would measure it."""
    model, criterion = surrogate.model, expected_improvement(surrogate)
    U, _ = suggest(criterion, surrogate.cube)
    if surrogate.region is not None and surrogate.region.is_risky(U):
        X = made_legal(U, history, surrogate, guide(criterion, surrogate))
        U = in_cube(model, history.space, X)
    _, std, noise = moments_at(model, U)
    return bool(std < noise)
