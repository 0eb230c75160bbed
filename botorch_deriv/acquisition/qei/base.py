"""The base class of the analytic batch criteria."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion, SearchPlan, checked_level
from botorch_deriv.acquisition.linear_forms import OnSamples
from botorch_deriv.acquisition.outputs import objective_and_feasibility
from botorch_deriv.numerics.checks import check_count, check_finite, check_points
from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.improvement.feasible import FeasibleDraws, feasible_draws
from botorch_deriv.numerics.mvn.lattice import MAX_POINTS

# The largest batch when the gradient takes O(q²) CDFs, and when it takes fewer.
MAX_Q, MAX_LARGE_Q = 32, 64
MAX_POWER = 8
# A search needs only a rough gradient. The value that it reports is from the full cubature rule.
_SEARCH_POINTS = 256
_RECOMBINED_Q = range(5, 16)  # Smaller and larger batches gain nothing by exchanging points.
# Under constraints: the fewest draws for a batch and for each of its points, and the most numbers.
_BATCH_DRAWS, _POINT_DRAWS, _MAX_NUMBERS = 4096, 512, 2**26
_FLOOR_POINTS, _FLOOR_DEVIATIONS = 32, 6.0  # As in BoTorch.


class Multipoint(Criterion):
    """A function of the joint normal distribution of f at a batch and at the pending points.

    Attributes:
        best_f: The incumbent or, if that is uncertain, a level near it.
    """

    best_f: Tensor
    _max_q = MAX_Q
    _power: int

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        objective: OnSamples | None,
        constraints: Sequence[OnSamples] | None,
        num_points: int | None,
        posterior_transform: PosteriorTransform | None,
        maximize: bool,
        X_pending: Tensor | None,
    ) -> None:
        if num_points is not None:
            check_count("num_points", num_points, most=MAX_POINTS)
        moments, feasibility = objective_and_feasibility(
            model, objective, constraints, posterior_transform
        )
        super().__init__(model, moments, maximize, X_pending)
        self._num_points, self._feasibility = num_points, feasibility
        like = self._moments.like
        like = next(model.parameters(), None) if like is None else like
        self.register_buffer("best_f", checked_level(best_f, like))

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The criterion for each of `... x q x d` batches."""
        self._check_points(X)
        return self._reported(self._log_average(X))

    @concatenate_pending_points
    def _log_average(self, X: Tensor) -> Tensor:
        return self._moments.members.log_mean(self._log_value(X))

    @abstractmethod
    def _log_value(self, X: Tensor) -> Tensor:
        """The log criterion for each batch, and each member of an ensemble."""

    def _feasible_draws(self, X: Tensor, count: int | None = None) -> FeasibleDraws:
        """The draws for these batches under constraints, with `count` for each point."""
        assert self._feasibility is not None
        q, C = X.shape[-2], len(self._feasibility.moments)
        in_all = _BATCH_DRAWS if self._baseline is None else 2 * _BATCH_DRAWS
        count = count or self._num_points or draws_per_point(q, in_all, _POINT_DRAWS)
        # Rounded up, so that the next model's baseline is likely to find the same draws.
        m = 0 if self._baseline is None else 1 << (len(self._baseline) - 1).bit_length()
        if (numbers := (1 + C) * (2 + q + m) * q * count) > _MAX_NUMBERS:
            raise ValueError(
                f"num_points: {count:,} draws for each of {q} points, under {C} constraints, are "
                f"{numbers:,} numbers, and the limit is {_MAX_NUMBERS:,}. Pass a lower num_points."
            )
        return feasible_draws(q, C, m, self._power, count, X.dtype, X.device)

    def _check_batch_size(self, q: int) -> None:
        pending = self._num_pending
        if not 1 <= q + pending <= self._max_q:
            raise ValueError(
                f"q is {q}, with {pending} pending points, but {type(self).__name__} takes 1 to "
                f"{self._max_q} points in all. Use smaller batches, qAnalyticEI with "
                f"method='pathwise' for up to {MAX_LARGE_Q}, or constant_liar."
            )

    def _search_plan(self, q: int) -> SearchPlan:
        if q in _RECOMBINED_Q:
            return SearchPlan("improvement", method="recombining", is_faithful=True)
        return SearchPlan("improvement", is_faithful=True)

    def _for_search(self) -> Self:
        return self._copy(_log=True, _num_points=self._num_points or _SEARCH_POINTS)

    def _for_screening(self) -> Self:
        """A copy for the first steps from many starts, which may be rougher than `_for_search`."""
        return self._for_search()

    @torch.no_grad()
    def _move_level_to(self, X: Tensor) -> None:
        """Make the incumbent the best posterior mean at these points, in any model of a batch."""
        mean, _, unit = self._improvement(self._singly(X))
        gains = self._moments.members.mean(mean.squeeze(-1) * unit)
        if self._feasibility is not None:
            floor = (self._floor(X) * unit).min()
            gains = gains.where(self._is_likely_feasible(X), floor)
        self.best_f = self.best_f + self._sign * gains.max()

    def _is_likely_feasible(self, X: Tensor) -> Tensor:
        """`n x ...` flags: whether each of `n x d` points is more likely feasible than not."""
        assert self._feasibility is not None
        logs = self._feasibility.log_probabilities(self._singly(X)).squeeze(-1)
        return self._moments.members.log_mean(logs).exp() >= 0.5

    def _floor(self, X: Tensor) -> Tensor:
        """Each model's incumbent while none of `n x d` points is feasible, as a gain.

        It is below any likely value of the objective among them, so that a search seeks
        feasibility first.
        """
        among = X.amin(0).lerp(X.amax(0), shifted_sobol(_FLOOR_POINTS, X.shape[-1], 0, X))
        mean, variance, _ = self._improvement(self._singly(torch.cat([X, among])))
        return (mean - _FLOOR_DEVIATIONS * variance[..., 0].relu().sqrt()).amin(0).squeeze(-1)


def draws_per_point(q: int, for_batch: int, for_point: int) -> int:
    """A power of two that gives a batch, and each of its q points, about so many draws or more."""
    return max(for_point, for_batch >> (q - 1).bit_length())


def checked_baseline(X_baseline: Tensor, like: Tensor | None) -> Tensor:
    """A validated copy of the `n x d` observed points."""
    check_points("X_baseline", X_baseline, like)
    if X_baseline.dim() != 2 or not len(X_baseline):
        raise ValueError(
            f"X_baseline has shape {tuple(X_baseline.shape)}. Give one n x d table of the observed "
            "points, with n of at least 1."
        )
    check_finite("X_baseline", X_baseline, "Remove that point.")
    return X_baseline.detach().clone()
