"""The base classes of our acquisition functions, and how each asks to be searched."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.moments import PosteriorMoments, shortest_lengths
from botorch_deriv.acquisition.outputs import Feasibility
from botorch_deriv.numerics.checks import check_finite, check_points
from botorch_deriv.numerics.improvement.feasible import Outcomes
from botorch_deriv.numerics.tensors import map_tensors

TOLERANCE = 1e-4
_ONE_POINT = "scores one point alone. Use q=1 with no X_pending, or qLogAnalyticEI for a batch."


@dataclass(frozen=True)
class SearchPlan:
    """How `suggest` should search a criterion. The defaults suit any acquisition function.

    Attributes:
        starts: How starting batches are built from a pool of points. "value" grows each greedily
            on the criterion itself. "improvement" does so on expected improvement, which is far
            cheaper. "shortlist" has the criterion rank such batches. "maxima" takes single points
            at different local maxima.
        restarts: How many starts to search from.
        method: The local search, unless the caller's arguments rule it out. "recombining" lets
            restarts exchange points, and "stochastic" draws fresh fantasies at every step.
        tolerance: A search ends at a step that gains less than this in the log criterion.
        is_exact: Whether a single point's value is right to rounding, with no search inside it.
        has_direction: Whether a derivative's direction is searched along with the points.
        is_faithful: Whether the cheap form that is searched can also pick the best result.
    """

    starts: Literal["value", "improvement", "shortlist", "maxima"] = "value"
    restarts: int = 4
    method: Literal["lbfgs", "recombining", "stochastic"] = "lbfgs"
    tolerance: float = TOLERANCE
    is_exact: bool = True
    has_direction: bool = False
    is_faithful: bool = False


class Criterion(AcquisitionFunction):
    """A positive acquisition function that is computed in logs, from posterior moments.

    A subclass computes the logarithm, and `_reported` exponentiates it unless `_log` is set. The
    `_for_*` methods give `suggest` cheap copies that suit each stage of its search.
    """

    X_pending: Tensor | None
    _baseline: Tensor | None = None  # If the incumbent is uncertain, it is f's maximum over these.
    _feasibility: Feasibility | None = None
    _lowest: Tensor | None = None  # The gain that stands in if none of the baseline is feasible.

    def __init__(
        self, model: Model, moments: PosteriorMoments, maximize: bool, X_pending: Tensor | None
    ) -> None:
        super().__init__(model)
        self._moments, self._sign = moments, 1.0 if maximize else -1.0
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)

    @property
    def maximize(self) -> bool:
        """Whether larger values of f are better. BoTorch's `sample_around_best` reads this."""
        return self._sign > 0

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the points that are being evaluated."""
        if X_pending is not None:
            check_points("X_pending", X_pending, self._moments.like)
            check_finite("X_pending", X_pending, "Remove that point.")
        super().set_X_pending(X_pending)

    @abstractmethod
    def _check_batch_size(self, q: int) -> None:
        """Refuse a batch that is too large, counting the pending points."""

    @property
    def _incumbent(self) -> Tensor:
        """The level from which `_improvement` is measured. Without `best_f`, override this."""
        return self.best_f

    def _improvement(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `... x q` mean and the covariance of `sign · (f(X) − incumbent) / unit`, and unit."""
        mean, covariance, unit = self._moments.excess(X, self._incumbent)
        return self._sign * mean, covariance, unit

    def _outcomes(self, X: Tensor) -> Outcomes:
        """The moments of `_improvement`, and those of any constraints."""
        mean, covariance, _ = self._improvement(X)
        if self._feasibility is None:
            return Outcomes(mean.unsqueeze(-2), covariance.unsqueeze(-3), None)
        return self._feasibility.outcomes(X, mean, covariance)

    def _log_single_improvement(self, X: Tensor) -> Tensor:
        """Each member's log expected feasible improvement, at `... x 1 x d` points."""
        value = self._moments.log_improvement(X, self._incumbent, self._sign)
        if self._feasibility is None:
            return value
        return value + self._feasibility.log_probabilities(X).squeeze(-1)

    def _singly(self, X: Tensor) -> Tensor:
        """Reshape `n x d` points to n batches of one point, which broadcast against any models."""
        return X.view(len(X), *[1] * (self._moments.batch_dims + 1), X.shape[-1])

    def _thinned(self, count: int) -> Self:
        """A copy with at most `count` ensemble members. Only its improvements are valid."""
        feasibility = self._feasibility and self._feasibility.thinned(count)
        return self._copy(_moments=self._moments.thinned(count), _feasibility=feasibility)

    @property
    def _num_pending(self) -> int:
        return 0 if self.X_pending is None else self.X_pending.shape[-2]

    def _correlation_lengths(self) -> Tensor | None:
        margins = () if self._feasibility is None else self._feasibility.moments
        return shortest_lengths([self._moments, *margins])

    def _check_points(self, X: Tensor) -> None:
        check_points("X", X, self._moments.like)
        self._check_batch_size(X.shape[-2])

    def _reported(self, log_value: Tensor) -> Tensor:
        """What `forward` returns, given the criterion's logarithm."""
        return log_value if self._log else log_value.exp()

    def _copy(self, **changes: Any) -> Self:
        """A copy with these attributes changed. It shares the posterior, but not `X_pending`."""
        variant = copy(self)
        variant.__dict__.update(changes, _buffers=dict(self._buffers))
        return variant

    def _as_log(self) -> Self:
        return self._copy(_log=True)

    def _for_search(self) -> Self:
        """A copy that returns logarithms, only as accurately as a local search needs."""
        return self._as_log()

    @abstractmethod
    def _search_plan(self, q: int) -> SearchPlan:
        """How batches of q points are best searched."""

    def _for_ranking(self) -> Self:
        """The criterion that ranks a search's results, free of errors that the search exploited."""
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        """Make `.to()` reach the tensors that are neither parameters nor buffers."""
        self.__dict__.update({name: map_tensors(fn, value) for name, value in vars(self).items()})
        return super()._apply(fn, *args, **kwargs)


class SinglePoint(Criterion):
    """A criterion for q = 1, with no pending points."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points, as BoTorch's analytic acquisition functions do."""
        if X_pending is not None:
            raise UnsupportedError(f"X_pending: {type(self).__name__} {_ONE_POINT}")

    def _check_batch_size(self, q: int) -> None:
        if q != 1:
            raise ValueError(f"q is {q}, but {type(self).__name__} {_ONE_POINT}")

    def _for_screening(self) -> Self:
        """This criterion or, if it is costly, a cheap one with maxima in the same places."""
        return self


def search_plan(acq_function: AcquisitionFunction, q: int) -> SearchPlan:
    """The criterion's own plan, or the default for an acquisition function that is not ours."""
    return acq_function._search_plan(q) if isinstance(acq_function, Criterion) else SearchPlan()


def checked_level(best_f: float | Tensor, like: Tensor | None) -> Tensor:
    """A copy of `best_f` in the model's dtype: a buffer would make a Python float float32."""
    dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
    level = torch.as_tensor(best_f, dtype=dtype, device=device).detach().clone()
    check_finite("best_f", level, "Leave missing values out when you take the best.")
    return level.reshape(()) if level.numel() == 1 else level
