"""A run's expected improvement, and the level that it improves on."""

import numpy as np
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.least_squares import LogLeastSquaresEI
from botorch_deriv.acquisition.qei.ei import qLogAnalyticEI
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.defaults import NOISE_FLOOR
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import SEARCH, SHARED
from botorch_deriv.tuning.surrogate.predictions import ranked_by_mean
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


def expected_improvement(surrogate: Surrogate, pending: Tensor | None = None) -> qLogAnalyticEI:
    """Log qEI below the `incumbent`, jointly with any pending points."""
    return qLogAnalyticEI(surrogate.model, incumbent(surrogate), maximize=False, X_pending=pending)


def single_improvement(surrogate: Surrogate) -> tuple[Criterion, float]:
    """The log EI of one point, by any model of residuals, and its rate in the user's units."""
    if (fit := surrogate.residuals) is not None:
        return LogLeastSquaresEI(fit.model, fit.lowest), fit.stretch
    return expected_improvement(surrogate), surrogate.scale.stretch(float(surrogate.ranking[1][0]))


def incumbent(surrogate: Surrogate) -> Tensor:
    """The lowest posterior mean at the feasible points, less a margin once a minimum is found.

    The nugget leaves a trace of variance at the best point. Without the margin, a model that
    expects nothing elsewhere would spend the rest of the budget there.

    While no point is feasible, any would be an improvement. The level is then well above every
    value, so that the probability of feasibility decides, and the objective only breaks its ties.
    """
    if not surrogate.is_eligible.any():
        highest = ranked_by_mean(surrogate.model)[1][-1]
        spread = cached_posterior(surrogate.model).units.y_scale[0, 0]
        return highest + SHARED.surprising_stds * spread
    lowest = surrogate.ranking[1][0]
    return lowest - _margin(surrogate.model) if _has_converged(surrogate.ordinary) else lowest


def _has_converged(table: Table) -> bool:
    """Whether the best few evaluations are nearly one point, with nearly one value."""
    best = table.ranking[:3]
    if len(best) < 3:
        return False
    tolerance = SEARCH.tied * abs(table.typical - table.y[best[0]])
    U = table.about(best[0])[best]
    return bool(np.ptp(U, axis=0).max() < SHARED.near and np.ptp(table.y[best]) <= tolerance)


def _margin(model: DerivGP) -> Tensor:
    """An improvement too large for the nugget's variance to explain, in the outcome's units."""
    posterior = cached_posterior(model)
    prior = posterior.members.mean(posterior.prior_variance(), 1)[0]
    std = (smallest_nugget(prior.dtype) * prior + NOISE_FLOOR).sqrt()
    return posterior.units.y_scale[0, 0] * (SEARCH.nugget_stds * std).clamp_min(SHARED.near)
