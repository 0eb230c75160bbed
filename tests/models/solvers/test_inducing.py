"""The approximate solver in the core, against dense solves."""

from dataclasses import replace

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import LinearMean
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv.kernels import closed_form
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.models.core import GaussianProcess
from botorch_deriv.models.data.neighbourhoods import nearby_order
from botorch_deriv.models.data.noise import Noise
from botorch_deriv.models.data.validation import checked_observations
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.solvers.approximation import Approximation
from botorch_deriv.models.solvers.products import covariance_product
from botorch_deriv.numerics.linalg import add_outer_
from tests.examples import KERNELS, rand, randn, shaken, wave
from tests.recorder import Recorder

PATTERNS = "gradients", "values", "no values", "gaps", "directions"


def observations(X, pattern="gradients", outputs=()):
    (Y, dY), directions = wave(X), None
    if pattern == "directions":
        directions = randn(*X.shape[:-1], 2, X.shape[-1])
        dY = (directions * dY.unsqueeze(-2)).sum(-1)
    if pattern in ("gaps", "directions"):
        Y[..., ::5, :] = dY[..., ::3, :] = dY[..., ::2, 1] = torch.nan
    if pattern == "no values":
        Y[..., 1:, :] = torch.nan
    if outputs:
        Y, dY = (table + 0.1 * randn(*outputs, *table.shape) for table in (Y, dY))
    return checked_observations(X, Y, None, None if pattern == "values" else dY, None, directions)


def smooth_gp(d, most, batch=(), ordinary=False, noise=0.01, rate=1.5):
    kernel = SquaredExponential(rate * (1 + 0.3 * rand(*batch, d, 1, 1)), 1 + rand(*batch, 1, 1, 1))
    prior, variances = Prior(kernel, rand(1), None, ordinary), noise * (1 + rand(1 + d))
    return GaussianProcess(
        prior, Noise(*variances.split([1, d])), Approximation("approximate", most)
    )


def both_moments(gp, data, X):
    approximate, exact = (
        gp.posterior(data),
        replace(gp, approximation=Approximation()).posterior(data),
    )
    assert approximate.system.is_approximate
    return [each.moments(X, Functionals.values_and_gradients) for each in (approximate, exact)]


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[] if k in ("matern52", "sum") else pytest.mark.slow) for k in KERNELS],
)
@pytest.mark.parametrize("pattern", ["gradients", "directions"])
def test_it_is_the_low_rank_gp_with_pooled_noise(name, pattern):
    """For so few points that they make one pool."""
    data, test = observations(rand(14, 3), pattern), Functionals.values(rand(5, 3))
    prior = Prior.of(shaken(ScaleKernel(KERNELS[name]())), shaken(LinearMean(3)), False, data.X)
    gp = replace(smooth_gp(3, 9), prior=prior)
    posterior, rows = gp.posterior(data), data.rows()
    inducing, observed = posterior.system.functionals, rows.functionals
    assert len(inducing) <= 9

    def low_rank(left, right):
        gram = covariance(prior.kernel, inducing, inducing)
        gram = gram + posterior.system.solver.noise[0].diag()
        solved = torch.linalg.solve(gram, covariance(prior.kernel, inducing, right))
        return covariance(prior.kernel, left, inducing) @ solved

    gram, variance = (
        low_rank(observed, observed),
        covariance(prior.kernel, observed, observed).diag(),
    )
    shares, is_value = (1 - gram.diag() / variance).nan_to_num(1.0), rows.places[1] == 0
    pooled = torch.where(is_value, shares[is_value].mean(), shares[~is_value].mean())
    gram = gram + (gp.noise(rows) + pooled * variance).diag()
    weights = torch.linalg.solve(gram, cross := low_rank(observed, test)).T
    mean = prior.mean(test) + weights @ (rows.targets - prior.mean(observed))
    expected = mean, covariance(prior.kernel, test, test) - weights @ cross
    assert_close(posterior.moments(test.groups[0].X), expected, rtol=1e-3, atol=1e-3)


@settings(max_examples=12)
@given(st.sampled_from(PATTERNS), st.booleans(), st.integers(0, 99))
def test_with_enough_variables_it_is_the_exact_gp(pattern, ordinary, seed):
    torch.manual_seed(seed)
    gp, data = smooth_gp(2, 120, ordinary=ordinary), observations(rand(150, 2), pattern)
    (mean, matrix), (exact_mean, exact_matrix) = both_moments(gp, data, 0.1 + 0.8 * rand(4, 2))
    std = exact_matrix.diag().sqrt()
    assert ((mean - exact_mean).abs() < 0.3 * std).all()
    assert ((matrix - exact_matrix).abs() < 0.1 * std.outer(std)).all()


@pytest.mark.parametrize("pattern", ["gradients", "values", "directions"])
@pytest.mark.parametrize("batched", ["outputs", "kernels", "both", "points"])
def test_a_batch_is_near_the_exact_one(batched, pattern):
    X = rand(2, 150, 2) if batched == "points" else rand(150, 2)
    data = observations(X, pattern, (2,) if batched in ("outputs", "both") else ())
    gp = smooth_gp(2, 120, (2,) if batched in ("kernels", "both") else ())
    (mean, matrix), (exact_mean, exact_matrix) = both_moments(gp, data, 0.1 + 0.8 * rand(4, 2))
    variance = exact_matrix.diagonal(dim1=-2, dim2=-1)
    assert mean.shape == (2, 12)
    assert ((mean - exact_mean).square() < 0.1 * variance).all()
    assert_close(matrix.diagonal(dim1=-2, dim2=-1), variance, rtol=0.1, atol=0)
    assert gp.posterior(data).system.root_batch_shape == (() if batched == "outputs" else (2,))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-10, 0.01])
@pytest.mark.parametrize("pattern", ["gradients", "values"])
def test_with_too_few_variables_the_intervals_still_hold(pattern, noise):
    """On functions from the prior, at new points and at observed ones."""
    gp, X, scores = smooth_gp(3, 60, noise=noise, rate=3.5), rand(300, 3), []
    joint = Functionals.values_and_gradients(X)
    gram = covariance(gp.prior.kernel, joint, joint)
    root = torch.linalg.cholesky(gram + 1e-10 * torch.eye(1200, dtype=gram.dtype))
    for draw in (root @ randn(1200, 8)).T:
        table = draw.view(300, 4)
        Y, dY = (table[:200] + noise**0.5 * randn(200, 4)).split([1, 3], -1)
        dY = dY if pattern == "gradients" else None
        data = checked_observations(X[:200], gp.prior.constant + Y, None, dY, None, None)
        mean, variance = gp.posterior(data).marginals(X)
        scores.append((gp.prior.constant + table[:, 0] - mean) / variance.sqrt())
    for part in torch.stack(scores).split([200, 100], -1):
        assert (part.abs() < 1.96).double().mean() > 0.9
        assert part.square().mean().sqrt() > 0.4


@pytest.mark.slow
def test_memory_grows_far_more_slowly_than_the_data():
    def footprint(n):
        gp, data = smooth_gp(3, 48, rate=5), observations(rand(n, 3))
        with Recorder() as recorder:
            assert gp.posterior(data).system.num_rows == 48
        return recorder

    few, many = footprint(500), footprint(5000)
    assert many.largest < 2 * few.largest
    assert many.peak < 4 * few.peak


@pytest.mark.parametrize("degenerate", ["one point", "no signal", "only noise", "one variable"])
def test_degenerate_data_give_a_finite_posterior(degenerate):
    data = observations(rand(1, 2).expand(60, 2) if degenerate == "one point" else rand(60, 2))
    noise = 1e9 if degenerate == "only noise" else 0.0
    gp = smooth_gp(2, 1 if degenerate == "one variable" else 20, noise=noise)
    if degenerate == "no signal":
        data = replace(data, Y=gp.prior.constant.expand_as(data.Y), dY=0 * data.dY)
    mean, variance = gp.posterior(data).marginals(rand(9, 2))
    assert mean.isfinite().all()
    assert (variance > -1e-12).all()


@given(st.integers(1, 70), st.integers(1, 20))
def test_the_order_of_nearby_points_is_a_permutation(n, count):
    X = rand(n, 3).round(decimals=1)
    assert sorted(nearby_order(X, count).tolist()) == list(range(n))


def test_runs_of_that_order_are_compact():
    X = rand(1024, 2)
    runs = X[nearby_order(X, 16)].view(16, 64, 2)
    assert (runs.amax(1) - runs.amin(1)).max() < 0.4


@pytest.mark.parametrize("name", ["rbf", "matern32", "sum"])
@pytest.mark.parametrize("pattern", ["gradients", "values", "gaps", "directions"])
def test_a_product_is_that_of_the_covariance_matrix(name, pattern):
    kernel = closed_form(shaken(KERNELS[name]()), 3)
    left, right = (
        observations(rand(7, 3), each).rows().functionals for each in ("directions", pattern)
    )
    weights = randn(2, 1, len(left))
    expected = (weights @ covariance(kernel, left, right))[:, 0]
    assert_close(covariance_product(kernel, left, weights, right), expected)


def test_panels_add_up_to_the_product():
    rows, total = randn(2, 5, 800), torch.eye(800, dtype=torch.float64).repeat(2, 1, 1)
    assert_close(total + rows.mT @ rows, add_outer_(total, rows))
