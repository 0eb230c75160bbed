import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv import sync_free
from botorch_deriv.numerics.improvement.expected_max import log_expected_max
from botorch_deriv.numerics.improvement.rivals import log_added_improvement
from tests.examples import rand, randn
from tests.oracles.sampling import normal_draws


def law(m, length, device="cpu"):
    """Values of a smooth process, less that at one more point. A long scale is nearly singular."""
    X = rand(m + 1, 2, device=device)
    prior = (-torch.cdist(X, X).square() / (2 * length**2)).exp() + 1e-10 * torch.eye(m + 1).to(X)
    covariance = prior[1:, 1:] - prior[1:, :1] - prior[:1, 1:] + 1
    return 0.3 * (X[1:, 0] - X[0, 0]), covariance


def ours(mean, covariance, rivals, count, allowed=0.0):
    return log_added_improvement(mean, covariance, rivals, count, mean.new_tensor(allowed))


@pytest.mark.parametrize(
    ("rivals", "count", "later", "length"),
    [(0, 1, 0, 0.3), (3, 2, 1, 0.3), (30, 4, 0, 0.1), (20, 3, 2, 0.4)],
)
def test_it_matches_sampling_with_either_rule(rivals, count, later, length, device):
    mean, covariance = law(rivals + count + later, length, device)
    mean[rivals : rivals + count] += 0.3
    first, own, rest = normal_draws(mean, covariance, 17).split([rivals, count, later], -1)
    best = torch.cat([first, rest, 0 * own], -1).amax(-1)
    expected = (own.amax(-1) - best).relu().mean().log()
    assert_close(ours(mean, covariance, rivals, count), expected, rtol=0, atol=1e-2)
    assert_close(ours(mean, covariance, rivals, count, 1.0), expected, rtol=0, atol=2e-2)


@pytest.mark.parametrize("depth", [0, 5, 100])
def test_with_no_rival_it_is_the_expected_maximum_at_any_depth(depth):
    mean, covariance = law(4, 0.3)
    expected = log_expected_max(mean - depth, covariance, 8192)
    assert_close(ours(mean - depth, covariance, 0, 4), expected, rtol=0, atol=2e-3)


def test_the_cuda_path_chooses_the_same_rules():
    mean, covariance = law(8, 0.2)
    means = mean + torch.cat([0 * randn(8, 6), 2 * randn(8, 2)], -1)
    with sync_free():
        expected = ours(means, covariance, 6, 2, 1e-4)
    assert_close(ours(means, covariance, 6, 2, 1e-4), expected)


@given(
    mean=st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=4),
    stds=st.lists(st.sampled_from([0.0, 1e-10, 1.0, 1e5]), min_size=4, max_size=4),
    correlation=st.sampled_from([0.0, 1.0, 1.001]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_it_is_finite_however_hopeless_or_certain(mean, stds, correlation, dtype):
    mean, stds = torch.tensor(mean, dtype=dtype), torch.tensor(stds, dtype=dtype)
    covariance = stds.outer(stds) * mean.new_full((4, 4), correlation).fill_diagonal_(1)
    assert ours(mean, covariance, 2, 2).isfinite()
