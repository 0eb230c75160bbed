"""A run's surrogate: a GP of the ordinary values, and a classifier of where evaluations fail.

Failures and outliers, such as penalties and spikes, are kept out of the GP, so it is as accurate as
if they had not happened. They only show where not to go.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.surrogate import outliers
from botorch_deriv.tuning.surrogate.failure_region import FailureRegion
from botorch_deriv.tuning.surrogate.hyperparameters import integrated
from botorch_deriv.tuning.surrogate.margin_fit import fit_margins
from botorch_deriv.tuning.surrogate.margins import MarginModel, log_chance
from botorch_deriv.tuning.surrogate.predictions import (
    kept_points,
    mean_at,
    moments_at,
    ranked_by_mean,
)
from botorch_deriv.tuning.surrogate.regression import Regression, fit_regressions
from botorch_deriv.tuning.surrogate.thinning import selection, with_fewer_gradients
from botorch_deriv.tuning.surrogate.warping import Scale
from botorch_deriv.tuning.table import Table

BOUND_STDS = 2.0  # How far an upper confidence bound is above the mean.
_MOST_ROUNDS = 4
_PLAUSIBLE = -1.0  # The lowest score of a pending point that counts as feasible.
_EVEN_CHANCE = 0.5
# Past so many rows a dense fit is too slow, and the worst points lose their gradients.
_THINNED_ROWS, _MAX_ROWS = 800, 4000


@dataclass(frozen=True)
class Surrogate:
    """The models from which a rule chooses points.

    Attributes:
        model: A GP on the unit cube.
        scale: The map from the user's values to the model's.
        ordinary: The evaluations that the model holds: no failures, and no outliers.
        region: Where evaluations fail or give high outliers. None if none has.
        is_noisy: Whether the objective is treated as noisy, so that points may repeat.
        margins: The model of the expensive constraints, if any has given a value.
        infeasible: Which of `model`'s points cannot be the incumbent.
    """

    model: DerivGP
    scale: Scale
    ordinary: Table
    region: FailureRegion | None
    is_noisy: bool
    margins: MarginModel | None = None
    infeasible: tuple[int, ...] = ()

    @property
    def cube(self) -> Tensor:
        """The `2 x d` bounds of the model's inputs."""
        point = self.model._data.X[0]
        return torch.stack([torch.zeros_like(point), torch.ones_like(point)])

    @property
    def has_feasible_point(self) -> bool:
        return len(self.infeasible) < len(self.model._data.X)

    @cached_property
    def ranking(self) -> tuple[Tensor, Tensor]:
        """The model's feasible points, from the lowest posterior mean up, and those means."""
        return ranked_by_mean(self.model, self.infeasible)

    def best_points(self, count: int) -> Array:
        """The feasible points with the lowest posterior means, or else the least violating."""
        if self.has_feasible_point:
            return on_host(self.ranking[0][:count])
        return self.ordinary.U[self.ordinary.successes_in_order()[:count]]

    @torch.no_grad()
    def lowest_bound(self) -> float:
        """The lowest upper confidence bound on f at a feasible evaluation, in the user's units."""
        if not self.has_feasible_point:
            return -math.inf
        mean, std, _ = moments_at(self.model, kept_points(self.model, self.infeasible))
        return self.scale.expected(float((mean + BOUND_STDS * std).min()), 0, 0)[0]

    def log_barrier(self, U: Tensor) -> Tensor | float:
        """A penalty that ranks those of `n x d` points last that are too likely to fail."""
        if self.region is None:
            return 0.0
        return self.region.log_barrier(U) * self.region.is_risky(U)

    def believing(self, U: Tensor) -> "Surrogate":
        """As if the predicted means had been seen at these points.

        A point that may well be feasible counts as feasible, so that the next looks elsewhere.
        """
        model = self.model.condition_on_observations(U, mean_at(self.model, U))
        if self.margins is None:
            return replace(self, model=model)
        unlikely = (self.margins.scores(U) < _PLAUSIBLE).any(-1).nonzero()[:, 0]
        infeasible = (*self.infeasible, *(len(self.model._data.X) + unlikely).tolist())
        return replace(self, model=model, margins=self.margins.believing(U), infeasible=infeasible)

    def integrated(self, method: str, earlier: DerivGP | None) -> "Surrogate":
        """With the hyperparameters integrated out. MCMC goes on from an earlier model's walkers."""
        return replace(self, model=integrated(self.model, method, earlier))


class _Hypothesis(NamedTuple):
    """A set of outliers, the regressions of the other values, and the log density of all."""

    is_outlier: Mask
    fits: list[Regression]
    evidence: float


def fit_surrogate(
    table: Table,
    device: torch.device,
    is_noisy: bool,
    is_thinned: bool = False,
    is_final: bool = False,
) -> Surrogate:
    """Set failures and outliers aside, and fit the likeliest GP to the rest.

    Args:
        is_thinned: Whether to bound the cost, by holding only some of the older evaluations.
        is_final: Whether to fit from the priors, and not from the last checkpoint's fit.
    """
    is_held, is_old = selection(table, is_thinned)
    held, is_shared = table.only(is_held), is_old[is_held] & (not is_final)
    if not (is_thinned and _has_whole_gradients(held)):
        held = with_fewer_gradients(held, _THINNED_ROWS if is_thinned else _MAX_ROWS)
    is_outlier, (fit, *_), _ = _find_outliers(held, device, is_noisy, is_shared)
    is_unsafe = np.isnan(table.y)
    is_unsafe[is_held] = is_outlier & (held.y >= fit.scale.lowest)  # Low ones are not avoided.
    # A high value that was thinned out may be a penalty too, and must not count as safe.
    is_known = is_held | is_unsafe | (table.y <= held.y[~is_outlier].max())
    region = FailureRegion.of(table.U[is_known], is_unsafe[is_known], device)
    ordinary, margins = held.only(~is_outlier), fit_margins(table, device, is_noisy)
    is_feasible = ordinary.is_feasible
    if is_noisy and margins is not None:
        is_feasible = log_chance(ordinary, margins) >= math.log(_EVEN_CHANCE)
    infeasible = tuple(np.flatnonzero(~is_feasible).tolist())
    return Surrogate(fit.model, fit.scale, ordinary, region, is_noisy, margins, infeasible)


def _has_whole_gradients(table: Table) -> bool:
    """Whether the subspace solver applies, if there are many inputs."""
    is_known = np.isfinite(table.slopes)
    return bool((is_known.all(-1) == is_known.any(-1)).all())


def _find_outliers(table: Table, device: torch.device, is_noisy: bool, is_old: Mask) -> _Hypothesis:
    """A greedy search for the likeliest set of outliers, in a table with no failures.

    Args:
        is_old: The rows up to the last checkpoint, from whose fit the others start.
    """

    def hypothesis(is_outlier: Mask) -> _Hypothesis:
        old = int((is_old & ~is_outlier).sum())
        fits = fit_regressions(table.only(~is_outlier), device, is_noisy, old)
        evidence = fits[0].evidence + outliers.log_density(table, is_outlier, fits[0])
        return _Hypothesis(is_outlier, fits, evidence)

    first = [np.zeros(len(table.y), bool), *outliers.above_gaps(table)]
    best = max(map(hypothesis, first), key=lambda each: each.evidence)
    # Without noise, a value that surprises the model is information about the function.
    for _ in range(_MOST_ROUNDS if is_noisy else 0):
        suspects, is_kept = best.is_outlier.copy(), ~best.is_outlier
        suspects[is_kept] = outliers.far_from_prediction(table.only(is_kept), best.fits)
        if not suspects[is_kept].any() or (rival := hypothesis(suspects)).evidence <= best.evidence:
            break
        best = rival
    return best
