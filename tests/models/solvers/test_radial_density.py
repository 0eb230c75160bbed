"""The closed-form gradient of the likelihood is that of a dense normal density under autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

from botorch_deriv.kernels.composite import Sum
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.polynomial import Polynomial
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.models.solvers.radial_density import radial_log_density
from tests.examples import rand, randn


@given(
    nu=st.sampled_from([None, 1.5, 2.5]),
    counts=st.sampled_from([(0, 5), (1, 0), (3, 0), (1, 4), (3, 2)]),
    d=st.integers(1, 3),
    batch=st.sampled_from(["none", "outputs", "points"]),
    has_plane=st.booleans(),
)
def test_the_value_and_every_gradient(nu, counts, d, batch, has_plane):
    own, of_points = (2,) * (batch == "outputs"), (3,) * (batch == "points")
    groups = [Sites(rand(*of_points, n, d), k) for n, k in zip(counts, (d, 0), strict=True) if n]
    observed = Functionals(tuple(groups))
    shapes = [(*own, size, 1, 1) for size in (d, 1, d, 1, 1)]
    shapes += [(len(observed),), (*own, *of_points, len(observed))]
    leaves = [(0.5 + rand(*shape)).requires_grad_() for shape in shapes]
    rate, amplitude, weights, offset, scale, noise, residual = leaves
    kernel = SquaredExponential(rate, amplitude) if nu is None else Matern(rate, amplitude, nu)
    kernel = Sum(kernel, Polynomial(weights, offset, 1, scale)) if has_plane else kernel
    gram = covariance(kernel, observed, observed) + (0.1 * noise).diag_embed()
    expected = MultivariateNormal(torch.zeros_like(residual), gram).log_prob(residual)
    found = radial_log_density(kernel, observed, 0.1 * noise, residual)
    upstream = randn(1) + torch.arange(expected.numel()).view_as(expected).to(expected)
    slopes = [
        torch.autograd.grad((each * upstream).sum(), leaves, materialize_grads=True)
        for each in (found, expected)
    ]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("case", ["shared factor", "missing row", "directions", "moving points"])
def test_other_cases_are_left_to_autograd(case):
    kernel = SquaredExponential(rand(2, 1, 1).requires_grad_(), rand(1, 1, 1))
    X = rand(3, 2).requires_grad_(case == "moving points")
    sites = Sites(X, 2, randn(3, 2, 2) if case == "directions" else None)
    observed = Functionals((sites,), torch.arange(8) if case == "missing row" else None)
    residual = randn(*[4] * (case == "shared factor"), len(observed))
    assert radial_log_density(kernel, observed, rand(len(observed)), residual) is None
