"""A descent's model of f: a GP whose prior mean is the quadratic model of BFGS.

Its coordinates z are measured from the centre, in the square root of BFGS's Hessian. So the GP only
has to learn what BFGS gets wrong, and where it knows nothing the step is the quasi-Newton one.
"""

import numpy as np
import torch

from botorch_deriv.kernels.functionals import Functionals, Sites
from botorch_deriv.kernels.rational_quadratic import RationalQuadratic
from botorch_deriv.models.solvers.choice import solver_for
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.settings import DESCENT


class LocalModel:
    """Each of k functions' tangent at the centre, plus the posterior mean of the tangent's error.

    The first function's prior mean also has the term `‖z‖² / 2`. Each takes its own likeliest
    lengthscale, of a rational quadratic kernel with α = 1.

    Args:
        Z: `n x d` points, of which the first is the centre, 0.
        values: `k x n`, less the centre's.
        gradients: `k x n x d`, with respect to z.

    Attributes:
        bending: For each function, its prior mean's largest error at the points, over `‖z‖²`.
    """

    def __init__(self, Z: Array, values: Array, gradients: Array) -> None:
        self.slopes, self._reach = gradients[:, 0], np.linalg.norm(Z, axis=-1).max() or 1.0
        errors, slope_errors = values - self.slopes @ Z.T, gradients - self.slopes[:, None]
        squares = (Z**2).sum(-1)
        errors[0] -= 0.5 * squares
        slope_errors[0] -= Z
        self.bending = (np.abs(errors) / np.where(squares > 0, squares, np.inf)).max(-1)
        self._centres = Z / self._reach
        observed = np.concatenate([errors[:, None] / self._reach, slope_errors.swapaxes(1, 2)], 1)
        lengths, weights = _fit(self._centres, observed / self._reach)
        self._rates = lengths[:, None] ** -2.0
        self._weights, self._dipoles = weights[:, 0], weights[:, 1:].swapaxes(1, 2)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The k values and gradients at one point.

        This is `Expansion.at` written out, since for so few points torch's overhead would dominate.
        """
        lags, rates = z / self._reach - self._centres, self._rates
        kernel = 1 / (1 + 0.5 * rates * (lags**2).sum(-1))
        pull, along = rates * kernel**2, np.einsum("knd,nd->kn", self._dipoles, lags)
        errors = (self._weights * kernel + pull * along).sum(-1)
        slope_errors = np.einsum("kn,knd->kd", pull, self._dipoles)
        slope_errors -= (pull * (self._weights + 2 * rates * kernel * along)) @ lags
        values = self.slopes @ z + self._reach**2 * errors
        gradients = self.slopes + self._reach * slope_errors
        values[0] += 0.5 * z @ z
        gradients[0] += z
        return values, gradients


def _fit(centres: Array, observed: Array) -> tuple[Array, Array]:
    """The likeliest lengthscales for `k x (1 + d) x n` observations, and `K⁻¹` times those."""
    X, rows = torch.from_numpy(centres), torch.from_numpy(observed.reshape(len(observed), -1))
    sites, noise = Functionals((Sites(X, X.shape[-1]),)), torch.zeros_like(rows[0])
    lengths = np.array(DESCENT.lengthscales)
    rates = X.new_tensor(1 / lengths).view(-1, 1, 1, 1)
    ones = torch.ones_like(rates)
    kernels = RationalQuadratic(rates.expand(-1, X.shape[-1], 1, 1), ones, ones)
    solver = solver_for(kernels, sites, noise).of(kernels, sites, noise)
    whitened = solver.whiten(rows)
    # The likelihood at its best output scale, which the mean does not depend on.
    costs = len(sites) * whitened.square().sum(-1).log() + solver.log_determinant().unsqueeze(-1)
    best = costs.nan_to_num(torch.inf).argmin(0).numpy()
    weights = solver.solve(whitened).nan_to_num().numpy()[best, np.arange(len(best))]
    return lengths[best], weights.reshape(observed.shape)
