"""The noise variance that is assumed for observations yet to be made."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.models.data.noise import mean_gradient_noise
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.checks import refuse_where
from botorch_deriv.numerics.tensors import join


def future_noise(
    model: Model, posterior: ExactPosterior, gradient_noise: float | Tensor | None
) -> Tensor:
    """The `... x (1 + d)` noise variances of a value and its partials, in the model's units.

    They are the learned variances, or the mean of the known ones. A model that has seen no
    derivative gives each partial the values' signal-to-noise ratio.

    Args:
        model: The model, whose likelihoods hold the learned variances.
        posterior: Its cached posterior.
        gradient_noise: One variance, or d, in the user's units, to use for the partials.
    """
    units, data = posterior.units, posterior.data
    value = value_noise(model, posterior)
    if gradient_noise is not None:
        if (variance := _checked(gradient_noise, data.X)).any():
            units.require_affine_inputs("a gradient_noise above 0", "Leave gradient_noise as None.")
        partials = variance * (units.x_scale / units.y_scale)[0].square()
    elif not data.observed()[:, 1:].any():
        prior = posterior.prior_variances()
        partials = value * prior[..., 1:] / prior[..., :1]
    elif (known := mean_gradient_noise(data)) is not None:
        partials = known
    else:
        partials = posterior.members.pick(model.gradient_likelihood.noise, 0)
    return join([value, partials], -1, event_dims=1).detach()


def value_noise(model: Model, posterior: ExactPosterior) -> Tensor:
    """The `... x 1` noise variance of a value, learned or mean known, in the model's units."""
    noise = model.likelihood.noise.detach().mean(-1, keepdim=True)
    return posterior.members.pick(noise, 0) if noise.dim() > 1 else noise


def _checked(gradient_noise: float | Tensor, like: Tensor) -> Tensor:
    d = like.shape[-1]
    variance = torch.as_tensor(gradient_noise, dtype=like.dtype, device=like.device)
    if variance.shape not in ((), (1,), (d,)):
        raise ValueError(
            f"gradient_noise has shape {tuple(variance.shape)}. Give one variance, or one for "
            f"each of the {d} inputs."
        )
    reason = "A variance must be finite and not negative. Use 0 for exact derivatives."
    refuse_where(~variance.isfinite() | (variance < 0), "gradient_noise", variance, reason)
    return variance
