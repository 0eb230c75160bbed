"""Fitting a run's models, or integrating their hyperparameters out."""

import math

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.hyperparameters.evidence import Evidence, Parameters
from botorch_deriv.models.hyperparameters.fit import scaled_lbfgsb
from botorch_deriv.models.hyperparameters.hyperprior import log_hyperprior
from botorch_deriv.models.hyperparameters.mcmc import fit_mcmc
from botorch_deriv.models.hyperparameters.quadrature import fit_quadrature
from botorch_deriv.numerics.device import seeded, some_seed
from botorch_deriv.tuning.arrays import Array

HYPERPARAMETERS = ("map", "mcmc", "quadrature")
# Past this many rows the hyperparameters are well known, and an ensemble takes minutes.
_MAX_ROWS_INTEGRATED = 1000
# A start is improved by a few steps, and only if that promises to gain so many nats an output.
_WARM_STEPS, _WORTH = 3, 15.0
# With many inputs, further steps would only adjust single lengthscales, which a run hardly informs.
_MANY_INPUTS, _WIDE_STEPS = 50, 10


def fit_map(model: DerivGP) -> DerivGP:
    """Fit the model's hyperparameters in place, and return it."""
    options = _step_limit(model._data.X.shape[-1])
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    try:
        fit_gpytorch_mll(mll, max_attempts=1, optimizer_kwargs={"options": options})
    except ModelFittingError:
        with seeded(some_seed()):  # Further attempts start from the global generator's draws.
            fit_gpytorch_mll(mll)
    return model


def maximized(
    evidence: Evidence, start: Parameters, is_warm: bool = False
) -> tuple[Array, Parameters]:
    """Each output's evidence at the best point found, and that point. A good warm start stands."""
    first, rows = evidence.vector(start), evidence.num_rows
    value, slopes = evidence(first)
    if not (np.isfinite(value).all() and np.isfinite(slopes).all()):
        failure = np.full_like(value, -np.inf), evidence.parameters(first)
        return maximized(evidence, {}) if start else failure
    units = np.tile(evidence.units, value.size)
    # Newton's estimate of what a fit would gain, with the curvatures that the fit assumes.
    if is_warm and math.hypot(*(units * slopes.ravel())) < math.sqrt(2 * _WORTH * value.size):
        return value, evidence.parameters(first)
    tried: list[tuple[Array, Array]] = []

    def loss(flat: Array) -> tuple[float, Array]:
        vector = flat.reshape(first.shape)
        heights, gradient = evidence(vector) if tried else (value, slopes)
        if math.isfinite(height := heights.sum()):
            tried.append((heights, vector))
        return -height / (rows * value.size), -gradient.ravel() / (rows * value.size)

    options = {"maxiter": _WARM_STEPS} if is_warm else _step_limit(evidence.num_inputs)
    scaled_lbfgsb(loss, first.ravel(), units, rows, options=options)
    best, vector = max(tried, key=lambda pair: pair[0].sum())
    return best, evidence.parameters(vector)


def _step_limit(d: int) -> dict[str, int]:
    return {"maxiter": _WIDE_STEPS} if d > _MANY_INPUTS else {}


@torch.no_grad()
def log_joint(model: DerivGP) -> float:
    """The log marginal likelihood plus the log prior, at the model's hyperparameters."""
    return model._log_likelihood().item() + float(log_hyperprior(model, torch.Size()))


def integrated(model: DerivGP, method: str, earlier: DerivGP | None) -> DerivGP:
    """The model with its hyperparameters integrated out. MCMC goes on from an earlier result."""
    if method == "map" or model._num_rows > _MAX_ROWS_INTEGRATED:
        return model
    if method == "quadrature":
        return fit_quadrature(model, seed=some_seed())
    is_alike = isinstance(earlier, Ensemble) and _layout(earlier) == _layout(model)
    return fit_mcmc(model, warm_start=earlier if is_alike else None)


def _layout(model: DerivGP) -> tuple[bool, list[str]]:
    """What must match for one model's MCMC walkers to start another's."""
    free = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    return bool(model._kept.observed()[:, 1:].any()), free
