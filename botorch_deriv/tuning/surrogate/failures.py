"""Where evaluations fail, told apart from failures that happen anywhere.

An evaluation fails if a latent GP is positive at its point, and otherwise by chance. So a success
proves that its point is safe, while a failure among successes proves nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.kernels.circular import Circular
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.stationary import Separable
from botorch_deriv.numerics.mvn.expectation_propagation import SignPosterior, sign_posterior
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.settings import FAILURES, SEARCH

_MOST_POINTS = 256  # It holds only this many evaluations, which bounds its cost.
_NUGGET = 1e-10  # The latent noise variance, which sets how sharp the edge can be.


@dataclass(frozen=True)
class FailureModel:
    """A classifier of where evaluations always fail, as a mixture over its hyperparameters.

    Attributes:
        U: The `n x d` evaluated points.
        kernel: A batch with each lengthscale.
        posterior: Each component's latent GP, given the signs, by expectation propagation.
        weights: The components' probabilities. The rest of 1 is that all failures are chance.
    """

    U: Tensor
    kernel: Separable
    posterior: SignPosterior
    weights: Tensor

    @staticmethod
    def of(
        points: Array, has_failed: Mask, device: torch.device, circles: tuple[int, ...] = ()
    ) -> "FailureModel | None":
        """The fitted model, or None if nothing failed. A success cancels failures at its point."""
        worked = set(map(tuple, points[~has_failed]))
        is_kept = ~has_failed | np.array([tuple(point) not in worked for point in points])
        rows = np.flatnonzero(is_kept)[-_MOST_POINTS:]
        U, failed = (torch.from_numpy(part[rows]).to(device) for part in (points, has_failed))
        if not failed.any():
            return None
        lengths = U.new_tensor(FAILURES.lengths).view(-1, 1, 1, 1) * U.shape[-1] ** 0.5
        rate, amplitude = lengths.reciprocal(), torch.ones_like(lengths)
        kernel: Separable = SquaredExponential(rate, amplitude)
        if circles:
            each = rate.expand(-1, U.shape[-1], 1, 1)
            kernel = Circular.of(SquaredExponential(each, amplitude), circles)
        rates = U.new_tensor(FAILURES.rates).repeat_interleave(len(FAILURES.lengths)).unsqueeze(-1)
        gram = _covariance(kernel, U, U)
        gram.diagonal(dim1=-2, dim2=-1).add_(_NUGGET)
        posterior = sign_posterior(FAILURES.latent_mean, gram, failed, rates)
        by_chance = rates.where(failed, 1 - rates).log().sum(-1)
        weights = torch.cat([posterior.log_evidence, by_chance]).softmax(0)[: len(rates)]
        return FailureModel(U, kernel, posterior, weights)

    def risk(self, U: Tensor) -> Tensor:
        """The probability that each of `... x d` points is where evaluations always fail."""
        cross = _covariance(self.kernel, U.reshape(-1, U.shape[-1]), self.U)
        rise, fall = self.posterior.moments(cross)
        scores = (FAILURES.latent_mean + rise) / (1 - fall).clamp_min(_NUGGET).sqrt()
        return (self.weights @ torch.special.ndtr(scores)).view(U.shape[:-1])

    def is_risky(self, U: Tensor) -> Tensor:
        """Whether each point is too likely to fail to be worth an evaluation."""
        return self.risk(U) >= FAILURES.tolerated_risk

    def margin(self, U: Tensor) -> Tensor:
        """The edge as a smooth constraint for a search: at least 0 where the risk is tolerable."""
        risk = self.risk(U).clamp(1e-300, 1 - 1e-12)
        # A search meets its constraints only roughly, so it aims at a slightly lower risk.
        aim = risk.new_tensor(FAILURES.tolerated_risk - SEARCH.tolerance)
        return torch.special.ndtri(aim) - torch.special.ndtri(risk)

    def log_barrier(self, U: Tensor) -> Tensor:
        """A penalty for a log criterion: 0 at no risk, falling steeply at the tolerated risk.

        Weighting by the probability of success would not do. No value is seen where they fail,
        so a criterion stays high there while it falls by orders of magnitude everywhere else.
        """
        ratio = self.risk(U) / FAILURES.tolerated_risk
        return torch.where(ratio < 1, (1 - ratio).clamp_min(1e-300).log(), -1e30 * ratio)


def _covariance(kernel: Separable, left: Tensor, right: Tensor) -> Tensor:
    """For each component. Those with the same lengthscale share one evaluation."""
    return kernel.between(left, right).repeat(len(FAILURES.rates), 1, 1)
