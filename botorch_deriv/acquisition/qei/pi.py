"""The probability that a batch improves."""

from collections.abc import Sequence

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.keywords import explains_sampling_keywords
from botorch_deriv.acquisition.linear_forms import OnSamples
from botorch_deriv.acquisition.qei.base import Multipoint
from botorch_deriv.numerics.improvement.feasible import log_feasible_improvement
from botorch_deriv.numerics.mvn.cdf import log_any_positive


class qAnalyticPI(Multipoint):
    """The probability that a batch improves, computed from normal CDFs with no sampling.

        qPI(X) = P(max_k f(x_k) > best_f)

    This is the multipoint probability of improvement of Ginsbourger, Le Riche and Carraro (2008).
    It maps `b x q x d` batches to b values. Its error is relative, however small the probability,
    and `suggest` searches its logarithm.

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
        num_points: The number of cubature points for each CDF, at most 2²⁰. None picks it by q.
        posterior_transform: A linear transform to one output.
        maximize: If False, improvement is below `best_f`.
        X_pending: `m x d` points that are being evaluated, which join every batch. `q + m` is at
            most 32.

    Example:
        >>> acquisition = qAnalyticPI(model, best_f=Y.max())
        >>> acquisition(X)  # b x q x d -> b
    """

    _power = 0

    @explains_sampling_keywords
    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        objective: OnSamples | None = None,
        constraints: Sequence[OnSamples] | None = None,
        *,
        num_points: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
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

    def _log_value(self, X: Tensor) -> Tensor:
        if self._feasibility is not None:
            value, _ = log_feasible_improvement(self._outcomes(X), self._feasible_draws(X))
            return value.clamp_max(0)  # The draws' error could take it above 1.
        mean, covariance, _ = self._improvement(X)
        return log_any_positive(mean, covariance.expand(*mean.shape, -1), self._num_points)
