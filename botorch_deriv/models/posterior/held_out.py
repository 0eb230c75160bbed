"""How well a model's hyperparameters predict values that are held out, with any solver."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.numerics.tensors import join

if TYPE_CHECKING:
    from botorch_deriv.models.deriv_gp import DerivGP

_FOLDS = 4


@torch.no_grad()
def held_out_scores(model: "DerivGP") -> tuple[Tensor, Tensor]:
    """The values' mean square error and mean log density, by cross-validation in the model's units.

    A point is left out with its derivatives. At least two points must have values.
    """
    core, units = model._core(), model._units
    data = units.observations(model._kept)
    points = torch.arange(data.X.shape[-2], device=data.X.device)
    valued, errors, variances = points[data.observed()[:, 0]], [], []
    for fold in (valued[first::_FOLDS] for first in range(min(_FOLDS, len(valued)))):
        held, rest = data.at(fold), data.at(points[~torch.isin(points, fold)])
        mean, variance = core.posterior(rest).marginals(held.X)
        noise = held.Yvar[..., 0] if model._knows_value_noise else model.likelihood.noise
        errors.append(mean - held.Y[..., 0])
        variances.append(variance.clamp_min(smallest_nugget(variance.dtype)) + noise)
    squares, variance = join(errors, -1, 1).square(), join(variances, -1, 1)
    return squares.nanmean(-1), -0.5 * (squares / variance + variance.log()).nanmean(-1)
