"""Fitting a run's surrogate to its table.

Failures and outliers, such as penalties and spikes, are kept out of the GP, so it is as accurate as
if they had not happened. They only show where not to go.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Mask
from botorch_deriv.tuning.data.exploding import without_exploded
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.noise import above_gaps
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.surrogate import outliers
from botorch_deriv.tuning.surrogate.failures import FailureModel
from botorch_deriv.tuning.surrogate.hyperparameters import integrated
from botorch_deriv.tuning.surrogate.margin_fit import fit_margins
from botorch_deriv.tuning.surrogate.margins import log_chance
from botorch_deriv.tuning.surrogate.regression import Regression, fit_regressions
from botorch_deriv.tuning.surrogate.residuals import fit_residuals
from botorch_deriv.tuning.surrogate.surrogate import Surrogate
from botorch_deriv.tuning.surrogate.thinning import (
    capacity,
    checkpoint,
    thinned,
    with_fewer_gradients,
)

# Past these sizes a dense fit is too slow, and the worst points lose their gradients.
_MAX_ROWS, _MAX_THINNED_ROWS = 4000, 800


@dataclass
class Modeller:
    """How one run makes its surrogates.

    Attributes:
        hyperparameters: "map", "mcmc" or "quadrature".
        is_directional: Whether the model sees only one derivative of each gradient.
        is_thinned: Whether the model holds a bounded number of points.
        earlier: The last model that chose points, from whose walkers MCMC goes on.
        whole: If the points are chosen in a slice of a run's region, that run's history.
    """

    device: torch.device
    hyperparameters: str
    is_directional: bool
    is_thinned: bool
    earlier: DerivGP | None = None
    whole: History | None = None

    def fit(self, history: History, is_final: bool = False) -> Surrogate:
        """The surrogate with the likeliest hyperparameters."""
        if self.whole is not None:
            return replace(replace(self, whole=None).fit(self.whole), within=history.region.bounds)
        table = history.table.along_directions() if self.is_directional else history.table
        table = replace(table, is_noisy=bool(history.is_noisy))
        surrogate = fit_surrogate(table, self.device, self.is_thinned, is_final)
        if not (table.goal.has_residuals and self.is_thinned) or is_final or table.is_noisy:
            return surrogate
        return replace(surrogate, residuals=fit_residuals(surrogate.ordinary, self.device))

    def integrated(self, surrogate: Surrogate) -> Surrogate:
        """The same with its hyperparameters integrated out, if the run asks for that."""
        model = integrated(surrogate.model, self.hyperparameters, self.earlier)
        return replace(surrogate, model=model)


def fit_surrogate(
    table: Table, device: torch.device, is_thinned: bool = False, is_final: bool = False
) -> Surrogate:
    """Set failures and outliers aside, and fit the likeliest GP to the rest.

    Args:
        is_thinned: Whether to bound the cost, by holding only some of the older evaluations.
        is_final: Whether to fit from the priors, and not from the last checkpoint's fit.
    """
    is_held, held = _affordable(table, is_thinned)
    count = 0 if is_final else checkpoint(int(np.isfinite(table.y).sum()))
    _, first = _affordable(table.only(np.isfinite(table.y).cumsum() <= count), is_thinned)
    is_outlier, (fit, *_), _ = _find_outliers(held, first, device)
    is_unsafe = np.isnan(table.y)
    is_unsafe[is_held] = is_outlier & (held.y >= fit.scale.lowest)  # Low ones are not avoided.
    # A high value that was thinned out may be a penalty too, and must not count as safe.
    is_judged = is_held | is_unsafe | (table.y <= held.y[~is_outlier].max())
    failures = FailureModel.of(table.U[is_judged], is_unsafe[is_judged], device, table.circles.axes)
    ordinary, margins = held.only(~is_outlier), fit_margins(table, device)
    is_eligible = ordinary.is_feasible
    if table.is_noisy and margins is not None:
        is_eligible = log_chance(ordinary, margins) >= math.log(1 / 2)
    count = int(is_outlier.sum())
    return Surrogate(fit.model, fit.scale, ordinary, is_eligible, failures, margins, count)


def failures_without_model(table: Table) -> FailureModel | None:
    """The classifier alone. A suspected outlier is taken for a penalty if it has no slope."""
    has_failed, is_flat = np.isnan(table.y), np.count_nonzero(np.nan_to_num(table.slopes), 1) == 0
    if (is_flat & ~has_failed).any() and (suspects := above_gaps(table.successes())):
        has_failed[~has_failed] = suspects[0] & is_flat[~has_failed]
    return FailureModel.of(table.U, has_failed, torch.device("cpu"), table.circles.axes)


def _affordable(table: Table, is_thinned: bool) -> tuple[Mask, Table]:
    """Which evaluations a model holds, and those with as many gradients as it can afford."""
    is_held = thinned(table, capacity(table)) if is_thinned else np.isfinite(table.y)
    held = without_exploded(table.only(is_held))
    # Whole gradients in many inputs are cheap, since the subspace solver takes them.
    if is_thinned and ((known := np.isfinite(held.slopes)).all(-1) == known.any(-1)).all():
        return is_held, held
    return is_held, with_fewer_gradients(held, _MAX_THINNED_ROWS if is_thinned else _MAX_ROWS)


class _Hypothesis(NamedTuple):
    """A set of outliers, the regressions of the other values, and the log density of all."""

    is_outlier: Mask
    fits: list[Regression]
    evidence: float


def _find_outliers(table: Table, first: Table, device: torch.device) -> _Hypothesis:
    """A greedy search for the likeliest set of outliers, in a table with no failures.

    Args:
        first: The table at the last checkpoint, from whose fit the others start.
    """

    def hypothesis(is_outlier: Mask) -> _Hypothesis:
        kept = table.only(~is_outlier)
        # A value that has since been thinned out is an outlier if it is as high as one.
        is_start = np.isin(first.y, kept.y) | (first.y < table.y[is_outlier].min(initial=np.inf))
        fits = fit_regressions(kept, device, first.only(is_start))
        evidence = fits[0].evidence + outliers.log_density(table, is_outlier, fits[0])
        return _Hypothesis(is_outlier, fits, evidence)

    cuts = [np.zeros(len(table), bool), *above_gaps(table)]
    best = max(map(hypothesis, cuts), key=lambda each: each.evidence)
    # Without noise, a value that surprises the model is information about the function.
    while table.is_noisy:
        suspects, is_kept = best.is_outlier.copy(), ~best.is_outlier
        suspects[is_kept] = outliers.far_from_prediction(table.only(is_kept), best.fits)
        if not suspects[is_kept].any() or (rival := hypothesis(suspects)).evidence <= best.evidence:
            break
        best = rival
    return best
