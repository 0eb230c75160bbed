"""The posterior of the expensive constraints' margins, and the probability that they hold."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.limits import TOLERANCE
from botorch_deriv.tuning.feasibility.covariance import Rows, covariance, variance, weighted_slopes
from botorch_deriv.tuning.table import Table

NUGGET = 1e-13  # The noise variance of an exact margin, as a share of the prior's.
_CHUNK = 2**21  # The most covariances that are held at once.


@dataclass(frozen=True)
class MarginModel:
    """Independent GPs of m margins, each on a scale of its own that keeps its sign.

    Attributes:
        rows: The N rows at which any margin was observed.
        is_observed: `m x 1 x N`: those at which each one was.
        rates: `m x 1 x d`: √5 over the lengthscales.
        noise: m noise variances, as shares of the prior's.
        inverse_root: `m x N x N`: `L⁻¹`, where `L Lᵀ` is the rows' covariance.
        weights: `m x 1 x N`: `K⁻¹` times the residuals.
        offset: m prior means. Like the residuals, they are in units of each margin's amplitude.
        unit: Those m amplitudes in the constraints' own units, where the margins are near 0.
        is_equality: Which of the m margins must be 0.
    """

    rows: Rows
    is_observed: Tensor
    rates: Tensor
    noise: Tensor
    inverse_root: Tensor
    weights: Tensor
    offset: Tensor
    unit: Tensor
    is_equality: Tensor

    @property
    def is_exact(self) -> Tensor:
        """Which margins show no sign of noise."""
        return self.noise <= NUGGET

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x m` posterior means and standard deviations at `n x d` points."""
        parts = [self._moments(part)[:2] for part in U.split(1 + _CHUNK // self.weights.numel())]
        mean, std = (torch.cat(each, -1).T for each in zip(*parts, strict=True))
        return mean, std

    def moments_and_slopes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation at one point, each with its gradient: `m x (1 + d)`."""
        mean, std, whitened = self._moments(u[None])
        weights = torch.cat([self.weights, whitened @ self.inverse_root], -2)
        of_mean, of_explained = weighted_slopes(u, self.rows, self.rates, weights).unbind(-2)
        return torch.cat([mean, of_mean], -1), torch.cat([std, (u - 0.5 - of_explained) / std], -1)

    def scores(self, U: Tensor) -> Tensor:
        """`n x m`: by how many standard deviations each margin holds. At most 0 for an equality."""
        mean, std = self.moments(U)
        return torch.where(self.is_equality, -mean.abs(), mean) / std

    def believing(self, U: Tensor) -> "MarginModel":
        """The model that has seen its own means at these points, so only its variances change."""
        new, eye = Rows(U), torch.eye(len(U), dtype=U.dtype, device=U.device)
        coupling = self._moments(U)[2]
        corner = covariance(new, new, self.rates) - coupling @ coupling.mT
        noise = self.noise.view(-1, 1, 1) * variance(U)
        # Rounding can leave a repeated point's variance below 0, which Cholesky would refuse.
        values, vectors = torch.linalg.eigh(corner + noise * eye)
        inverse = vectors.mT * values.clamp_min(NUGGET).rsqrt().unsqueeze(-1)
        below = torch.cat([-inverse @ coupling @ self.inverse_root, inverse], -1)
        return replace(
            self,
            rows=self.rows.with_values_at(U),
            is_observed=pad(self.is_observed, (0, len(U)), value=True),
            inverse_root=torch.cat([pad(self.inverse_root, (0, len(U))), below], -2),
            weights=pad(self.weights, (0, len(U))),
        )

    def _moments(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`m x n` means and standard deviations, and the `m x n x N` whitened covariances."""
        cross = covariance(Rows(U), self.rows, self.rates) * self.is_observed
        mean = self.offset.unsqueeze(-1) + (cross @ self.weights.mT).squeeze(-1)
        whitened = cross @ self.inverse_root.mT
        return mean, (variance(U) - whitened.square().sum(-1)).clamp_min(NUGGET).sqrt(), whitened


def log_feasibility(scores: Tensor, is_equality: Tensor) -> Tensor:
    """The log probability that all margins hold, from their `... x m` scores.

    An equality holds with probability 0. It counts as the two inequalities that it is made of, so
    its factor `4 Φ(z) Φ(−z)` is 1 wherever the mean is 0, however uncertain that is.
    """
    other_side = torch.special.log_ndtr(-scores) + scores.new_tensor(4.0).log()
    return (torch.special.log_ndtr(scores) + other_side * is_equality).sum(-1)


def log_chance(table: Table, model: MarginModel) -> Array:
    """The log probability that each evaluation is truly feasible, if its margins may be noisy.

    A margin with no sign of noise is taken at its word.
    """
    scores = model.scores(model.rates.new_tensor(table.U))
    shortfalls = np.where(table.is_equality, np.abs(table.margins), -table.margins)
    holds = table.is_feasible[:, None] | (shortfalls <= TOLERANCE)
    is_allowed = table.is_allowed & (holds | ~model.is_exact.cpu().numpy()).all(-1)
    logs = log_feasibility(scores[:, ~model.is_exact], model.is_equality[~model.is_exact])
    return np.where(is_allowed, on_host(logs), -np.inf)
