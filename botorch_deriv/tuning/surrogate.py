"""The model behind a run: a `DerivGP` of the objective, on the scale that suits it best."""

from collections.abc import Iterator

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.space import Array

# Past this many rows a fit takes minutes, so the worst points lose their gradients.
_MAX_ROWS_WITH_GRADIENTS = 4000
# Each logarithmic scale is nearly linear over this share of the values, the best ones.
_LINEAR_SHARES = (0.5, 0.15)


def fit_surrogate(U: Array, y: Array, gradients: Array, device: torch.device) -> DerivGP:
    """A fitted model of an increasing function of the objective, on the unit cube.

    A failed evaluation, whose y is NaN, counts as the worst so far, which steers the search away.
    """
    y = np.where(np.isnan(y), np.nanmax(y), y)
    span = np.ptp(y) or np.abs(np.nan_to_num(gradients)).max() or 1.0
    y, gradients = (y - y.min()) / span, gradients / span
    order = y.argsort(kind="stable")
    rows = len(y) + np.isfinite(gradients[order]).sum(-1).cumsum()
    gradients[order[rows > _MAX_ROWS_WITH_GRADIENTS]] = np.nan
    fits = (_fit(U, warped, slope, gradients, device) for warped, slope in _warps(y))
    return max(fits, key=lambda fit: fit[1])[0]


def _warps(y: Array) -> Iterator[tuple[Array, Array]]:
    """Scales for values from 0 to 1, each with its slope there.

    Losses often span orders of magnitude, and a stationary GP then sees nothing but the peaks.
    """
    yield y, np.ones_like(y)
    for knee in np.quantile(y, _LINEAR_SHARES):
        if knee > 1e-100:
            yield np.log1p(y / knee), 1 / (knee + y)


def _fit(
    U: Array, warped: Array, slope: Array, gradients: Array, device: torch.device
) -> tuple[DerivGP, float]:
    """The model, and its log density at the data as they were before warping."""
    tables = (U, warped[:, None], slope[:, None] * gradients)
    X, Y, dY = (torch.from_numpy(table).to(device) for table in tables)
    model = DerivGP(X, Y, train_dY=dY)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    # A point's value and each of its partials are stretched by the same factor.
    rows = 1 + np.isfinite(gradients).sum(-1)
    log_jacobian = rows @ np.log(slope / model.outcome_transform.stdvs.item())
    with torch.no_grad():
        return model, log_jacobian - rows.sum() * model.compute_custom_loss().item()
