"""Multipoint expected improvement, without sampling."""

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.keywords import explains_sampling_keywords
from botorch_deriv.acquisition.linear_forms import OnSamples
from botorch_deriv.acquisition.moments import CachedMoments
from botorch_deriv.acquisition.qei.base import MAX_LARGE_Q, MAX_POWER, MAX_Q
from botorch_deriv.acquisition.qei.searched import ExpectedGain
from botorch_deriv.kernels import require_derivatives
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.numerics.improvement import qei_estimators
from botorch_deriv.numerics.improvement.expected_max import log_expected_max
from botorch_deriv.numerics.improvement.feasible import FeasibleDraws, log_feasible_improvement
from botorch_deriv.numerics.improvement.importance_sampling import Draws, Gains
from botorch_deriv.numerics.known_gradients import with_gradients

METHODS = ("exact", "pathwise", "tangent", "proxy")


class qAnalyticEI(ExpectedGain):
    """The expected improvement of a batch, computed from normal CDFs with no sampling.

        qEI(X) = E[((max_k f(x_k) − best_f)⁺)^p]

    The criterion is that of Ginsbourger, Le Riche and Carraro (2008), and its closed form that of
    Marmin, Chevalier and Ginsbourger (2016). It maps `b x q x d` batches to b values. It underflows
    far from the incumbent, so give `optimize_acqf` its logarithm, `qLogAnalyticEI`.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        best_f: The value to improve on: a number, or a tensor of the batch shape.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        method: How the gradient is found. "exact" takes q(q + 3)/2 CDFs, which give the value too.
            "pathwise" takes only the value's q CDFs, and is less accurate. Powers above 1 use it in
            place of "exact". "tangent" and "proxy" are the approximations of Marmin et al., with 2q
            and q(2d + 3) CDFs.
        num_points: The number of cubature points for each CDF, at most 2²⁰. None picks it by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below `best_f`.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 32 for "exact", and otherwise 64.
        for_search: Has an effect only in the log class.

    Example:
        >>> acquisition = qAnalyticEI(model, best_f=Y.max())
        >>> acquisition(X)  # b x q x d -> b
    """

    _gains_are_improvements = True  # False wherever `_gain_moments` is overridden.

    @explains_sampling_keywords
    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        objective: OnSamples | None = None,
        constraints: Sequence[OnSamples] | None = None,
        *,
        power: int = 1,
        method: str = "exact",
        num_points: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        for_search: bool = True,
    ) -> None:
        check_count("power", power, most=MAX_POWER)
        if method not in METHODS:
            raise ValueError(f"method is {method!r}. Choose from {METHODS}.")
        super().__init__(
            model,
            best_f,
            objective,
            constraints,
            num_points,
            posterior_transform,
            maximize,
            X_pending,
        )
        self._power, self._is_default = int(power), num_points is None and method == "exact"
        self._method = "pathwise" if method == "exact" and power > 1 else method
        self._max_q = MAX_Q if self._method == "exact" else MAX_LARGE_Q
        self._guides_any_search = for_search
        if self._feasibility is not None:
            if method not in METHODS[:2]:
                raise UnsupportedError(f"method {method!r} takes no constraints. Leave method out.")
            self._max_q = MAX_LARGE_Q
        if method == "proxy":
            if not isinstance(self._moments, CachedMoments):
                raise UnsupportedError(
                    f"method 'proxy' needs the derivatives of this {type(model).__name__}, with no "
                    "objective or posterior_transform. Use method='pathwise' for the same gradient."
                )
            require_derivatives(self._moments.posterior.prior.kernel)

    def _gain_moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, covariance and unit of the gains whose expected maximum is the criterion."""
        return self._improvement(X)

    def _sampled_gains(self, X: Tensor, draws: Draws) -> tuple[Gains, Tensor]:
        mean, covariance, unit = self._gain_moments(X)
        return Gains(mean, covariance), unit

    def _log_feasible(self, X: Tensor, draws: FeasibleDraws) -> tuple[Tensor, Tensor]:
        assert self._feasibility is not None
        mean, covariance, unit = self._gain_moments(X)
        outcomes = self._feasibility.outcomes(X, mean, covariance)
        value, singles = log_feasible_improvement(outcomes, draws)
        return value + self._power * unit.log(), singles

    def _has_closed_form(self, q: int) -> bool:
        return q == 1 and self._method == "exact"

    def _log_value(self, X: Tensor) -> Tensor:
        q, method = X.shape[-2], self._method
        if self._has_closed_form(q) and self._gains_are_improvements:
            return self._log_single_improvement(X)
        points = self._num_points or _default_points(q, method)
        if self._feasibility is not None:
            return self._log_feasible(X, self._feasible_draws(X))[0]
        if method == "proxy" and X.requires_grad and torch.is_grad_enabled():
            return self._log_proxy(X, points)
        mean, covariance, unit = self._gain_moments(X)
        if method == "exact":
            return log_exact_improvement(mean, covariance, self._num_points) + unit.log()
        estimator = qei_estimators.pathwise if method == "pathwise" else qei_estimators.tangent
        return estimator(mean, covariance, self._power, points) + self._power * unit.log()

    def _log_proxy(self, X: Tensor, points: int) -> Tensor:
        """The log criterion, with the proxy gradient of Marmin et al. (2016) attached."""
        assert isinstance(self._moments, CachedMoments)
        posterior, (q, d) = self._moments.posterior, X.shape[-2:]
        U = posterior.members.lift(posterior.units.inputs(X))
        with torch.no_grad():
            mean, covariance, unit = self._gain_moments(X)
            means, joint = posterior.moments(U, Functionals.values_and_gradients)
            d_mean = self._sign * means.unflatten(-1, (q, 1 + d))[..., 1:]
            cross = joint[..., :: 1 + d].unflatten(-2, (q, 1 + d))[..., 1:, :]
            value, slopes = qei_estimators.proxy(
                mean, covariance, d_mean, cross, self._power, points
            )
        return with_gradients(value + self._power * unit.log(), [U.expand_as(slopes)], [slopes])


class qLogAnalyticEI(qAnalyticEI):
    """The logarithm of a batch's expected improvement, from normal CDFs with no sampling.

        log qEI(X) = log E[((max_k f(x_k) − best_f)⁺)^p]

    The criterion is that of Ginsbourger, Le Riche and Carraro (2008), and its closed form that of
    Marmin, Chevalier and Ginsbourger (2016). It maps `b x q x d` batches to b values. Unlike
    `qAnalyticEI` it does not underflow: it is finite however far the batch is from improving.

    While X requires a gradient, it returns a cheaper estimate that is made for searching, less a
    penalty on points that cannot win, and a negligible gradient reads 0. Without a gradient, or
    given `num_points` or `for_search=False`, it is exact.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        best_f: The value to improve on: a number, or a tensor of the batch shape.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        method: How the gradient is found. "exact" takes q(q + 3)/2 CDFs, which give the value too.
            "pathwise" takes only the value's q CDFs, and is less accurate. Powers above 1 use it in
            place of "exact". "tangent" and "proxy" are the approximations of Marmin et al., with 2q
            and q(2d + 3) CDFs.
        num_points: The number of cubature points for each CDF, at most 2²⁰. None picks it by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below `best_f`.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 32 for "exact", and otherwise 64.
        for_search: If False, the value is exact whether or not X requires a gradient.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEI(model, best_f=Y.max()), bounds, q=4)
    """

    _log = True


def log_exact_improvement(mean: Tensor, covariance: Tensor, num_points: int | None) -> Tensor:
    """The method "exact" for gains with these moments, on the default rule if none is given."""
    q, covariance = mean.shape[-1], covariance.expand(*mean.shape, -1)
    if num_points is not None or q <= 2:
        return log_expected_max(mean, covariance, num_points)
    return log_expected_max(mean, covariance, _default_points(q, "exact"), is_adaptive=True)


def _default_points(q: int, method: str) -> int:
    """Cubature points that, up to q = 8, give the exact value to 1e-3 and its gradient to 1e-2."""
    if q <= 3 and method == "exact":
        return 256
    return 1024 if q <= 4 else 4096 if q <= 6 else 8192
