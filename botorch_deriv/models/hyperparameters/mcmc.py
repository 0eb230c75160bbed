"""Sampling the hyperparameters' posterior."""

from functools import partial

import emcee
import numpy as np
import torch
from botorch.models.model import Model
from numpy.random import MT19937, RandomState
from torch import Tensor

from botorch_deriv.models.ensemble import Ensemble, check_members
from botorch_deriv.models.hyperparameters.defaults import NOISE_SPREAD
from botorch_deriv.models.hyperparameters.degeneracy import warn_if_degenerate
from botorch_deriv.models.hyperparameters.laplace import StudentT, laplace
from botorch_deriv.models.hyperparameters.refinement import Vector
from botorch_deriv.models.hyperparameters.space import Hyperparameters
from botorch_deriv.numerics.checks import check_count, check_seed
from botorch_deriv.numerics.device import on_host, some_seed

Move = tuple[Vector, Vector]  # Proposed points, and the logarithm of Hastings's correction.
_FEWEST_WALKERS = 24
_COLD_STEPS, _WARM_STEPS = 60, 20


@torch.inference_mode(False)
@torch.no_grad()
def fit_mcmc(
    model: Model,
    num_samples: int = 10,
    seed: int | None = None,
    *,
    num_steps: int | None = None,
    warm_start: Model | None = None,
) -> Ensemble:
    """An equally weighted ensemble, whose hyperparameters are drawn from their posterior by emcee.

    The walkers start from Laplace's approximation. They move by differential evolution, by fresh
    draws from that approximation, and by long steps in one noise variance. Each member is one
    walker's last position.

    Args:
        model: A `DerivGP` or a `SingleTaskGP`, fitted or not, which is left unchanged. Parameters
            that do not require a gradient keep their values, and those with no prior get a wide
            one. An `Ensemble` is sampled anew on its present data, as its own warm start.
        num_samples: The number of members, M. It is at most 16,384, and at most `2²⁷ / N²` for N
            observed values and derivatives.
        seed: Makes the result repeatable, and leaves the global random state alone.
        num_steps: How many moves each walker makes. None is 60, or 20 after a warm start.
        warm_start: An earlier result, for a model with the same hyperparameters and similar data.

    Returns:
        An `Ensemble`, whose posterior at `... x q x d` points has means of `... x M x q x 1`.

    Example:
        >>> ensemble = fit_mcmc(DerivGP(X, Y, train_dY=dY), seed=0)
        >>> batch, gain = suggest(qDerivKG(ensemble, bounds), bounds, q=4)
    """
    check_seed(seed)
    if num_steps is not None:
        check_count("num_steps", num_steps)
    space = Hyperparameters(model)
    check_members("num_samples", num_samples, space.model._num_rows)
    start = space.present()
    earlier = _earlier_walkers(model, warm_start, start)
    if len(earlier):
        start = earlier[space.log_posterior(earlier).argmax()]
    proposal = laplace(space, start)

    def log_posterior(points: Vector) -> Vector:
        return on_host(space.log_posterior(start.new_tensor(points)))

    random = RandomState(MT19937(some_seed(seed)))
    count = max(num_samples, 2 * len(start) + 2, _FEWEST_WALKERS)
    walkers = np.concatenate([on_host(earlier), _draws(proposal, count, random)])[:count]
    moves = [
        (emcee.moves.MHMove(partial(_fresh_draws, proposal)), 1),
        (emcee.moves.DEMove(), 2),
    ]
    is_noise = space.each([entry.name.endswith(("noise", "level")) for entry in space.entries])
    if noises := is_noise.nonzero()[:, 0].tolist():
        moves.append((emcee.moves.MHMove(partial(_noise_steps, noises)), 1))
    sampler = emcee.EnsembleSampler(count, len(start), log_posterior, moves=moves, vectorize=True)
    # A walker at a very low density would take long to burn in, so it starts nearer the mode.
    floor = log_posterior(proposal.mode[None]) - 10 - 2 * len(start)
    for _ in range(16):
        if not (is_lost := (density := log_posterior(walkers)) < floor).any():
            break
        walkers[is_lost] = (_draws(proposal, count, random) + walkers + proposal.mode)[is_lost] / 3
    else:
        density = None
    steps = num_steps or (_WARM_STEPS if len(earlier) >= count else _COLD_STEPS)
    state = emcee.State(walkers, density, random_state=random.get_state())
    with np.errstate(invalid="ignore"):  # From one point with no density to another.
        state = sampler.run_mcmc(state, steps, store=False, skip_initial_state_check=True)
    ends = start.new_tensor(state.coords[np.argsort(np.isinf(state.log_prob), kind="stable")])
    ensemble = space.ensemble(ends[:num_samples])
    ensemble._walkers = ends
    warn_if_degenerate(ensemble)
    return ensemble


def _draws(proposal: StudentT, count: int, random: RandomState) -> Vector:
    return proposal.at(random.random_sample((count, 1 + len(proposal.mode))))


def _fresh_draws(proposal: StudentT, points: Vector, random: RandomState) -> Move:
    """An independence move: new draws from the proposal, wherever the walkers are."""
    new = _draws(proposal, len(points), random)
    return new, proposal.log_density(points) - proposal.log_density(new)


def _noise_steps(noises: list[int], points: Vector, random: RandomState) -> Move:
    """A long step in one log noise. Data may bound it only from above, unlike the proposal."""
    new, count = points.copy(), len(points)
    new[np.arange(count), random.choice(noises, count)] += random.normal(0, NOISE_SPREAD, count)
    return new, np.zeros(count)


def _earlier_walkers(model: Model, warm_start: Model | None, start: Tensor) -> Tensor:
    source = model if warm_start is None else warm_start
    if isinstance(source, Ensemble) and source._walkers.shape[-1] == len(start):
        return source._walkers.to(start)
    if warm_start is None:
        return start.new_empty(0, len(start))
    raise ValueError(
        f"warm_start must be a result of fit_mcmc with this model's {len(start)} free "
        "hyperparameters. If the kernel or the kind of data has changed, leave it out."
    )
