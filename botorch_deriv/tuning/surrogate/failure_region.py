"""Where evaluations fail, told apart from failures that happen anywhere.

An evaluation fails if a latent GP is positive at its point, and otherwise by chance. So a success
proves that its point is outside the region, while a failure among successes proves nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.numerics.mvn.expectation_propagation import SignPosterior, sign_posterior
from botorch_deriv.tuning.arrays import Array, Mask

# The risk is averaged over these rates of chance failures, and these lengthscales times √d.
_RATES, _LENGTHS = (0.02, 0.15, 0.4), (0.25, 0.75)
_LATENT_MEAN = -0.5  # In standard deviations. A priori the region fills a third of the box.
_NUGGET = 1e-10  # The latent noise variance, which sets how sharp the region's edge can be.
_LAST_POINTS = 256
_TOLERATED_RISK = 1 / 3
_AIMED_RISK = 0.32  # Just under that, since a search meets its constraint only roughly.


@dataclass(frozen=True)
class FailureRegion:
    """The posterior of the region, as a mixture over its hyperparameters.

    Attributes:
        U: The `n x d` evaluated points.
        kernel: A batch with each lengthscale.
        posterior: Each component's latent GP, given the signs, by expectation propagation.
        weights: The components' probabilities. The rest of 1 is the probability of no region.
    """

    U: Tensor
    kernel: SquaredExponential
    posterior: SignPosterior
    weights: Tensor

    @staticmethod
    def of(points: Array, has_failed: Mask, device: torch.device) -> "FailureRegion | None":
        """The fitted region, or None if nothing failed. A success cancels failures at its point."""
        worked = set(map(tuple, points[~has_failed]))
        is_kept = ~has_failed | np.array([tuple(point) not in worked for point in points])
        rows = np.flatnonzero(is_kept)[-_LAST_POINTS:]
        U, failed = (torch.from_numpy(part[rows]).to(device) for part in (points, has_failed))
        if not failed.any():
            return None
        lengths = U.new_tensor(_LENGTHS).view(-1, 1, 1, 1) * U.shape[-1] ** 0.5
        kernel = SquaredExponential(lengths.reciprocal(), torch.ones_like(lengths))
        rates = U.new_tensor(_RATES).repeat_interleave(len(_LENGTHS)).unsqueeze(-1)
        gram = _covariance(kernel, U, U)
        gram.diagonal(dim1=-2, dim2=-1).add_(_NUGGET)
        posterior = sign_posterior(_LATENT_MEAN, gram, failed, rates)
        by_chance = rates.where(failed, 1 - rates).log().sum(-1)
        weights = torch.cat([posterior.log_evidence, by_chance]).softmax(0)[: len(rates)]
        return FailureRegion(U, kernel, posterior, weights)

    def risk(self, U: Tensor) -> Tensor:
        """The probability that each of `... x d` points is in the region."""
        cross = _covariance(self.kernel, U.reshape(-1, U.shape[-1]), self.U)
        rise, fall = self.posterior.moments(cross)
        scores = (_LATENT_MEAN + rise) / (1 - fall).clamp_min(_NUGGET).sqrt()
        return (self.weights @ torch.special.ndtr(scores)).view(U.shape[:-1])

    def is_risky(self, U: Tensor) -> Tensor:
        """Whether each point is too likely to fail to be worth an evaluation."""
        return self.risk(U) >= _TOLERATED_RISK

    def margin(self, U: Tensor) -> Tensor:
        """The edge as a smooth constraint for a search: at least 0 where the risk is tolerable."""
        risk = self.risk(U).clamp(1e-300, 1 - 1e-12)
        return torch.special.ndtri(risk.new_tensor(_AIMED_RISK)) - torch.special.ndtri(risk)

    def log_barrier(self, U: Tensor) -> Tensor:
        """A penalty for a log criterion: 0 at no risk, falling steeply at the tolerated risk.

        Weighting by the probability of success would not do. No value is seen inside the region,
        so a criterion stays high there while it falls by orders of magnitude everywhere else.
        """
        ratio = self.risk(U) / _TOLERATED_RISK
        return torch.where(ratio < 1, (1 - ratio).clamp_min(1e-300).log(), -1e30 * ratio)


def _covariance(kernel: SquaredExponential, left: Tensor, right: Tensor) -> Tensor:
    """For each component. Those with the same lengthscale share one evaluation."""
    return kernel.between(left, right).repeat(len(_RATES), 1, 1)
