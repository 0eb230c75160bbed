"""The slopes of a batch of outputs at a point are those of the general posterior under autograd."""

import pytest
import torch

from botorch_deriv.kernels.composite import Sum
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.polynomial import Polynomial
from botorch_deriv.models.core import GaussianProcess
from botorch_deriv.models.data.noise import Noise
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.posterior.point_slopes import PointSlopes
from botorch_deriv.models.prior import Prior
from tests.examples import rand, randn


@pytest.mark.parametrize("kernels", [(), (4,)], ids=["shared", "own"])
@pytest.mark.parametrize("has_plane", [False, True])
@pytest.mark.parametrize("kind", ["values", "missing", "directions"])
def test_the_moments_and_their_gradients(kind, has_plane, kernels):
    X, Y, dY, u = rand(5, 3), randn(4, 5, 1), randn(4, 5, 3), rand(3)
    dY[:, : 5 if kind == "values" else 1], dY[:, 2, 1], Y[:, 3] = 3 * [torch.nan]
    directions = randn(5, 3, 3) if kind == "directions" else None
    rate, amplitude, weights, offset = (0.5 + rand(*kernels, k, 1, 1) for k in (3, 1, 3, 1))
    kernel = Matern(3 * rate, amplitude, 2.5)
    kernel = Sum(kernel, Polynomial(weights, offset, 1, amplitude)) if has_plane else kernel
    prior, noise = Prior(kernel, randn(4, 1), None, False), Noise(0.01 * rand(1), 0.01 * rand(3))
    data = Observations(X, Y, Y[0] * torch.nan, dY, dY[0] * torch.nan, directions)
    posterior = GaussianProcess(prior, noise).posterior(data)

    def moments(u):
        return tuple(each[..., 0].expand(4) for each in posterior.marginals(u[None]))

    slopes = torch.autograd.functional.jacobian(moments, u)
    for found, *expected in zip(PointSlopes.of(posterior).at(u), moments(u), slopes, strict=True):
        torch.testing.assert_close(found, torch.cat([expected[0][..., None], expected[1]], -1))
