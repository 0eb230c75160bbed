"""What a run believes about its outputs, in the form that searches and answers use."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import MODEL, SHARED
from botorch_deriv.tuning.surrogate.failures import FailureModel
from botorch_deriv.tuning.surrogate.margins import MarginModel, log_chance, log_feasibility
from botorch_deriv.tuning.surrogate.predictions import mean_at, moments_at, ranked_by_mean
from botorch_deriv.tuning.surrogate.residuals import ResidualModel
from botorch_deriv.tuning.surrogate.thinning import successes_in_order
from botorch_deriv.tuning.surrogate.warping import Scale


@dataclass(frozen=True)
class Surrogate:
    """GPs of the merit and of the margins on the unit cube, and a classifier of failures.

    Attributes:
        model: The GP of the merit.
        scale: The map from the user's units to that model's.
        ordinary: The evaluations that it holds, which are neither failures nor outliers.
        is_eligible: Which of its points may be the incumbent, since they seem feasible.
        failures: Where evaluations fail or give high outliers. None if none has.
        margins: The GPs of the expensive constraints. None if none has given a value.
        outliers: How many values it has set aside.
        residuals: The GP of a fit's residuals, if that is to choose the points.
        within: A box in the cube, into which the eligible points are moved to be ranked.
    """

    model: DerivGP
    scale: Scale
    ordinary: Table
    is_eligible: Mask
    failures: FailureModel | None = None
    margins: MarginModel | None = None
    outliers: int = 0
    residuals: ResidualModel | None = None
    within: Array | None = None

    def tensor(self, array: Array) -> Tensor:
        """An array with the model's dtype and device."""
        return self.model._data.X.new_tensor(array)

    @cached_property
    def ranking(self) -> tuple[Tensor, Tensor]:
        """The eligible points, from the lowest posterior mean up, and those means."""
        U, means = ranked_by_mean(self.model, self.is_eligible)
        if self.within is not None:
            U = U.clamp(*self.tensor(self.within))
            means, order = mean_at(self.model, U)[:, 0].sort(stable=True)
            U = U[order]
        return U, means

    def best_points(self, count: int) -> Array:
        """The first points of that ranking, or else the least violating."""
        if self.is_eligible.any():
            return on_host(self.ranking[0][:count])
        return self.ordinary.U[successes_in_order(self.ordinary)[:count]]

    @torch.no_grad()
    def upper_bounds(self, U: Tensor) -> Tensor:
        """An upper confidence bound on the merit at each point, on the model's scale."""
        mean, std, _ = moments_at(self.model, U)
        return mean + SHARED.bound_stds * std

    def risk(self, U: Tensor) -> Array:
        """The probability that each of `n x d` points is where evaluations fail."""
        return np.zeros(len(U)) if self.failures is None else on_host(self.failures.risk(U))

    def log_feasibility(self, U: Tensor) -> Array:
        """The log probability that the expensive constraints hold at each point."""
        if self.margins is None:
            return np.zeros(len(U))
        return on_host(log_feasibility(self.margins.scores(U), self.margins.is_equality))

    def is_surely_feasible(self, table: Table) -> Mask:
        """Which evaluations are feasible, and unlikely to seem so only by luck."""
        chances = 0.0 if self.margins is None else log_chance(table, self.margins)
        return table.is_feasible & (chances >= math.log(SHARED.confidence))

    def believing(self, U: Tensor) -> "Surrogate":
        """The surrogate that has seen its own means at these points.

        A point that may well be feasible counts as feasible, so that the next looks elsewhere.
        """
        model, margins = self.model.condition_on_observations(U, mean_at(self.model, U)), None
        is_eligible: Any = np.ones(len(U), bool)
        if self.margins is not None:
            is_eligible = (on_host(self.margins.scores(U)) >= MODEL.plausible_score).all(-1)
            margins = self.margins.believing(U)
        residuals = self.residuals and self.residuals.believing(U, is_eligible)
        is_eligible = np.append(self.is_eligible, is_eligible)
        return replace(
            self, model=model, margins=margins, residuals=residuals, is_eligible=is_eligible
        )
