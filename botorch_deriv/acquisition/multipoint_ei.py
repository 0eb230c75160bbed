"""Multipoint expected improvement, without sampling."""

from typing import Self

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import concatenate_pending_points, is_ensemble, t_batch_mode_transform
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion, checked_level
from botorch_deriv.acquisition.belief import belief_of
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.numerics.expected_max import log_expected_max

MAX_Q = 32
MAX_POINTS = 2**20
# By q. These hold the value to 1e-3 and the gradient to 1e-2 on nearly singular batches.
_DEFAULT_POINTS = {1: 1, 2: 128, 3: 256, 4: 1024, 5: 4096, 6: 4096}
_LARGE_Q_POINTS = 8192
# A search needs only the way uphill. Its results are then judged by the full rule.
_SEARCH_POINTS = 256


class qAnalyticEI(Criterion):
    """The expected improvement of a batch, `E[(max_k f(x_k) − best_f)⁺]`, from normal CDFs.

    This is the criterion of Ginsbourger, Le Riche and Carraro (2008). Its exact gradient takes
    q(q + 3)/2 CDFs, which give the value too. The result is deterministic. It underflows far
    from the incumbent, so give `optimize_acqf` the twin `qLogAnalyticEI`.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is
            read once, here, and later changes to it are not seen.
        best_f: The value to improve on: a number, or a tensor of the batch shape.
        power: 1.
        method: "exact".
        num_points: The cubature points for each CDF, at most 2²⁰. None picks them by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below `best_f`.
        X_pending: `m x d` points that are being evaluated. `q + m` is at most 32.

    Example:
        >>> acquisition = qAnalyticEI(model, best_f=Y.max())
        >>> acquisition(X)  # b x q x d -> b
    """

    best_f: Tensor

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        *,
        power: int = 1,
        method: str = "exact",
        num_points: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if power != 1:
            raise ValueError(f"power is {power!r}, but only power=1 is available.")
        if method != "exact":
            raise ValueError(f"method is {method!r}, but only method='exact' is available.")
        if num_points is not None:
            check_count("num_points", num_points, most=MAX_POINTS)
        super().__init__(model, belief_of(model, posterior_transform), maximize, X_pending)
        self._num_points = num_points
        like = self._belief.like
        like = next(model.parameters(), None) if like is None else like
        self.register_buffer("best_f", checked_level(best_f, like))

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The criterion for each of `... x q x d` batches."""
        self._check_points(X)
        return self._reported(self._log_value(X))

    @concatenate_pending_points
    def _log_value(self, X: Tensor) -> Tensor:
        q = X.shape[-2]
        mean, covariance, unit = self._improvement(X)
        num_points = self._num_points or _DEFAULT_POINTS.get(q, _LARGE_Q_POINTS)
        covariance = covariance.expand(*mean.shape, q)
        log_value = log_expected_max(mean, covariance, num_points) + unit.log()
        return logmeanexp(log_value, dim=-1) if is_ensemble(self.model) else log_value

    @property
    def _incumbent(self) -> Tensor:
        return self.best_f

    def _check_batch_size(self, q: int) -> None:
        pending = self._num_pending
        if not 1 <= q + pending <= MAX_Q:
            raise ValueError(
                f"q is {q}, with {pending} pending points, but analytic qEI takes 1 to {MAX_Q} "
                "points in all. Use smaller batches, or qLogExpectedImprovement."
            )

    def _for_search(self) -> Self:
        twin = self._as_log()
        if self._num_points is None:
            twin._num_points = _SEARCH_POINTS
        return twin


class qLogAnalyticEI(qAnalyticEI):
    """The logarithm of `qAnalyticEI`, with the same arguments.

    It is finite, and its gradient accurate, however far the batch is from improving.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEI(model, best_f=Y.max()), bounds, q=4)
    """

    _log = True
