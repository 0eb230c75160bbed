"""The model behind a run."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.space import Array

# Past this many rows a fit takes minutes, so the worst points lose their gradients.
_MAX_ROWS_WITH_GRADIENTS = 4000


def fit_surrogate(U: Array, y: Array, gradients: Array, device: torch.device) -> DerivGP:
    """A fitted model of the objective on the unit cube, from 0 at the best value to 1 at the worst.

    A failed evaluation, whose y is NaN, counts as the worst so far, which steers the search away.
    """
    y = np.where(np.isnan(y), np.nanmax(y), y)
    span = np.ptp(y) or np.abs(np.nan_to_num(gradients)).max() or 1.0
    y, gradients = (y - y.min()) / span, gradients / span
    order = y.argsort(kind="stable")
    rows = len(y) + np.isfinite(gradients[order]).sum(-1).cumsum()
    gradients[order[rows > _MAX_ROWS_WITH_GRADIENTS]] = np.nan
    X, Y, dY = (torch.from_numpy(table).to(device) for table in (U, y[:, None], gradients))
    model = DerivGP(X, Y, train_dY=dY)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
