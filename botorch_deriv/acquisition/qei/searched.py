"""The function that a local search follows in place of an expected improvement of a batch."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import torch
from botorch.utils.transforms import match_batch_shape
from torch import Tensor

from botorch_deriv.acquisition.base import SearchPlan
from botorch_deriv.acquisition.qei.base import Multipoint, draws_per_point
from botorch_deriv.acquisition.qei.guidance import Guide
from botorch_deriv.models.inspection import observed_points
from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.improvement.feasible import FeasibleDraws
from botorch_deriv.numerics.improvement.importance_sampling import (
    Draws,
    Gains,
    fixed_draws,
    log_sampled_improvement,
)
from botorch_deriv.numerics.improvement.univariate import log_expected_improvement
from botorch_deriv.numerics.linalg import floored

# The fewest draws for a batch and for each of its points. `suggest` ends with four times as many.
_BATCH_DRAWS, _POINT_DRAWS, _FINAL_EFFORT = 1024, 256, 4
_FEW_POINTS = 4  # Up to here, half of a point's draws are accurate enough on a known incumbent.
_TOLERANCE = 4e-3
_MISSED = -25.0  # Below this log value, the draws of an uncertain incumbent may have missed a gain.


class ExpectedGain(Multipoint):
    """`E[I^p]`, for the improvement I of the best of some Gaussian gains.

    With the default method and cubature, a search follows `log_sampled_improvement`. `suggest` asks
    for that, by `_for_search`. Any other search shows itself only by asking a log class for a
    gradient. Its starts are random and its tolerance is fine, so it also gets a `Guide`.
    """

    _is_default: bool  # Whether the caller left the method and the cubature to us.
    _guides_any_search: bool  # The argument `for_search`.
    _known_guide: Guide | None = None
    _most_rivals = 0  # How many normal variables an uncertain incumbent can take.
    _effort = 0  # In the copies that `suggest` searches, the multiple of the fewest draws.

    @abstractmethod
    def _sampled_gains(self, X: Tensor, draws: Draws) -> tuple[Gains, Tensor]:
        """The gains, given the draws of any uncertain incumbent, and their unit."""

    def _over_rivals(self, gains: Gains) -> tuple[Tensor, Tensor | None]:
        """Each gain's mean over the draws of any uncertain incumbent, and its variance in them."""
        return gains.mean, None

    @abstractmethod
    def _log_feasible(self, X: Tensor, draws: FeasibleDraws) -> tuple[Tensor, Tensor]:
        """The log criterion under constraints, and each point's own, less a shared constant."""

    def _has_closed_form(self, q: int) -> bool:
        """Whether q points, with the pending ones, have a value that needs no cubature."""
        return False

    def _search_plan(self, q: int) -> SearchPlan:
        plan, size = super()._search_plan(q), q + self._num_pending
        if not self._is_default or self._has_closed_form(size):
            return plan
        # A smaller gain is within the estimate's error. Each point has a share of 1/size in it.
        return replace(plan, tolerance=_TOLERANCE / max(4, size))

    def _for_search(self) -> Self:
        if not self._is_default:
            return super()._for_search()
        return self._copy(_log=True, _effort=self._effort or _FINAL_EFFORT)

    def _for_screening(self) -> Self:
        return self._copy(_log=True, _effort=1) if self._is_default else self._for_search()

    def _log_average(self, X: Tensor) -> Tensor:
        is_searched = self._log and self._is_default and self._guides_any_search
        is_searched = is_searched and X.requires_grad and torch.is_grad_enabled()
        q = X.shape[-2] + self._num_pending
        if not (self._effort or is_searched) or self._has_closed_form(q):
            return super()._log_average(X)
        X = own = X.view_as(X)  # A node of its own, whose gradient only this criterion feeds.
        if self.X_pending is not None:
            X = torch.cat([X, match_batch_shape(self.X_pending, X)], -2)
        members, is_penalised = self._moments.members, not self._effort and q > 1
        if self._feasibility is None:
            value, gains = self._log_sampled(X)
            singles = self._log_singles(gains) if is_penalised else value
        else:
            draws = self._feasible_draws(X, self._search_draws(q))
            value, singles = self._log_feasible(X, draws)
        value = members.log_mean(value)
        if not is_penalised:
            return value
        return self._guide(X).guided(value, own, X, members.log_mean(singles, 1))

    def _search_draws(self, q: int) -> int:
        """How many draws each of q points has."""
        count = draws_per_point(q, _BATCH_DRAWS, _POINT_DRAWS) * max(1, self._effort)
        if self._feasibility is not None:  # A draw then costs several times as much.
            return count // 2
        if q <= _FEW_POINTS and not (self._effort or self._most_rivals):
            return _POINT_DRAWS // 2
        return count

    def _log_sampled(self, X: Tensor) -> tuple[Tensor, Gains]:
        """Each member's estimate, and the gains from which it comes."""
        # Our line search allows for the rounding of float32, which is quicker. SciPy's does not.
        q, dtype = X.shape[-2], torch.float32 if self._effort else X.dtype
        count = self._search_draws(q)
        draws = fixed_draws(q, self._most_rivals, self._power, count, dtype, X.device)
        gains, unit = self._sampled_gains(X, draws)
        value = log_sampled_improvement(gains, draws)
        if gains.loadings is not None and not (takes_shortcuts(X) and (value > _MISSED).all()):
            value = value.maximum((self._power * self._log_rough(gains)).clamp_max(_MISSED))
        return value.add(unit.log(), alpha=self._power), gains

    def _log_singles(self, gains: Gains) -> Tensor:
        """Each point's own log EI, as if its gain were normal."""
        (mean, spread), left = self._over_rivals(gains), gains.covariance.diagonal(0, -2, -1)
        return log_expected_improvement(mean, left if spread is None else left + spread)

    def _log_rough(self, gains: Gains) -> Tensor:
        """A low guess at the best point's log EI, from the moments of its gains over all the draws.

        Beside a baseline point that is the best in none of the draws, every gain is negative and
        nearly certain, and the sampled value is far too low. This takes the chance of winning from
        a normal tail, and the size of the gain from the variance that the draws leave.
        """
        mean, spread = self._over_rivals(gains)
        left = floored(gains.covariance).diagonal(0, -2, -1)
        variance = left if spread is None else left + spread
        # Half the variance, since a maximum's lower tail is lighter than a normal one.
        whole = log_expected_improvement(mean, variance / 2)
        return (whole + 0.5 * (left / variance).log()).amax(-1)

    def _guide(self, X: Tensor) -> Guide:
        if self._known_guide is None:
            self._known_guide = Guide.of(
                observed_points(self.model), self._correlation_lengths(), X
            )
        return self._known_guide
