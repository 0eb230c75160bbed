"""Fitting a run's models, or integrating their hyperparameters out."""

import math

import numpy as np

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.hyperparameters.evidence import Evidence, Parameters
from botorch_deriv.models.hyperparameters.fit import scaled_lbfgsb
from botorch_deriv.models.hyperparameters.mcmc import fit_mcmc
from botorch_deriv.models.hyperparameters.quadrature import fit_quadrature
from botorch_deriv.numerics.device import some_seed
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.settings import MODEL

HYPERPARAMETERS = ("map", "mcmc", "quadrature")
_MAX_ROWS_INTEGRATED = 1000  # Past it they are well known, and an ensemble takes minutes.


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
    least = math.sqrt(2 * MODEL.worthwhile_gain * value.size)
    if is_warm and math.hypot(*(units * slopes.ravel())) < least:
        return value, evidence.parameters(first)
    tried: list[tuple[Array, Array]] = []

    def loss(flat: Array) -> tuple[float, Array]:
        vector = flat.reshape(first.shape)
        heights, gradient = evidence(vector) if tried else (value, slopes)
        if math.isfinite(height := heights.sum()):
            tried.append((heights, vector))
        return -height / (rows * value.size), -gradient.ravel() / (rows * value.size)

    options = {"maxiter": MODEL.warm_steps if is_warm else MODEL.wide_steps}
    options = options if is_warm or evidence.num_inputs > MODEL.many_inputs else {}
    scaled_lbfgsb(loss, first.ravel(), units, rows, options=options)
    best, vector = max(tried, key=lambda pair: pair[0].sum())
    return best, evidence.parameters(vector)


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
