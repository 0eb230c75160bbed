"""Kernels with periodic inputs, against GPyTorch's on the points of a cylinder."""

import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from botorch_deriv.kernels import closed_form
from botorch_deriv.kernels.circular import _CircularKernel
from botorch_deriv.kernels.functionals import Functionals, covariance

pytestmark = pytest.mark.parametrize("family", [RBFKernel, MaternKernel])


def kernels(family):
    ours, stock = (
        _CircularKernel(family, (1,), ard_num_dims=2).double(),
        family(ard_num_dims=3).double(),
    )
    ours.lengthscale, stock.lengthscale = (
        torch.tensor([0.5, 0.25, 0.25][:d]).double() for d in (2, 3)
    )

    def embedded(X):
        angle = math.tau * X[..., 1]
        return torch.stack([X[..., 0], angle.cos() / math.tau, angle.sin() / math.tau], -1)

    def reference(a, b):
        """GPyTorch's distances have no second derivative."""
        r = ((embedded(a)[:, None] - embedded(b)) / stock.lengthscale).square().sum(-1).sqrt()
        s = math.sqrt(5) * r
        return (-(r**2) / 2).exp() if family is RBFKernel else (1 + s + s**2 / 3) * (-s).exp()

    X = torch.rand(4, 2, dtype=torch.float64)
    assert_close(ours(X).to_dense(), stock(embedded(X)).to_dense())
    return ours, reference


def test_values_and_derivatives(family):
    (ours, reference), (a, b) = kernels(family), torch.rand(2, 1, 2, dtype=torch.float64)
    b, kernel = (b + torch.tensor([0, 3])).requires_grad_(), closed_form(ours, 2)

    def with_gradient(function, x):
        slopes = jacobian(function, x, create_graph=True)
        return torch.cat([function(x).view(-1, 1), slopes.view(-1, 2)], -1)

    expected = with_gradient(lambda y: with_gradient(lambda x: reference(x, y), a), b)
    assert_close(covariance(kernel, *map(Functionals.values_and_gradients, (a, b))), expected)
    assert_close(ours(a, b).to_dense(), expected[:1, :1])


def test_the_spectrum_gives_the_kernel_and_its_derivatives_variances(family):
    (ours, reference), lags = kernels(family), torch.rand(6, 2, dtype=torch.float64)
    kernel = closed_form(ours, 2)
    omega = kernel.frequencies(100_000)[:, 0]
    assert_close(
        (lags @ omega).cos().mean(-1), reference(lags, 0 * lags[:1])[:, 0], atol=0.01, rtol=0
    )
    for power, variances in zip(
        [2, 4][: 1 + (family is RBFKernel)], kernel.derivative_variances(), strict=False
    ):
        assert_close(omega.pow(power).mean(-1), variances.flatten(), atol=0, rtol=0.1)
