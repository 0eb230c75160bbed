import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv.numerics.improvement.importance_sampling import (
    Gains,
    fixed_draws,
    log_sampled_improvement,
)
from tests.examples import randn, with_gradients
from tests.oracles.sampling import central_difference, relative_error, sampled_expected_max


def law(q, device="cpu"):
    root = randn(q, q + 1, device=device) + randn(1, q + 1, device=device)
    return 0.5 * randn(q, device=device), root @ root.T / (q + 1)


def ours(mean, covariance, power=1, count=4096, dtype=torch.float64):
    draws = fixed_draws(len(mean), 0, power, count, dtype, mean.device)
    return log_sampled_improvement(Gains(mean, covariance), draws)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("q", "power"), [(1, 1), (2, 1), (3, 2), (4, 3), (8, 1)])
def test_value_and_gradients_match_plain_sampling(q, power, dtype, device):
    moments = law(q, device)
    expected = with_gradients(lambda *m: sampled_expected_max(*m, power=power).log(), *moments)
    actual = with_gradients(lambda *m: ours(*m, power, dtype=dtype), *moments)
    assert_close(actual[0], expected[0], rtol=0, atol=5e-3)
    assert relative_error(actual[1], expected[1]) < 3e-2
    assert relative_error(actual[2], expected[2]) < 5e-2


@pytest.mark.parametrize("power", [1, 8])
@pytest.mark.parametrize("z", [-1e4, -30, -3, 0, 2, 50, 1e6])
def test_one_variable_and_its_repeats_match_the_closed_form_at_any_depth(z, power):
    with mpmath.workdps(50):
        moment = mpmath.factorial(power) * mpmath.pcfd(-power - 1, -z) * mpmath.npdf(0)
        expected = float(mpmath.log(moment) - mpmath.mpf(z) ** 2 / 4)
    for q in (1, 3):
        mean = torch.full((q,), z, dtype=torch.float64)
        value = ours(mean, torch.ones(q, q).to(mean), power, 256)
        assert value.item() == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("shift", [0.0, -20.0, 5.0])
@pytest.mark.parametrize("is_uncertain", [False, True])
def test_the_gradient_is_the_estimates_own(is_uncertain, shift):
    (mean, covariance), q = law(3), 3
    draws = fixed_draws(q, 1, 2, 16, mean.dtype, mean.device)

    def value(table):
        uncertain = (table[:, 1:2], draws.rivals.relu()) if is_uncertain else ()
        gains = Gains(table[:, 0], table[:, 2:] @ table[:, 2:].T, *uncertain)
        return log_sampled_improvement(gains, draws)

    table = torch.cat([mean[:, None] + shift, randn(q, 1), torch.linalg.cholesky(covariance)], -1)
    assert relative_error(with_gradients(value, table)[1], central_difference(value, table)) < 1e-5


@given(
    mean=st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3),
    stds=st.lists(st.sampled_from([0.0, 1e-10, 1.0, 1e5]), min_size=3, max_size=3),
    correlation=st.sampled_from([0.0, 1.0, 1.001]),
    outer=st.sampled_from([torch.float32, torch.float64]),
    is_single=st.booleans(),
)
def test_it_is_finite_however_hopeless_or_certain(mean, stds, correlation, outer, is_single):
    mean, stds = torch.tensor(mean, dtype=outer), torch.tensor(stds, dtype=outer)
    covariance = stds.outer(stds) * mean.new_full((3, 3), correlation).fill_diagonal_(1)
    dtype = torch.float32 if is_single else outer
    results = with_gradients(lambda *m: ours(*m, count=16, dtype=dtype), mean, covariance)
    assert all(part.isfinite().all() and part.dtype == outer for part in results)
