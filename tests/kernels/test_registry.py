import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from gpytorch import kernels, means
from torch.testing import assert_close

from botorch_deriv import DerivGP, TensorMaternKernel, derivative_posterior
from tests.examples import fitted, rand, shaken, wave
from tests.oracles import dense_gp


class Bowl(means.ConstantMean):
    def forward(self, x):
        return x.square().sum(-1)


@pytest.mark.parametrize(
    ("name", "modules"),
    [
        ("RBFKernelGrad", {"covar_module": kernels.RBFKernelGrad()}),
        ("on a grid", {"covar_module": kernels.GridInterpolationKernel(kernels.RBFKernel(), 9, 2)}),
        ("Bowl", {"mean_module": Bowl()}),
        ("nu=0.5", {"covar_module": kernels.MaternKernel(0.5)}),
        ("nu=0.5", {"covar_module": kernels.RBFKernel() * TensorMaternKernel(0.5)}),
    ],
)
def test_unknown_modules_are_refused_by_name(name, modules):
    X = rand(4, 2)
    Y, dY = wave(X)
    with pytest.raises(UnsupportedError, match=name):
        DerivGP(X, Y, train_dY=dY, **modules)
    with pytest.raises(UnsupportedError, match=name):
        derivative_posterior(SingleTaskGP(X, Y, **modules), X)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (kernels.RBFKernel(ard_num_dims=3), "ard_num_dims=2"),
        (kernels.RBFKernel(active_dims=(2,)), "active_dims"),
    ],
)
def test_kernels_must_suit_the_inputs(kernel, message):
    with pytest.raises(ValueError, match=message):
        DerivGP(rand(4, 2), rand(4, 1), covar_module=kernel)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_tensor_matern_is_a_product_of_gpytorchs(nu):
    kernel, A, B = shaken(TensorMaternKernel(nu, ard_num_dims=3)), rand(2, 4, 3), rand(2, 4, 3)
    expected = 1
    for i in range(3):
        factor = kernels.MaternKernel(nu, active_dims=(i,)).double()
        factor.lengthscale = kernel.lengthscale[0, i].detach()
        expected = expected * factor(A, B).to_dense()
    assert_close(kernel(A, B).to_dense(), expected)
    assert_close(kernel(A, B, diag=True), expected.diagonal(dim1=-2, dim2=-1))


def test_tensor_matern_fits_in_a_stock_model():
    X, test = rand(40, 2), rand(20, 2)
    kernel = kernels.ScaleKernel(TensorMaternKernel(ard_num_dims=2))
    model = fitted(SingleTaskGP(X, wave(X)[0], covar_module=kernel))
    assert (model.posterior(test).mean - wave(test)[0]).square().mean() < 0.05**2


def test_tensor_matern_refuses_other_nu():
    with pytest.raises(ValueError, match="nu must be"):
        TensorMaternKernel(2.0)


@pytest.mark.parametrize("family", [kernels.MaternKernel, TensorMaternKernel])
def test_exponential_kernels_take_values(family):
    X, test = rand(5, 2), rand(3, 2)
    Y, noise = wave(X)[0], 0.01 * rand(5, 1)
    model = DerivGP(X, Y, noise, covar_module=family(0.5))
    dense = dense_gp.DenseGP(model, dense_gp.values(X), Y, noise)
    assert_close(model.posterior(test).mean[:, 0], dense.posterior(dense_gp.values(test))[0])
    assert torch.equal(model.train_inputs[0], X)
