"""Multipoint expected improvement, without sampling."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import concatenate_pending_points, is_ensemble, t_batch_mode_transform
from torch import Tensor

from botorch_deriv.acquisition.belief import belief_of
from botorch_deriv.numerics.checks import check_count, check_finite, check_points
from botorch_deriv.numerics.expected_max import log_expected_max
from botorch_deriv.numerics.tensors import map_tensors

MAX_Q = 32
MAX_POINTS = 2**20
# By q. These hold the value to 1e-3 and the gradient to 1e-2 on nearly singular batches.
_DEFAULT_POINTS = {1: 1, 2: 128, 3: 256, 4: 1024, 5: 4096, 6: 4096}
_LARGE_Q_POINTS = 8192


class qAnalyticEI(AcquisitionFunction):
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
    X_pending: Tensor | None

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
        super().__init__(model)
        self._belief = belief_of(model, posterior_transform)
        self._num_points = num_points
        self._sign = 1.0 if maximize else -1.0
        like = self._belief.like
        like = next(model.parameters(), None) if like is None else like
        dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
        level = torch.as_tensor(best_f, dtype=dtype, device=device).detach().clone()
        check_finite("best_f", level, "Leave missing values out when you take the best.")
        self.register_buffer("best_f", level.reshape(()) if level.numel() == 1 else level)
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the points that are being evaluated."""
        if X_pending is not None:
            check_points("X_pending", X_pending, self._belief.like)
            check_finite("X_pending", X_pending, "Remove that point.")
        super().set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The criterion for each of `... x q x d` batches."""
        check_points("X", X, self._belief.like)
        self._check_batch_size(X.shape[-2])
        log_value = self._log_value(X)
        return log_value if self._log else log_value.exp()

    @concatenate_pending_points
    def _log_value(self, X: Tensor) -> Tensor:
        q = X.shape[-2]
        mean, covariance, unit = self._improvement(X)
        num_points = self._num_points or _DEFAULT_POINTS.get(q, _LARGE_Q_POINTS)
        covariance = covariance.expand(*mean.shape, q)
        log_value = log_expected_max(mean, covariance, num_points) + unit.log()
        return logmeanexp(log_value, dim=-1) if is_ensemble(self.model) else log_value

    def _improvement(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and covariance of each point's gain on `best_f`, and their unit."""
        mean, covariance, unit = self._belief.excess(X, self.best_f)
        return self._sign * mean, covariance, unit

    def _check_batch_size(self, q: int) -> None:
        pending = 0 if self.X_pending is None else self.X_pending.shape[-2]
        if not 1 <= q + pending <= MAX_Q:
            raise ValueError(
                f"q is {q}, with {pending} pending points, but analytic qEI takes 1 to {MAX_Q} "
                "points in all. Use smaller batches, or qLogExpectedImprovement."
            )

    def _as_log(self, num_points: int | None = None) -> Self:
        """The log twin, sharing the snapshot, optionally with a cheaper rule."""
        twin = copy(self)
        twin._buffers = dict(self._buffers)
        twin._log, twin._num_points = True, self._num_points or num_points
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self._belief = map_tensors(fn, self._belief)
        return super()._apply(fn, *args, **kwargs)


class qLogAnalyticEI(qAnalyticEI):
    """The logarithm of `qAnalyticEI`, with the same arguments.

    It is finite, and its gradient accurate, however far the batch is from improving.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEI(model, best_f=Y.max()), bounds, q=4)
    """

    _log = True
