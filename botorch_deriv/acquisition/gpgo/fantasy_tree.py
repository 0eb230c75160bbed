"""The posterior of an ensemble after a few fantasy evaluations.

Tensors end in `M x P`, for the members and the points, and a single model counts as one member.
Each evaluation adds a leading dimension for its outcomes. All is in the model's units, and of
`sign · f`, which is to be maximised.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.prediction import Prediction
from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.numerics.mvn.mixtures import mixture_quantiles

_RANGE = 4.0  # The outcomes span this many standard deviations on each side.
_SHARED_NUGGETS = 32.0  # A floor on an outcome's variance that is the same for all members.


@dataclass(frozen=True)
class Forecast:
    """The marginal distribution of f at P points.

    Attributes:
        prediction: The prediction from the real data alone.
        loadings: For each fantasy evaluation, the change in the mean per unit of its `residual`.
    """

    points: Tensor
    prediction: Prediction
    mean: Tensor
    variance: Tensor
    loadings: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class Evaluation:
    """The fantasy outcomes at one point, as `before.mean + std · residual` for each member."""

    before: Forecast
    std: Tensor
    residual: Tensor


@dataclass(frozen=True)
class FantasyTree:
    """A posterior that takes each fantasy evaluation as a rank-one update, with no new model.

    Attributes:
        noise: `M x 1`: the noise variance of an outcome.
        log_weights: `... x M x 1`: the members' log weights, given the outcomes.
    """

    posterior: ExactPosterior
    sign: float
    noise: Tensor
    log_weights: Tensor
    evaluations: tuple[Evaluation, ...] = ()

    def forecast(self, U: Tensor) -> Forecast:
        """The forecast at `... x 1 x P x d` points, or `... x M x P x d`."""
        prediction = self.posterior.predict(Functionals.values(U))
        variance = prediction.variance(self.posterior.prior.kernel.variance_at(U))
        return self.revised(Forecast(U, prediction, self.sign * prediction.mean, variance))

    def revised(self, forecast: Forecast) -> Forecast:
        """Update an earlier forecast with the evaluations that it has not yet seen."""
        for evaluation in self.evaluations[len(forecast.loadings) :]:
            loading = self.covariance(forecast, evaluation.before)[..., 0] / evaluation.std
            forecast = replace(
                forecast,
                mean=forecast.mean.addcmul(loading, evaluation.residual),
                variance=forecast.variance - loading.square(),
                loadings=(*forecast.loadings, loading),
            )
        return forecast

    def covariance(self, left: Forecast, right: Forecast) -> Tensor:
        """The `... x M x P_left x P_right` covariance of two up-to-date forecasts."""
        sites = Functionals.values(left.points), Functionals.values(right.points)
        prior = covariance(self.posterior.prior.kernel, *sites)
        total = left.prediction.covariance(prior, right.prediction)
        for first, second in zip(left.loadings, right.loadings, strict=True):
            total = total - first.unsqueeze(-1) * second.unsqueeze(-2)
        return total

    def std(self, forecast: Forecast) -> Tensor:
        """The standard deviation of an outcome at each point."""
        # The members' nuggets differ, and an outcome must not tell them apart by that.
        prior = self.posterior.prior_variance()
        typical = self.posterior.members.mean(prior, 1)
        floor = smallest_nugget(typical.dtype) * (prior + _SHARED_NUGGETS * typical)
        return (forecast.variance.relu() + self.noise + floor).sqrt()

    def after(self, point: Forecast, count: int) -> tuple["FantasyTree", Tensor]:
        """The posteriors that evaluating one point could lead to, and their log probabilities.

        The outcomes are quantiles of the mixture, so all members meet the same ones, and each
        outcome reweights the members by Bayes's rule.
        """
        mean, std = point.mean, self.std(point)
        z = torch.linspace(-1, 1, count, dtype=mean.dtype, device=mean.device)
        z = (z * _RANGE * (1 - 1 / count)).view(-1, *[1] * mean.dim())
        log_probs = (-0.5 * z.square()).log_softmax(0)
        z = z * (log_probs.exp() * z.square()).sum().rsqrt()
        weights = self.log_weights[..., 0].exp()
        outcomes = mixture_quantiles(mean[..., 0], std[..., 0], weights, z[..., 0])
        residual = (outcomes.unsqueeze(-1) - mean) / std
        log_weights = (self.log_weights - std.log() - 0.5 * residual.square()).log_softmax(-2)
        evaluations = (*self.evaluations, Evaluation(point, std, residual))
        return replace(self, log_weights=log_weights, evaluations=evaluations), log_probs[..., 0]

    def log_mean(self, logs: Tensor) -> Tensor:
        """`... x P`: the logarithm of the members' weighted mean."""
        return (logs + self.log_weights).logsumexp(-2)
