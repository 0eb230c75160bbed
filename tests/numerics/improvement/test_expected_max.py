from contextlib import nullcontext

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm
from torch.testing import assert_close

from botorch_deriv import sync_free
from botorch_deriv.numerics.improvement.expected_max import log_expected_max
from tests.examples import randn, with_gradients
from tests.oracles.dice import tensor
from tests.oracles.sampling import central_difference, relative_error, sampled_expected_max
from tests.oracles.wedge import wedge

POINTS = 4096
problems = st.tuples(st.integers(1, 6), st.integers(0, 10**6), st.floats(-8, 4))


def gaussian(q, seed, shift=0.0):
    torch.manual_seed(seed)
    root = randn(q, q + 1) + randn(1, q + 1)
    return randn(q) + shift, root @ root.T / (q + 1)


def ours(mean, covariance):
    return log_expected_max(mean, covariance, POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("path", [nullcontext, sync_free])
@pytest.mark.parametrize("q", [1, 2, 3, 5, 8, 16, 32])
def test_value_and_gradients_match_sampling(q, path, device):
    mean, covariance = (part.to(device) for part in gaussian(q, seed=q))
    expected = with_gradients(lambda *law: sampled_expected_max(*law).log(), mean, covariance)
    with path():
        actual = with_gradients(ours, mean, covariance)
    assert_close(actual[0], expected[0], rtol=0, atol=1e-3)
    assert relative_error(actual[1], expected[1]) < 1e-2
    assert relative_error(actual[2], expected[2]) < (1e-2 if q <= 8 else 5e-2)


def test_independent_variables_match_quadrature():
    mean, deviation = np.array([0.3, -1.0, 0.0, -4.0]), np.array([0.1, 2.0, 1.0, 3.0])
    expected, _ = quad(lambda t: 1 - norm.cdf(t, mean, deviation).prod(), 0, 30, points=[0.3, 1])
    actual = ours(torch.tensor(mean), torch.tensor(deviation).square().diag()).exp()
    assert actual.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("correlation", [0.3, 0.99, 0.99999])
@pytest.mark.parametrize("z", [-5.0, -30.0, -300.0])
def test_far_tails_match_quadrature(z, correlation):
    """With one common factor c, the expectation is `∫∫ φ(c) P(max > t | c) dt dc`."""
    means, own = z + np.array([0.0, 0.5, -1.0]) / z, np.sqrt(1 - correlation)
    t = (np.arange(750) + 0.5) / (50 * -z)
    common = -z * np.sqrt(correlation) + np.linspace(-8, 8, 1601)[:, None] * (own + 2 / -z)
    tails = log_ndtr((means[:, None, None] + np.sqrt(correlation) * common - t) / own)
    # The union as disjoint events: the first exceeds, or else the second, or else the third.
    with np.errstate(divide="ignore"):
        misses = np.log1p(-np.exp(tails))
    union = logsumexp([tails[0], tails[1] + misses[0], tails[2] + misses[0] + misses[1]], axis=0)
    cell = (t[1] - t[0]) * (common[1, 0] - common[0, 0])
    expected = logsumexp(union + norm.logpdf(common)) + np.log(cell)

    mean = torch.tensor(means)
    covariance = correlation + (1 - correlation) * torch.eye(3).double()
    value, d_mean, _ = with_gradients(ours, mean, covariance)
    assert value.item() == pytest.approx(expected, abs=2e-3)
    differences = central_difference(lambda m: ours(m, covariance), mean, 1e-3 * own / -z)
    assert relative_error(d_mean, differences) < 1e-2


@given(problems)
def test_lies_between_the_largest_and_the_sum_of_the_single_ones(problem):
    mean, covariance = gaussian(*problem)
    singles = ours(mean.unsqueeze(-1), covariance.diagonal().view(-1, 1, 1))
    assert singles.max() - 1e-9 <= ours(mean, covariance) <= singles.logsumexp(0) + 1e-9


@given(problems)
def test_order_does_not_matter(problem):
    mean, covariance = gaussian(*problem)
    order = torch.randperm(len(mean))
    value, d_mean, d_covariance = with_gradients(ours, mean, covariance)
    shuffled = with_gradients(ours, mean[order], covariance[order][:, order])
    assert_close(shuffled[0], value, rtol=0, atol=1e-3)
    assert relative_error(shuffled[1], d_mean[order]) < 1e-2
    assert (shuffled[2] - d_covariance[order][:, order]).norm() < 1e-2 * d_covariance.norm() + 1e-9


@given(problems, st.floats(-25, 25))
def test_scales_with_its_unit(problem, log_unit):
    mean, covariance = gaussian(*problem)
    scaled = ours(mean * np.exp(log_unit), covariance * np.exp(2 * log_unit))
    assert_close(scaled - log_unit, ours(mean, covariance), rtol=0, atol=1e-6)


@given(problems, st.sampled_from([0.0, 1e-15, 1e-12, 1e-9]))
def test_a_repeat_adds_nothing(problem, own_variance):
    mean, covariance = gaussian(*problem)
    index = [*range(len(mean)), 0]
    repeated = covariance[index][:, index]
    # What it truly adds grows with the depth of the tail.
    variance = covariance[0, 0]
    repeated[-1, -1] += own_variance * variance**2 / (variance + mean[0] ** 2)
    value, d_mean, d_covariance = with_gradients(ours, mean[index], repeated)
    assert_close(value, ours(mean, covariance), rtol=0, atol=1e-3)
    assert d_mean.isfinite().all()
    assert d_covariance.isfinite().all()


@pytest.mark.parametrize("known", [-1.0, 0.0, 0.7])
def test_a_known_value_raises_the_incumbent(known):
    mean, covariance = gaussian(3, seed=1)
    floor = max(known, 0.0)
    value, *gradients = with_gradients(
        ours, torch.cat([mean, mean.new_tensor([known])]), torch.block_diag(covariance, 0 * mean[0])
    )
    assert_close(value.exp(), floor + ours(mean - floor, covariance).exp(), rtol=1e-3, atol=0)
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("correlation", [-0.999, 0.3, 0.99, 0.9999])
@pytest.mark.parametrize("z", [(1.0, 0.2), (-6.0, -6.1), (-60.0, -60.01)])
def test_two_variables_are_exact(z, correlation):
    """`E = Σ_k E[Y_k; k wins]`, where k wins if `Y_k > 0` and `Y_k − Y_l > 0`."""
    apart = mpmath.sqrt(2 - 2 * mpmath.mpf(correlation))
    wins = [
        [wedge(own, (mpmath.mpf(own) - other) / apart, apart / 2, power) for power in (0, 1)]
        for own, other in (z, z[::-1])
    ]
    total = wins[0][1] + wins[1][1]
    law = tensor(z), tensor([[1, correlation], [correlation, 1]])
    value, d_mean, _ = with_gradients(lambda *law: log_expected_max(*law, None), *law)
    assert value.item() == pytest.approx(float(mpmath.log(total)), abs=1e-10)
    assert relative_error(d_mean, tensor([float(p / total) for p, _ in wins])) < 1e-10


def test_a_row_does_not_depend_on_its_batch():
    laws = [gaussian(4, seed, shift) for seed, shift in enumerate([0, -50, 3, -4])]
    together = ours(*(torch.stack(parts) for parts in zip(*laws, strict=True)))
    assert_close(together, torch.stack([ours(*law) for law in laws]), rtol=1e-12, atol=1e-12)
