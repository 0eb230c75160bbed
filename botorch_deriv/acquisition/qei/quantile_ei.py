"""Multipoint expected improvement of a posterior quantile."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.keywords import explains_sampling_keywords
from botorch_deriv.acquisition.linear_forms import OnSamples
from botorch_deriv.acquisition.outputs import as_transform
from botorch_deriv.acquisition.qei.base import checked_baseline
from botorch_deriv.acquisition.qei.ei import qAnalyticEI
from botorch_deriv.numerics.linalg import covariance_root, floored


class qAnalyticEQI(qAnalyticEI):
    """The expected quantile improvement of a batch, for noisy observations.

        qEQI(X) = E[((max_k Q'(x_k) − max_l Q(b_l))⁺)^p]

    `Q = μ − κσ` is the posterior quantile that f exceeds with probability `quantile`, and the b_l
    are the observed points. Q' is Q once the batch's values are observed with noise variance τ². If
    f at the batch has covariance Σ, then Q' is Gaussian, with covariance `S = Σ (Σ + τ²I)⁻¹ Σ` and
    mean `μ − κ √diag(Σ − S)`.

    This is the criterion of Picheny et al. (2013), extended to a batch as in section 2.1 of Marmin,
    Chevalier and Ginsbourger (2016). It maps `b x q x d` batches to b values. Give `optimize_acqf`
    its logarithm, `qLogAnalyticEQI`.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        X_baseline: The `n x d` observed points. Under constraints, only those that are more likely
            feasible than not count.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        quantile: Φ(κ), from 0.5, which makes Q the mean, to below 1.
        noise: τ², in the outcome's units. None is the model's learned or mean known variance.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        method: How the gradient is found. "exact" takes q(q + 3)/2 CDFs. "pathwise" takes q, and is
            less accurate. Powers above 1 use it in place of "exact". "tangent" is the approximation
            of Marmin et al., with 2q CDFs.
        num_points: The number of cubature points for each CDF, at most 2²⁰. None picks it by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, Q is `μ + κσ`, and improvement is below its smallest value.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 32 for "exact", and otherwise 64.
        for_search: Has an effect only in the log class.

    Example:
        >>> acquisition = qAnalyticEQI(model, X_baseline=train_X, quantile=0.9)
        >>> acquisition(X)  # b x q x d -> b
    """

    _gains_are_improvements = False

    @explains_sampling_keywords
    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        objective: OnSamples | None = None,
        constraints: Sequence[OnSamples] | None = None,
        *,
        quantile: float = 0.9,
        noise: float | None = None,
        power: int = 1,
        method: str = "exact",
        num_points: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        for_search: bool = True,
    ) -> None:
        if not 0.5 <= quantile < 1:
            raise ValueError(f"quantile is {quantile!r}. Give at least 0.5, and less than 1.")
        if noise is not None and not 0 <= noise < torch.inf:
            raise ValueError(f"noise is {noise!r}. Give a finite variance that is not negative.")
        if method == "proxy":
            raise ValueError("method 'proxy' is for f itself. 'pathwise' gives the same gradient.")
        super().__init__(
            model,
            0.0,
            objective,
            constraints,
            power=power,
            method=method,
            num_points=num_points,
            posterior_transform=posterior_transform,
            maximize=maximize,
            X_pending=X_pending,
            for_search=for_search,
        )
        baseline = checked_baseline(X_baseline, self._moments.like)
        self._kappa = NormalDist().inv_cdf(quantile)
        self._move_level_to(baseline)
        singles = self._singly(baseline)
        with torch.no_grad():
            mean, variance, unit = self._improvement(singles)
            quantiles = mean - self._kappa * variance[..., 0].relu().sqrt()
            if self._feasibility is not None:
                is_kept = self._moments.members.lift(self._is_likely_feasible(baseline), 0)
                quantiles = quantiles.where(is_kept[..., None], self._floor(baseline)[..., None])
            self._best_quantile = quantiles.amax(0)
            transform = posterior_transform if objective is None else as_transform(model, objective)
            level = self._model_noise(singles[0], transform) if noise is None else noise
            self._noise = (level / unit.square())[..., None, None]

    def _model_noise(self, x: Tensor, transform: PosteriorTransform | None) -> Tensor:
        """What `observation_noise` adds to the variance at one point, for each model of a batch."""
        noisy, exact = (
            self.model.posterior(x, observation_noise=adds, posterior_transform=transform)
            for adds in (True, False)
        )
        added = noisy.distribution.covariance_matrix - exact.distribution.covariance_matrix
        return self._moments.members.pick(added[..., 0, 0].relu(), -1)

    def _gain_moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, covariance, unit = self._improvement(X)
        identity = torch.eye(X.shape[-2], dtype=X.dtype, device=X.device)
        root = covariance_root(floored(covariance + self._noise * identity))
        learned = torch.linalg.solve_triangular(root, covariance, upper=False)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        # Σ − S = τ² (Σ + τ²I)⁻¹ Σ, which avoids cancellation.
        remaining = self._noise[..., 0] * (inverse * learned).sum(-2)
        std = remaining.clamp_min(torch.finfo(X.dtype).tiny ** 0.5).sqrt()
        return mean - self._kappa * std - self._best_quantile, learned.mT @ learned, unit


class qLogAnalyticEQI(qAnalyticEQI):
    """The logarithm of a batch's expected quantile improvement, for noisy observations.

        log qEQI(X) = log E[((max_k Q'(x_k) − max_l Q(b_l))⁺)^p]

    `Q = μ − κσ` is the posterior quantile that f exceeds with probability `quantile`, and the b_l
    are the observed points. Q' is Q once the batch's values are observed with noise variance τ². If
    f at the batch has covariance Σ, then Q' is Gaussian, with covariance `S = Σ (Σ + τ²I)⁻¹ Σ` and
    mean `μ − κ √diag(Σ − S)`.

    This is the criterion of Picheny et al. (2013), extended to a batch as in section 2.1 of Marmin,
    Chevalier and Ginsbourger (2016). It maps `b x q x d` batches to b values. Unlike `qAnalyticEQI`
    it does not underflow, so it is the one to optimise.

    While X requires a gradient, it returns a cheaper estimate that is made for searching, less a
    penalty on points that cannot win, and a negligible gradient reads 0. Without a gradient, or
    given `num_points` or `for_search=False`, it is exact.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        X_baseline: The `n x d` observed points. Under constraints, only those that are more likely
            feasible than not count.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        quantile: Φ(κ), from 0.5, which makes Q the mean, to below 1.
        noise: τ², in the outcome's units. None is the model's learned or mean known variance.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        method: How the gradient is found. "exact" takes q(q + 3)/2 CDFs. "pathwise" takes q, and is
            less accurate. Powers above 1 use it in place of "exact". "tangent" is the approximation
            of Marmin et al., with 2q CDFs.
        num_points: The number of cubature points for each CDF, at most 2²⁰. None picks it by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, Q is `μ + κσ`, and improvement is below its smallest value.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 32 for "exact", and otherwise 64.
        for_search: If False, the value is exact whether or not X requires a gradient.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEQI(model, train_X), bounds, q=4)
    """

    _log = True
