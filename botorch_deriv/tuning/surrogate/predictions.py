"""Predictions of a run's model, whose inputs lie in the unit cube."""

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.inspection import cached_posterior, observed_points
from botorch_deriv.models.posterior.future_noise import value_noise
from botorch_deriv.optim.batches.exploration import marginal
from botorch_deriv.tuning.arrays import Mask


def mean_at(model: DerivGP, U: Tensor) -> Tensor:
    """`n x 1` posterior means at `n x d` points, averaged over an ensemble's members."""
    posterior = cached_posterior(model)
    means = posterior.members.mean(posterior.marginals(posterior.units.inputs(U))[0], 1)
    return posterior.units.user_values(means.unsqueeze(-1))


def moments_at(model: DerivGP, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean and standard deviation of f at n points, and the noise's.

    All three are in the units of the model's training values.
    """
    posterior = cached_posterior(model)
    mean, std = marginal(posterior, U.unsqueeze(-2))
    noise = posterior.members.mean(value_noise(model, posterior), 1)[0].sqrt()
    offset, scale = posterior.units.y_offset[0, 0], posterior.units.y_scale[0, 0]
    return offset + scale * mean, scale * std, scale * noise


def is_smooth(model: DerivGP) -> bool:
    """Whether the kernel is infinitely differentiable, as the RBF is."""
    return cached_posterior(model).prior.kernel.smoothness == torch.inf


def ranked_by_mean(model: DerivGP, rows: Mask | slice = slice(None)) -> tuple[Tensor, Tensor]:
    """These of the model's points, from the lowest posterior mean up, and those means."""
    U = observed_points(model)
    U = U[np.arange(len(U))[rows]]
    means, order = mean_at(model, U)[:, 0].sort(stable=True)
    return U[order], means
