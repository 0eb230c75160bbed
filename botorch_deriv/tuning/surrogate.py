"""The model behind a run: a `DerivGP` of the objective, on the scale that suits it best."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_deriv.models.defaults import default_kernel
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.mcmc import fit_mcmc
from botorch_deriv.models.quadrature import fit_quadrature
from botorch_deriv.numerics.device import seeded, some_seed
from botorch_deriv.tuning.arrays import Array

HYPERPARAMETERS = ("map", "mcmc", "quadrature")
# Past this many rows the hyperparameters are well known, and an ensemble takes minutes.
_MAX_ROWS_INTEGRATED = 1000
# Past this many rows a fit takes minutes, so the worst points lose their gradients.
_MAX_ROWS_WITH_GRADIENTS = 4000
# Each logarithmic scale is nearly linear over this share of the values, the best ones.
_LINEAR_SHARES = (0.5, 0.15)


@dataclass(frozen=True)
class Table:
    """Results in the unit cube, shaped as `DerivGP` takes them, except that y is a vector."""

    U: Array
    y: Array
    slopes: Array
    directions: Array | None


@dataclass(frozen=True)
class Surrogate:
    """A model of `(y − lowest) / span` or, if warping was allowed, an increasing function of it."""

    model: DerivGP
    lowest: float
    span: float


def fit_surrogate(table: Table, device: torch.device, warp: bool) -> Surrogate:
    """A failed evaluation counts as the worst so far, which steers the search away."""
    y = np.where(np.isnan(table.y), np.nanmax(table.y), table.y)
    lowest, span = y.min(), np.ptp(y) or np.abs(np.nan_to_num(table.slopes)).max() or 1.0
    y, slopes = (y - lowest) / span, table.slopes / span
    order = y.argsort(kind="stable")
    rows = len(y) + np.isfinite(slopes[order]).sum(-1).cumsum()
    slopes[order[rows > _MAX_ROWS_WITH_GRADIENTS]] = np.nan
    fits = (
        _fit(replace(table, y=warped, slopes=stretch[:, None] * slopes), stretch, device)
        for warped, stretch in _warps(y, _LINEAR_SHARES if warp else ())
    )
    return Surrogate(max(fits, key=lambda fit: fit[1])[0], float(lowest), float(span))


def integrated(model: DerivGP, method: str, earlier: DerivGP | None) -> DerivGP:
    """The model with its hyperparameters integrated out. MCMC goes on from an earlier result."""
    if method == "map" or model._num_rows > _MAX_ROWS_INTEGRATED:
        return model
    if method == "quadrature":
        return fit_quadrature(model, seed=some_seed())
    # The first derivative brings hyperparameters of its own.
    is_alike = isinstance(earlier, Ensemble) and _has_slopes(earlier) == _has_slopes(model)
    return fit_mcmc(model, warm_start=earlier if is_alike else None)


def _has_slopes(model: DerivGP) -> bool:
    return bool(model._kept.observed()[:, 1:].any())


def exact_twin(model: DerivGP, is_rough: bool) -> DerivGP:
    """A model of the same data whose values have no noise, with a Matérn kernel if it is rough."""
    data, kernel = model._data, deepcopy(model.covar_module)
    if is_rough:
        with torch.device(data.X.device):
            kernel = default_kernel(data.X.shape[-1], torch.Size(), partial(MaternKernel, 1.5))
    slopes: dict[str, Any] = {"train_dY": data.dY, "directions": data.directions}
    return DerivGP(data.X, data.Y, torch.zeros_like(data.Y), covar_module=kernel, **slopes)


def fit_likelihood(model: DerivGP) -> float:
    """Fit the model, and return its log likelihood."""
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    try:
        fit_gpytorch_mll(mll, max_attempts=1)
    except ModelFittingError:
        with seeded(some_seed()):  # Further attempts start from the global generator's draws.
            fit_gpytorch_mll(mll)
    with torch.no_grad():
        return model._log_likelihood().item()


def _warps(y: Array, shares: tuple[float, ...]) -> Iterator[tuple[Array, Array]]:
    """Scales for values from 0 to 1, each with its derivative there.

    Losses often span orders of magnitude, and a stationary GP then sees nothing but the peaks.
    """
    yield y, np.ones_like(y)
    for knee in np.quantile(y, shares):
        if knee > 1e-100:
            yield np.log1p(y / knee), 1 / (knee + y)


def _fit(table: Table, stretch: Array, device: torch.device) -> tuple[DerivGP, float]:
    """The model, and its log density at the data as they were before warping."""
    X, y, dY = (torch.from_numpy(part).to(device) for part in (table.U, table.y, table.slopes))
    directions = None if table.directions is None else torch.from_numpy(table.directions).to(device)
    model = DerivGP(X, y.unsqueeze(-1), train_dY=dY, directions=directions)
    fit_likelihood(model)
    # A point's value and each of its derivatives are stretched by the same factor.
    rows = 1 + np.isfinite(table.slopes).sum(-1)
    log_jacobian = rows @ np.log(stretch / model.outcome_transform.stdvs.item())
    with torch.no_grad():
        return model, log_jacobian - rows.sum() * model.compute_custom_loss().item()
