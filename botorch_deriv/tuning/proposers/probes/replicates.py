"""Evaluating a point again, to find out whether the objective is noisy, or a low value real.

To a GP, a rough function looks like a smooth one with noise. Only a replicate tells them apart, so
a suspicion asks for one, and the replicate decides.
"""

import numpy as np

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Array, count_among
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.noise import replicates_disagree
from botorch_deriv.tuning.data.replicates import Lowest
from botorch_deriv.tuning.settings import PROBES, SHARED
from botorch_deriv.tuning.surrogate.default_model import evidence_of
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


def needs_a_replicate(history: History) -> bool:
    """Whether neither the user nor a replicate has said if there is noise, and none is awaited."""
    if history.declared_noisy is not None or replicates_disagree(history.table) is not None:
        return False
    evaluated = history.table.X[np.isfinite(history.table.y)]
    return not any(count_among(x, evaluated) for x in history.pending)


def may_be_noisy(model: DerivGP, evaluations: int) -> bool:
    """Whether a fitted model suspects noise, or has not ruled it out after many evaluations.

    A rough kernel can pass through noisy values for a long time, and is no less likely for it.
    """
    is_overdue = evaluations >= PROBES.overdue and not model._knows_value_noise
    return (is_overdue and model.likelihood.noise > PROBES.notable_noise) or looks_noisy(model)


def looks_noisy(model: DerivGP) -> bool:
    """Whether a fitted model's noise explains the data better than exact values can."""
    if model._knows_value_noise or len(model._data.X) < SHARED.fewest_values:
        return False
    if model.likelihood.noise.item() < PROBES.negligible:
        return False
    (noisy, fitted), (exact, _) = (evidence_of(model, is_exact) for is_exact in (False, True))
    threshold = noisy.log_likelihood(noisy.vector(fitted))[0] - PROBES.suspicious_gain
    if exact.log_likelihood(exact.vector(fitted))[0] >= threshold:
        return False  # Exact values explain them as well even without a fit.
    return bool(exact.log_likelihood(exact.vector(maximized(exact, fitted)[1]))[0] < threshold)


def doubted_lowest(history: History, surrogate: Surrogate) -> Array | None:
    """The point with the lowest value, if that has stood a while and a noisy model doubts it."""
    if not surrogate.is_eligible.any():
        return None
    table, bound = history.table, surrogate.upper_bounds(surrogate.ranking[0]).min()
    level = surrogate.scale.expected(float(bound), 0, 0)[0]
    lowest = Lowest.of(table, surrogate.is_surely_feasible(table), level)
    if lowest is None or not lowest.needs_a_replicate(level):
        return None
    x = table.X[lowest.row]
    return None if count_among(x, history.taken[-PROBES.standing :]) else x
