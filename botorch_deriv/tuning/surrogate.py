"""The model behind a run: a `DerivGP` of the objective, with the kernel and scale that suit it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.defaults import default_kernel
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.evidence import log_hyperprior
from botorch_deriv.models.mcmc import fit_mcmc
from botorch_deriv.models.quadrature import fit_quadrature
from botorch_deriv.numerics.device import seeded, some_seed
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.warping import WarpedGP

HYPERPARAMETERS = ("map", "mcmc", "quadrature")
# Past this many rows the hyperparameters are well known, and an ensemble takes minutes.
_MAX_ROWS_INTEGRATED = 1000
# Past this many rows a fit takes minutes, so the worst points lose their gradients.
_MAX_ROWS_WITH_GRADIENTS = 4000
# Past this many pairs of points times inputs, main effects would be most of a fit's cost.
_MAX_LAGS_OF_EFFECTS = 2**21
_EFFECT_LENGTH = 0.3
_FIRST_VALUES = 12

Family = Callable[..., Kernel]


@dataclass(frozen=True)
class Table:
    """Results in the unit cube, shaped as `DerivGP` takes them, except that y is a vector."""

    U: Array
    y: Array
    slopes: Array
    directions: Array | None

    @property
    def typical(self) -> float:
        """The median of the first values. Later ones crowd the minimum."""
        return float(np.median(self.y[np.isfinite(self.y)][:_FIRST_VALUES]))


@dataclass(frozen=True)
class Surrogate:
    """A model of `(y − lowest) / span` or, without noise, an increasing function of it."""

    model: DerivGP
    lowest: float
    span: float


def fit_surrogate(table: Table, device: torch.device, is_noisy: bool) -> Surrogate:
    """A failed evaluation counts as the worst so far, which steers the search away."""
    y = np.where(np.isnan(table.y), np.nanmax(table.y), table.y)
    lowest, span = y.min(), np.ptp(y) or np.abs(np.nan_to_num(table.slopes)).max() or 1.0
    y, slopes = (y - lowest) / span, table.slopes / span
    order = y.argsort(kind="stable")
    rows = len(y) + np.isfinite(slopes[order]).sum(-1).cumsum()
    slopes[order[rows > _MAX_ROWS_WITH_GRADIENTS]] = np.nan
    X, Y, dY = (torch.from_numpy(part).to(device) for part in (table.U, y[:, None], slopes))
    directions = None if table.directions is None else X.new_tensor(table.directions)
    data = X, Y, dY, directions
    smooth, rough = _kernel(RBFKernel, X), _kernel(MaternKernel, X)
    if is_noisy and X.shape[-1] > 1 and len(X) * X.numel() <= _MAX_LAGS_OF_EFFECTS:
        rough = rough + _main_effects(X)
    # Only a rough function is tried on another scale, and only without noise: the mean of a
    # logarithm is not the logarithm of the mean.
    rough_fit = _plain if is_noisy or np.median(y) <= 1e-100 else _warped
    fits = _plain(*data, smooth), rough_fit(*data, rough)
    return Surrogate(max(fits, key=lambda fit: fit[1])[0], float(lowest), float(span))


def integrated(model: DerivGP, method: str, earlier: DerivGP | None) -> DerivGP:
    """The model with its hyperparameters integrated out. MCMC goes on from an earlier result."""
    if method == "map" or model._num_rows > _MAX_ROWS_INTEGRATED:
        return model
    if method == "quadrature":
        return fit_quadrature(model, seed=some_seed())
    is_alike = isinstance(earlier, Ensemble) and _layout(earlier) == _layout(model)
    return fit_mcmc(model, warm_start=earlier if is_alike else None)


def _layout(model: DerivGP) -> tuple[bool, type]:
    """Derivatives and main effects each bring hyperparameters of their own."""
    return bool(model._kept.observed()[:, 1:].any()), type(model.covar_module)


def exact_twin(model: DerivGP, is_rough: bool) -> DerivGP:
    """A model of the same data whose values have no noise, with a Matérn kernel if it is rough."""
    data, kernel = model._data, deepcopy(model.covar_module)
    if is_rough:
        kernel = _kernel(partial(MaternKernel, 1.5), data.X)
    slopes: dict[str, Any] = {"train_dY": data.dY, "directions": data.directions}
    modules = {"covar_module": kernel, "mean_module": deepcopy(model.mean_module)}
    return DerivGP(data.X, data.Y, torch.zeros_like(data.Y), **slopes, **modules)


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


def _plain(
    X: Tensor, Y: Tensor, dY: Tensor, directions: Tensor | None, kernel: Kernel
) -> tuple[DerivGP, float]:
    """A fitted model, and its log posterior density at the data as they are given."""
    model = _pessimist(X, Y, dY, directions, kernel)
    return model, _evidence(model) - model._num_rows * model.outcome_transform.stdvs.log().item()


def _warped(
    X: Tensor, Y: Tensor, dY: Tensor, directions: Tensor | None, kernel: Kernel
) -> tuple[DerivGP, float]:
    """Likewise, on the likeliest logarithmic scale."""
    fitted = WarpedGP(X, Y, train_dY=dY, directions=directions, covar_module=kernel)
    evidence, (values, stretch) = _evidence(fitted), map(Tensor.detach, fitted.warped())
    model = _pessimist(X, values, stretch * dY, directions, kernel)
    model.likelihood, model.gradient_likelihood = fitted.likelihood, fitted.gradient_likelihood
    return model.eval(), evidence


def _pessimist(
    X: Tensor, Y: Tensor, dY: Tensor, directions: Tensor | None, kernel: Kernel
) -> DerivGP:
    """Its prior mean is the worst value.

    A fitted mean sinks as a run crowds a minimum, and every empty corner then looks promising.
    """
    model = DerivGP(X, Y, train_dY=dY, directions=directions, covar_module=kernel)
    model.mean_module.requires_grad_(False).constant = model.train_targets.max()
    return model


def _kernel(family: Family, X: Tensor) -> Kernel:
    with torch.device(X.device):
        return default_kernel(X.shape[-1], torch.Size(), family, is_pooled=True)


def _main_effects(X: Tensor) -> Kernel:
    """Each point tells of every input's own effect, which averages the noise out far sooner."""
    with torch.device(X.device):
        return default_kernel(X.shape[-1], torch.Size(), _MainEffectsKernel, True, _EFFECT_LENGTH)


def _evidence(model: DerivGP) -> float:
    """Fit the model, and return its log likelihood plus its log prior."""
    likelihood = fit_likelihood(model)
    with torch.no_grad():
        return likelihood + float(log_hyperprior(model, torch.Size()))
