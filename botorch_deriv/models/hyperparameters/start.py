"""Starting points for a fit of the default kernel, from the size of each input's slopes."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from botorch_deriv.models.data.noise import mean_by_input
from botorch_deriv.models.hyperparameters.defaults import LENGTH_FLOOR, NOISE_FLOOR
from botorch_deriv.models.hyperparameters.lengthscale_prior import LengthscalePrior

if TYPE_CHECKING:
    from botorch_deriv.models.deriv_gp import DerivGP

# An idle input's slope variance starts far below the least noise, so that the likelihood gains
# nothing from a smaller output scale.
_IDLE = 1e-4 * NOISE_FLOOR


def has_default_kernel(model: "DerivGP") -> bool:
    base = getattr(model.covar_module, "base_kernel", None)
    return isinstance(getattr(base, "log_lengthscale_prior", None), LengthscalePrior)


def is_unfitted(model: "DerivGP") -> bool:
    """Whether the default kernel's lengthscales are all still at their prior's median."""
    base = model.covar_module.base_kernel
    return torch.allclose(base.lengthscale.log(), base.log_lengthscale_prior.loc)


@torch.no_grad()
def mean_square_slopes(model: "DerivGP") -> Tensor | None:
    """`... x d`, in the model's units. None unless they can start the default kernel's fit."""
    data = model._units.observations(model._kept)
    if not (has_default_kernel(model) and data.observed()[:, 1:].any()):
        return None
    lengths = model.covar_module.base_kernel.raw_lengthscale
    if not lengths.requires_grad or lengths.shape[:-2] != data.batch_shape:
        return None
    squares = mean_by_input(data, data.dY.square()).clamp_min(_IDLE).expand_as(lengths[..., 0, :])
    return None if squares.isnan().any() else squares  # A member of the batch may have no slope.


@torch.no_grad()
def match_slopes(model: "DerivGP", squares: Tensor) -> None:
    """Give each input's slopes their observed mean square, and learned noise in proportion.

    From equal lengthscales, a search explains idle inputs sooner by shrinking the output scale than
    by lengthening each one, and ends where the values pass for noise.
    """
    kernel, likelihood = model.covar_module, model.gradient_likelihood
    kernel.base_kernel.lengthscale = matching_lengths(kernel.outputscale, squares).unsqueeze(-2)
    if _learns_gradient_noise(model):
        noise = likelihood.level + (squares / squares.mean(-1, keepdim=True)).log()
        level = noise.quantile(0.5, -1, keepdim=True)
        likelihood.initialize(level=level, deviation=noise - level)


def matching_lengths(outputscale: Tensor, squares: Tensor) -> Tensor:
    """The `... x d` lengthscales ℓ at which the slopes' variances `s / ℓ²` equal these squares."""
    return (outputscale.unsqueeze(-1) / squares).sqrt().clamp_min(10 * LENGTH_FLOOR)


def _learns_gradient_noise(model: "DerivGP") -> bool:
    data = model._kept
    is_free = all(each.requires_grad for each in model.gradient_likelihood.parameters())
    return is_free and bool((data.observed()[:, 1:] & data.dYvar.isnan()).any())
