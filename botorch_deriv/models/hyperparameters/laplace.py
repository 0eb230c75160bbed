"""An approximation to the hyperparameters' posterior, from its mode and its curvature there."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import chi2, norm
from torch import Tensor

from botorch_deriv.models.hyperparameters.fit import scaled_lbfgsb, uncertainty
from botorch_deriv.models.hyperparameters.refinement import Vector
from botorch_deriv.models.hyperparameters.space import Hyperparameters
from botorch_deriv.numerics.device import on_host

_DIFFERENCE = 0.1  # Wide, so as to step over the likelihood's rounding error.
_LONGEST_AXIS, _FREEDOM = 3.0, 8
_FORBIDDEN = 1e6  # The loss, in nats a row, that the search sees where the density is 0.


@dataclass(frozen=True)
class StudentT:
    """A multivariate Student's t, for proposals, whose tails must outweigh the posterior's."""

    mode: Vector
    root: Vector

    def at(self, uniforms: Vector) -> Vector:
        """Transform rows of `1 + len(mode)` uniform variates into draws."""
        uniforms = uniforms.clip(1e-9, 1 - 1e-9)
        radii = np.sqrt(_FREEDOM / chi2.ppf(uniforms[:, :1], _FREEDOM))
        return self.mode + radii * norm.ppf(uniforms[:, 1:]) @ self.root.T

    def log_density(self, points: Vector) -> Vector:
        """The log density at each row, up to a constant."""
        squares = np.square(np.linalg.solve(self.root, (points - self.mode).T)).sum(0)
        return -0.5 * (_FREEDOM + len(self.mode)) * np.log1p(squares / _FREEDOM)


def laplace(space: Hyperparameters, start: Tensor) -> StudentT:
    """Laplace's approximation, with Student's tails, at the mode that is uphill from `start`.

    Where slopes can mislead that search, the default fit stands in for the mode.
    """
    rows = space.model._num_rows
    unit = space.each([uncertainty(entry.raw_name, rows) for entry in space.entries])

    def loss(point: Vector) -> tuple[float, Vector]:
        value, slope = _with_gradients(space, start.new_tensor(point).unsqueeze(0))
        return min(-value.item() / rows, _FORBIDDEN), -on_host(slope[0]) / rows

    if (mode := space.fitted()) is None:
        mode = start.new_tensor(scaled_lbfgsb(loss, on_host(start), on_host(unit), rows).x)
    steps = (_DIFFERENCE * unit).diag_embed()
    values, slopes = _with_gradients(space, mode + torch.cat([steps, -steps]))
    if not values.isfinite().any():
        raise ValueError(
            "model: its hyperparameters have no posterior density where they stand. Set each to a "
            "value that its prior and its constraint allow."
        )
    above, below = slopes.chunk(2)
    precision = (below - above) / (2 * steps.diagonal().unsqueeze(-1))
    curvatures, axes = torch.linalg.eigh((precision + precision.T) / 2)
    root = axes * curvatures.abs().clamp_min(_LONGEST_AXIS**-2).rsqrt()
    return StudentT(on_host(mode), on_host(root))


@torch.enable_grad()
def _with_gradients(space: Hyperparameters, Z: Tensor) -> tuple[Tensor, Tensor]:
    values, slopes = [], []
    for part in space.chunks(Z):
        value = space.log_posterior(points := Z[part].detach().requires_grad_())
        values.append(value.detach())
        slopes.append(torch.autograd.grad(value.sum(), points)[0].nan_to_num(0.0, 0.0, 0.0))
    return torch.cat(values), torch.cat(slopes)
