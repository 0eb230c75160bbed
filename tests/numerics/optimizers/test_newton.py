import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from torch.testing import assert_close

from botorch_deriv.numerics.draws import balanced_normals
from botorch_deriv.numerics.optimizers.newton import newton
from tests.examples import box, rand, randn


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([4, 200]))
def test_bounded_least_squares_match_scipy(seed, d, count):
    torch.manual_seed(seed)
    A, b = randn(2 * d + 2, d), 2 * randn(2 * d + 2)

    def function(X, order):
        residual = b - X @ A.T
        return -0.5 * residual.square().sum(-1), residual @ A, (-A.T @ A).expand(len(X), d, d)

    X, _ = newton(function, rand(count, d), box(d), torch.ones(d).double(), 25)
    expected = torch.from_numpy(lsq_linear(A, b, (0, 1), method="bvls").x)
    assert_close(X, expected.expand(count, d), rtol=0, atol=1e-6)


@pytest.mark.parametrize("steps", [1, 3, 20])
def test_no_point_goes_down_and_all_reach_a_top(steps, device):
    def ripple(X, order):
        return (9 * X).sin().sum(-1), 9 * (9 * X).cos(), (-81 * (9 * X).sin()).diag_embed()

    starts, lengths = rand(200, 2, device=device), rand(2, device=device) * 0.1 + 0.1
    X, value = newton(ripple, starts, box(2, device), lengths, steps)
    assert torch.equal(value, ripple(X, 0)[0])
    assert (value >= ripple(starts, 0)[0]).all()
    assert steps < 20 or value.min() > 2 - 1e-9


@pytest.mark.parametrize(("count", "d"), [(64, 1), (63, 32), (8, 20)])
def test_draws_have_exact_moments_where_there_are_enough(count, d, device):
    draws = balanced_normals(count, d, 0, torch.float64, device)
    assert torch.equal(draws[: len(draws) // 2], -draws[len(draws) // 2 :])
    is_white = torch.allclose(draws.T @ draws / len(draws), torch.eye(d).to(draws))
    assert is_white == (len(draws) >= 2 * d)
