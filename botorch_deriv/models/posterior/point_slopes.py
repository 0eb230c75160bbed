"""The posterior means and variances of a batch of outputs at one point, with their gradients.

A search under constraints asks for these dozens of times a step, so the number of operations is
what matters. A flat list of rows needs far fewer than the general prediction and autograd.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels.plane import plane_features, without_plane
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.solvers.base import Solver


@dataclass(frozen=True)
class PointSlopes:
    """Outputs at the same points, with a constant mean and a stationary kernel plus any plane.

    Row i observes `is_value_i f + directions_i · ∇f` at `centres_i`.

    Attributes:
        plane: The `... x (1 + d)` variances of the plane's coefficients, which may be 0.
        centres: `d x 1 x N`, as are the `directions`, which are None if all rows are values.
        features: `(1 + d) x N`, as `plane_features` gives them. The first row is `is_value`.
        weights: `... x 1 x N`: `K⁻¹` times the residual.
    """

    kernel: StationaryKernel
    plane: Tensor
    constant: Tensor
    centres: Tensor
    directions: Tensor | None
    features: Tensor
    solver: Solver
    weights: Tensor

    @staticmethod
    def of(posterior: ExactPosterior) -> "PointSlopes":
        prior, observed = posterior.prior, posterior.observed
        (kernel, plane), features = without_plane(prior.kernel), plane_features(observed)
        assert isinstance(kernel, StationaryKernel)
        assert prior.slope is None
        assert not prior.ordinary
        has_derivatives = any(sites.num_derivatives for sites in observed.groups)
        points = torch.cat([s.X.repeat(1 + s.num_derivatives, 1) for s in observed.groups])
        return PointSlopes(
            kernel,
            features.new_zeros(len(features)) if plane is None else plane,
            prior.constant,
            observed.select(points.T).unsqueeze(-2).contiguous(),
            (features[1:] * (1 - features[0])).unsqueeze(-2) if has_derivatives else None,
            features,
            posterior.system.solver,
            posterior.mean_weights(),
        )

    def at(self, u: Tensor) -> Tensor:
        """`2 x ... x (1 + d)`: the mean and the variance at a point, each before its gradient.

        All are in the model's units. Autograd must be off.
        """
        lag, H = u.view(-1, 1, 1) - self.centres, self.features
        if self.directions is None:
            jet = self.kernel.jet(lag, order=1)
        else:
            jet = self.kernel.weighted_jet(lag, H[0], self.directions, order=1)
        assert jet.gradient is not None
        pulls = self.plane * (own := pad(u, (1, 0), value=1.0))
        value = jet.value.squeeze(-2) + (pulls @ H).unsqueeze(-2)
        gradient = jet.gradient.squeeze(-2).addcmul_(self.plane[..., 1:, None], H[1:])
        explained = self.solver.whiten(value)
        variance = self.kernel.variance[..., 0, 0] + (pulls @ own).unsqueeze(-1)
        slopes = pulls[..., 1:] - (gradient * self.solver.solve(explained)).sum(-1)
        spread = torch.cat([variance - explained.square().sum(-1), slopes.mul_(2)], -1)
        mean = (torch.cat([value, gradient], -2) * self.weights).sum(-1)
        mean[..., :1].add_(self.constant)
        return torch.stack([mean, spread.expand_as(mean)])
