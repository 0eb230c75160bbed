"""Warning of a fit whose intervals are likely to be far too narrow."""

import warnings
from typing import TYPE_CHECKING

import torch
from botorch.exceptions import BotorchWarning

from botorch_deriv.models.hyperparameters.start import has_default_kernel

if TYPE_CHECKING:
    from botorch_deriv.models.deriv_gp import DerivGP

_UNEXPLAINED = 0.75  # The share of the values' variance that a flat fit leaves in its residuals.
# Points are a cluster if they span under this share of every side, and uniform ones seldom would.
_CLUSTER_WIDTH, _CLUSTER_CHANCE = 1 / 3, 1e-3

_FLAT = (
    "This fit cannot be trusted: it puts nearly all of the values' variation down to noise, and "
    "predicts a flat function. If the values are exact, pass zeros as train_Yvar. If they span "
    "orders of magnitude, model their logarithm. Otherwise add points, or try a Matérn kernel."
)
_CLUSTERED = (
    "This fit cannot be trusted far from its points, which fill a small part of the unit cube that "
    "the default priors expect. Add points elsewhere, or pass input_transform=Normalize(d, "
    "bounds=...) with the bounds of the region that you will predict in."
)


@torch.no_grad()
def warn_if_degenerate(model: "DerivGP") -> None:
    """For a batch or an ensemble, a warning needs the fault in half of the members."""
    for message, is_faulty in (_FLAT, _is_flat), (_CLUSTERED, _is_clustered):
        if model._warns_of_fits and is_faulty(model):
            warnings.warn(message, BotorchWarning, stacklevel=4)
            return


def _is_flat(model: "DerivGP") -> bool:
    data = model._units.observations(model._kept)
    data = data.at(data.observed()[:, 0])
    if model._knows_value_noise or data.Y.shape[-2] < 3:
        return False
    Y = data.Y[..., 0]
    spread = Y.var(-1, correction=0)
    # Residuals are smaller than the noise, so most fits need no prediction.
    if not ((spread > 0) & (model.likelihood.noise[..., 0] > _UNEXPLAINED**2 * spread)).any():
        return False
    cache = model._posterior_cache
    residuals = Y - model._posterior().marginals(data.X)[0]
    model._posterior_cache = cache  # The user may yet set a hyperparameter, so none is left behind.
    is_flat = (residuals.square().mean(-1) > _UNEXPLAINED * spread).to(Y)
    weights = getattr(model, "weights", None)
    return bool((is_flat.mean() if weights is None else is_flat @ weights) >= 0.5)


def _is_clustered(model: "DerivGP") -> bool:
    U = model._units.inputs(model._kept.X)
    (n, d), width = U.shape[-2:], (U.amax(-2) - U.amin(-2)).amax(-1).median().item()
    if not (has_default_kernel(model) and width < _CLUSTER_WIDTH):
        return False
    return min(1.0, n * width ** (n - 1)) ** d < _CLUSTER_CHANCE
