"""Functions drawn from a posterior."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.fourier_features import FourierFeatures
from botorch_deriv.kernels.functionals import Functionals, covariance, point_cost
from botorch_deriv.kernels.stationary import stationary
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.prior import Prior
from botorch_deriv.numerics.chunks import map_slices
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.optimizers.newton import Smooth

FREQUENCIES = 1024


@dataclass(frozen=True)
class Paths:
    """Prior draws g, each conditioned on the data by Matheron's rule, in the model's units.

    `f(x) = g(x) + E[f(x) | y − g(data) − ε]`, for a draw ε of the noise (Wilson et al., 2020).

    Attributes:
        weights: `... x 1 x N`: the coefficients of `k(x, data)` in each path.
        constant: `... x 1`: what ordinary kriging adds to each.
    """

    prior: Prior
    data: Functionals
    features: FourierFeatures
    weights: Tensor
    constant: Tensor

    @staticmethod
    @torch.no_grad()
    def draw(
        posterior: ExactPosterior, sample_shape: torch.Size, frequencies: int = FREQUENCIES
    ) -> "Paths":
        """Draw paths whose batch shape is `sample_shape` followed by the model's."""
        prior, system, observed = posterior.prior, posterior.system, posterior.observed
        shape = sample_shape + posterior.batch_shape
        remedy = "Sample the posterior at chosen points instead, as MaxPosteriorSampling does."
        kernel = stationary(prior.kernel, "a sample path", remedy)
        features = FourierFeatures.draw(kernel, shape, frequencies)
        exact = features.observed(observed).unsqueeze(-2)
        noisy = exact + system.solver.noise_draws(exact)
        posterior = replace(posterior, system=system.shifted(-noisy))
        constant = exact.new_zeros(1)
        if prior.ordinary:
            constant = posterior.estimated_constant()[0][..., 0]
        return Paths(prior, observed, features, posterior.mean_weights(), constant)

    def __neg__(self) -> "Paths":
        prior, features = self.prior, self.features
        slope = None if prior.slope is None else -prior.slope
        prior = replace(prior, constant=-prior.constant, slope=slope)
        features = replace(features, a=-features.a, b=-features.b)
        return Paths(prior, self.data, features, -self.weights, -self.constant)

    def values(self, U: Tensor) -> Tensor:
        """The `... x n` values at `... x n x d` points, whose batch shape must broadcast."""
        # Split the points where the paths do not vary: a leading dimension if there is one.
        leads = U.dim() > self.weights.dim() and len(U) > U.shape[-2]
        count = len(U) if leads else U.shape[-2]
        cost = 4 * self.features.a.shape[-1] + point_cost(self.prior.kernel, 0, *self.data.groups)
        cost = cost * U.shape[:-1].numel() // max(1, count)
        parts = map_slices(lambda s: self._values(U[s] if leads else U[..., s, :]), count, cost, U)
        return torch.cat(parts, 0 if leads else -1)

    def smooth(self) -> Smooth:
        """A 1-d batch of one model's paths as `newton` takes them, each up to a constant."""
        update = Expansion.of(self.prior.kernel, self.prior.slope, (self.data, self.weights[:, 0]))
        return lambda U, order: tuple(
            map(torch.add, self.features.at(U, order), update.at(U, order))
        )

    def _values(self, U: Tensor) -> Tensor:
        points = Functionals.values(U)
        update = inner(covariance(self.prior.kernel, points, self.data), self.weights).squeeze(-1)
        return self.features.values(U) + update + self.prior.mean(points) + self.constant
