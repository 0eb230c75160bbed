import pytest
import torch
from gpytorch.kernels import RBFKernel, RQKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv.kernels import closed_form
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from tests.examples import KERNELS, rand, randn, shaken
from tests.oracles import dense_gp

every_kernel = pytest.mark.parametrize("name", KERNELS)


def observed(X, kind):
    """The same functionals for the package and for the oracle, point by point."""
    if kind == "values":
        return Functionals.values(X), dense_gp.values(X)
    if kind == "partials":
        return Functionals.values_and_gradients(X), dense_gp.values_and_partials(X)
    directions = randn(len(X), 2, 3, device=X.device)
    rows = torch.arange(3 * len(X), device=X.device).view(3, -1).T.flatten()
    return Functionals((Sites(X, 2, directions),), rows), dense_gp.values_and_partials(
        X, directions
    )


@every_kernel
def test_values_are_gpytorchs(name, device):
    kernel, A, B = shaken(KERNELS[name]()).to(device), rand(5, 3).to(device), rand(4, 3).to(device)
    ours = covariance(closed_form(kernel, 3), Functionals.values(A), Functionals.values(B))
    assert_close(ours, kernel(A, B).to_dense(), rtol=1e-10, atol=1e-12)


@every_kernel
@pytest.mark.parametrize("left", ["values", "partials", "directions"])
@pytest.mark.parametrize("right", ["values", "partials", "directions"])
def test_blocks_match_finite_differences(name, left, right, device):
    kernel, A, B = shaken(KERNELS[name]()).to(device), rand(2, 3).to(device), rand(3, 3).to(device)
    B[0], B[1, 0] = A[0], A[1, 0]  # Zero distance, in every input and in one.
    (a, a_rows), (b, b_rows) = observed(A, left), observed(B, right)
    expected = torch.from_numpy(dense_gp.gram(dense_gp.scalar_kernel(kernel), a_rows, b_rows))
    assert_close(covariance(closed_form(kernel, 3), a, b).cpu(), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "factor"), [("matern52", 5 / 3), ("tensor52", 5 / 3), ("matern32", 3)]
)
def test_matern_slope_variance_is_the_closed_form(name, factor):
    kernel, rows = shaken(KERNELS[name]()), Functionals.values_and_gradients(rand(1, 3))
    expected = torch.cat([torch.ones(1), factor / kernel.lengthscale[0] ** 2]).diag()
    assert_close(covariance(closed_form(kernel, 3), rows, rows), expected)


@every_kernel
def test_autograd_is_right_even_at_zero_distance(name):
    kernel, data = shaken(KERNELS[name]()), rand(2, 3)
    form, rows = closed_form(kernel, 3), Functionals.values_and_gradients(data)
    X = torch.cat([data[:1], rand(1, 3)])
    jacobian = torch.autograd.functional.jacobian(
        lambda X: covariance(form, Functionals.values(X), rows), X
    )
    expected = covariance(form, Functionals.values_and_gradients(X), rows).view(2, 4, -1)[:, 1:]
    assert_close(torch.einsum("inid->idn", jacobian), expected)


@given(name=st.sampled_from(sorted(KERNELS)), seed=st.integers(0, 999), gap=st.floats(-12, 1))
def test_gram_is_symmetric_and_positive_semidefinite(name, seed, gap):
    torch.manual_seed(seed)
    rows = Functionals.values_and_gradients(rand(1, 3) + 10**gap * rand(5, 3))
    gram = covariance(closed_form(shaken(KERNELS[name]()), 3), rows, rows)
    assert_close(gram, gram.T)
    assert torch.linalg.eigvalsh(gram)[0] > -1e-13 * gram.trace()


@pytest.mark.parametrize("name", KERNELS)
def test_many_values_agree_with_gpytorch_in_value_and_gradient(name):
    module, left, right = shaken(KERNELS[name]()), rand(2, 3, 3).requires_grad_(), rand(30, 3)
    ours = covariance(closed_form(module, 3), Functionals.values(left), Functionals.values(right))
    weights, inputs = rand(2, 3, 30), [left, *module.parameters()]
    actual, expected = (
        (gram, *torch.autograd.grad(gram, inputs, weights))
        for gram in (ours, module(left, right).to_dense())
    )
    assert_close(actual, expected)


@pytest.mark.parametrize("directions", [None, 2])
def test_a_table_of_derivatives_has_two_true_derivatives_of_its_own(directions):
    kernel = closed_form(shaken(list(KERNELS.values())[-1]()).requires_grad_(False), 3)
    right = Sites(rand(2, 3), directions or 3, directions and rand(2, directions, 3))

    def table(X):
        return covariance(kernel, Functionals((Sites(X, 3),)), Functionals((right,)))

    assert torch.autograd.gradcheck(table, [X := rand(2, 1, 3).requires_grad_()])
    assert torch.autograd.gradgradcheck(table, [X])


@pytest.mark.parametrize("family", [RBFKernel, RQKernel])
@pytest.mark.parametrize(("outer", "inner"), [((2,), ()), ((), (2,)), ((3, 2), (2,))])
def test_many_values_take_the_batch_shape_of_any_hyperparameter(family, outer, inner):
    base = family(batch_shape=torch.Size(inner))
    module, left, right = (
        shaken(ScaleKernel(base, batch_shape=torch.Size(outer))),
        rand(3, 3),
        rand(30, 3),
    )
    ours = covariance(closed_form(module, 3), Functionals.values(left), Functionals.values(right))
    assert_close(ours, module.outputscale[..., None, None] * base(left, right).to_dense())
