"""Multipoint expected improvement on an uncertain incumbent."""

import math
from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from numpy.random import default_rng
from torch import Tensor

from botorch_deriv.acquisition.keywords import explains_sampling_keywords
from botorch_deriv.acquisition.linear_forms import OnSamples
from botorch_deriv.acquisition.qei.base import MAX_LARGE_Q, MAX_POWER, MAX_Q, checked_baseline
from botorch_deriv.acquisition.qei.ei import log_exact_improvement
from botorch_deriv.acquisition.qei.incumbents import FeasibleRivals, Rivals
from botorch_deriv.acquisition.qei.searched import ExpectedGain
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.numerics.draws import balanced_normals
from botorch_deriv.numerics.improvement.feasible import (
    FeasibleDraws,
    log_feasible_improvement,
)
from botorch_deriv.numerics.improvement.importance_sampling import Draws, Gains
from botorch_deriv.numerics.improvement.qei_estimators import pathwise
from botorch_deriv.numerics.improvement.rivals import log_added_improvement
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root

_DEFAULT_POINTS = 4096
_MAX_BASELINE, _SHORTLIST, _PRUNING_DRAWS, _PRUNING_MEMBERS = 64, 512, 4096, 64
_TOLERANCE = 2e-4  # Relative to the standard deviation of the baseline's maximum.


class qAnalyticNoisyEI(ExpectedGain):
    """The expected improvement of a batch on the best of some noisily observed points.

        qNEI(X) = E[((max_k f(x_k) − max_l f(b_l))⁺)^p]

    The b_l are the observed points, where f is uncertain too. This is equation 4 of Marmin,
    Chevalier and Ginsbourger (2016), and takes one integral for each point of the batch. It maps
    `b x q x d` batches to b values. It tends to `qAnalyticEI` as the noise vanishes. Give
    `optimize_acqf` its logarithm, `qLogAnalyticNoisyEI`.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        X_baseline: The `n x d` observed points. Those that could be the best, at most 64, are kept
            as the attribute `X_baseline`. Under constraints the incumbent is the best feasible one.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        num_points: The number of cubature points for each integral, at most 2²⁰. None is 4,096, or
            fewer where they are enough.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below the baseline's minimum.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 64.
        for_search: Has an effect only in the log class.

    Example:
        >>> acquisition = qAnalyticNoisyEI(model, X_baseline=train_X)
        >>> acquisition(X)  # b x q x d -> b
    """

    X_baseline: Tensor
    _max_q, _most_rivals = MAX_LARGE_Q, _MAX_BASELINE - 1

    @explains_sampling_keywords
    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        objective: OnSamples | None = None,
        constraints: Sequence[OnSamples] | None = None,
        *,
        power: int = 1,
        num_points: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        for_search: bool = True,
    ) -> None:
        check_count("power", power, most=MAX_POWER)
        super().__init__(
            model, 0.0, objective, constraints, num_points, posterior_transform, maximize, X_pending
        )
        self._power, baseline = int(power), checked_baseline(X_baseline, self._moments.like)
        self._move_level_to(baseline)
        self._baseline, self._allowed = self._thinned(_PRUNING_MEMBERS)._pruned(baseline)
        self.register_buffer("X_baseline", self._baseline)
        self._joint = self._moments.with_anchors(self._baseline)
        self._is_default, self._guides_any_search = num_points is None, for_search
        with torch.no_grad():
            known = self._outcomes(self._baseline)
            if self._feasibility is None:
                self._rivals = Rivals.of(known.mean[..., 0, :], known.covariance[..., 0, :, :])
            else:
                self._lowest = self._floor(baseline)
                self._feasible_rivals = FeasibleRivals.of(known, self._lowest)
                self._joint_feasibility = self._feasibility.with_anchors(self._baseline)

    def _anchored(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`_improvement`, with covariances that are with the baseline and then the batch."""
        mean, rows, unit = self._joint.excess(X, self.best_f)
        return self._sign * mean, rows, unit

    def _log_value(self, X: Tensor) -> Tensor:
        if self._feasibility is not None:
            return self._log_feasible(X, self._feasible_draws(X))[0]
        mean, rows, unit = self._anchored(X)
        mean, covariance = self._rivals.followed_by(mean, rows)
        points, others = self._num_points or _DEFAULT_POINTS, len(self.X_baseline) - 1
        if not self._is_default or self._power > 1:
            value = pathwise(mean, covariance, self._power, points, others)
        elif not others and X.shape[-2] <= MAX_Q:
            value = log_exact_improvement(mean, covariance, None)
        else:
            value = self._log_summed(mean, covariance, X.shape[-2])
            if mean.requires_grad:
                rough = pathwise(mean, covariance, 1, points, others)
                value = with_gradients(value, [rough], [torch.ones_like(rough)])
        return value + self._power * unit.log()

    @torch.no_grad()
    def _log_summed(self, mean: Tensor, covariance: Tensor, q: int) -> Tensor:
        """What the batch adds to the baseline. The pending points' part is computed only once."""
        m, pending = len(self.X_baseline) - 1, self._num_pending
        if self.X_pending is None or self.X_pending.dim() > 2 or not 0 < pending < q:
            return log_added_improvement(mean, covariance, m, q, self._allowed).clone()
        value = log_added_improvement(mean, covariance, m, q - pending, self._allowed)
        alone = self._rivals.followed_by(*self._anchored(self.X_pending)[:2])
        return value.logaddexp(log_added_improvement(*alone, m, pending, self._allowed))

    def _sampled_gains(self, X: Tensor, draws: Draws) -> tuple[Gains, Tensor]:
        mean, rows, unit = self._anchored(X)
        return self._rivals.gains(mean, rows, draws), unit

    def _over_rivals(self, gains: Gains) -> tuple[Tensor, Tensor | None]:
        return self._rivals.over_draws(gains)

    def _log_feasible(self, X: Tensor, draws: FeasibleDraws) -> tuple[Tensor, Tensor]:
        mean, rows, unit = self._anchored(X)
        outcomes = self._feasible_rivals.given(self._joint_feasibility.outcomes(X, mean, rows))
        incumbent = self._feasible_rivals.incumbent(draws)
        value, singles = log_feasible_improvement(outcomes, draws, incumbent)
        return value + self._power * unit.log(), singles

    @torch.no_grad()
    def _pruned(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The few of `n x d` points that account for the expected maximum, best mean first.

        Each is the one that adds most to the sampled maximum of those before it, so one point
        stands for all its near neighbours. A batch of models shares one list.

        Returns:
            Those points, and the error that leaving out the others is allowed to make.
        """
        floor = None if self._feasibility is None else self._floor(X)
        if len(X) > _SHORTLIST:
            X = X[self._prospects(X).topk(_SHORTLIST).indices]
        outcomes = self._outcomes(X)
        mean, size = outcomes.mean, outcomes.mean.shape[-2]
        count = max(256, _PRUNING_DRAWS // mean[..., 0, 0].numel())
        draws = balanced_normals(count, len(X), 0, mean.dtype, mean.device)
        if size > 1:  # Each outcome takes the draws in an order of its own.
            orders = default_rng(0).random((size, len(draws))).argsort()
            draws = draws[torch.from_numpy(orders).to(draws.device)]
        values = (draws @ covariance_root(outcomes.covariance).mT).add_(mean.unsqueeze(-2))
        values = values[..., 0, :, :] if floor is None else outcomes.feasible_gains(values, floor)
        top, members = values.amax(-1, keepdim=True), self._moments.members
        allowed = _TOLERANCE * members.mean(top.std(-2), 1).mean()
        shortfalls = values.neg_().add_(top).reshape(-1, *values.shape[-2:])
        weights = mean.new_ones(1) if members.weights is None else members.weights
        weights = weights.repeat(len(shortfalls) // len(weights))
        weights = weights / (weights.sum() * values.shape[-2])
        kept: list[int] = []
        while len(kept) < _MAX_BASELINE:
            loss, pick = (weights @ shortfalls.sum(-2)).min(0)
            kept.append(int(pick))
            if loss <= allowed:
                break
            # A draw whose maximum is among the kept points has no more to say.
            shortfalls = shortfalls.index_select(1, shortfalls[..., pick].any(0).nonzero()[:, 0])
            shortfalls.clamp_max_(shortfalls[..., pick, None].clone())
        return X[kept], allowed

    def _prospects(self, X: Tensor) -> Tensor:
        """A rough score of each point's chance to be the best feasible one, in any model."""
        outcomes = self._outcomes(self._singly(X))
        parts = outcomes.mean[..., 0, 0], outcomes.covariance[..., 0, 0, 0].relu().sqrt()
        mean, std, logs = (t.reshape(len(X), -1) for t in (*parts, outcomes.log_probabilities()))
        # The level is the best mean among the likely feasible points, or else the likeliest ones.
        level = mean.where(logs >= logs.amax(0) - math.log(2), -torch.inf).amax(0)
        z = ((mean - level) / (std + std.median(0).values)).nan_to_num(0.0)
        return (torch.special.log_ndtr(z) + logs).amax(-1)


class qLogAnalyticNoisyEI(qAnalyticNoisyEI):
    """The logarithm of a batch's expected improvement on the best of some noisy observations.

        log qNEI(X) = log E[((max_k f(x_k) − max_l f(b_l))⁺)^p]

    The b_l are the observed points, where f is uncertain too. This is equation 4 of Marmin,
    Chevalier and Ginsbourger (2016), and takes one integral for each point of the batch. It maps
    `b x q x d` batches to b values. Unlike `qAnalyticNoisyEI` it does not underflow, and is finite
    at any batch.

    While X requires a gradient, it returns a cheaper estimate that is made for searching, less a
    penalty on points that cannot win, and a negligible gradient reads 0. Without a gradient, or
    given `num_points` or `for_search=False`, it is exact.

    Args:
        model: Any BoTorch model with a Gaussian posterior. A `DerivGP` or a `SingleTaskGP` is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members'.
        X_baseline: The `n x d` observed points. Those that could be the best, at most 64, are kept
            as the attribute `X_baseline`. Under constraints the incumbent is the best feasible one.
        objective: A linear function of `... x q x m` samples of the model's outputs, such as a
            `LinearMCObjective`, which is then f. None is the model's one output.
        constraints: Linear functions of those samples, each negative where it is met. Only
            feasible points improve. They must be independent of f and of one another, but for two
            bounds on the same function. A batch's value is then estimated on fixed draws.
        power: p, a whole number from 1 to 8. Higher powers explore more.
        num_points: The number of cubature points for each integral, at most 2²⁰. None is 4,096, or
            fewer where they are enough.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below the baseline's minimum.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 64.
        for_search: If False, the value is exact whether or not X requires a gradient.

    Example:
        >>> X, log_value = suggest(qLogAnalyticNoisyEI(model, train_X), bounds, q=4)
    """

    _log = True
