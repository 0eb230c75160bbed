import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize
from torch.testing import assert_close

from botorch_deriv import sync_free
from botorch_deriv.numerics.optimizers.lbfgs import Limits, fixed_lbfgs, lbfgs
from tests.examples import box, rand, randn, wave
from tests.recorder import Recorder

TIGHT = Limits(steps=500, trials=20, relative=1e-14)


def valley(X):
    return -(100 * (X[:, 1:] - X[:, :-1].square()).square() + (1 - X[:, :-1]).square()).sum(-1)


def newton(function, X, low, high, limits=TIGHT):
    return lbfgs(function, X, torch.full_like(X, low), torch.full_like(X, high), limits)


@given(seed=st.integers(0, 10**6), d=st.integers(1, 30), unit=st.sampled_from([1e-12, 1, 1e9]))
def test_bounded_least_squares_match_scipys_active_set_method(seed, d, unit):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(d + 3, d)) * 10 ** random.random(d), 5 * random.normal(size=d + 3)
    expected = lsq_linear(A, b, (-0.5, 0.5), method="bvls", tol=1e-14)
    A, b, starts = map(torch.from_numpy, (A, b, random.uniform(-0.5, 0.5, (4, d))))
    X, values = newton(lambda X: -unit * (X @ A.T - b).square().sum(-1) / 2, starts, -0.5, 0.5)
    assert -values.numpy() / unit == pytest.approx(expected.cost, rel=1e-8)
    assert np.abs(X.numpy() - expected.x).max() < 1e-3


@pytest.mark.parametrize("high", [2.0, torch.inf])
def test_every_start_follows_rosenbrocks_valley(high, device):
    X, values = newton(valley, 4 * rand(64, 3, device=device) - 2, -high, high)
    assert (X - 1).abs().max() < 1e-3
    assert_close(values, valley(X))


def test_a_row_does_not_depend_on_the_others_or_on_the_path():
    starts, limits = 4 * rand(8, 3) - 2, Limits(steps=12, trials=20, relative=1e-3)
    together = newton(valley, starts, -2, 2, limits)[0]
    assert_close(torch.cat([newton(valley, x[None], -2, 2, limits)[0] for x in starts]), together)
    with sync_free():
        assert_close(newton(valley, starts, -2, 2, limits)[0], together)


def test_forbidden_and_flat_ground_is_no_trouble():
    starts = torch.tensor([[-5.0], [0.999], [3.0]], dtype=torch.float64)
    X, values = newton(lambda X: (X + (1 - X).log())[:, 0], starts, -9, 9)
    assert X[:, 0].tolist() == pytest.approx([0, 0, 3], abs=1e-5)
    assert values.isnan().tolist() == [False, False, True]
    assert_close(newton(lambda X: 0 * X[:, 0], starts, -9, 9)[0], starts)


def test_a_gpu_is_read_once_in_eight_steps_and_restarts_add_no_operations():
    def recorded(count):
        calls, starts = [], (4 * rand(1, 6) - 2).repeat(count, 1)
        with sync_free(), Recorder() as recorder:
            newton(lambda X: calls.append(X) or valley(X), starts, -2, 2, Limits(30, 20, 0.0))
        assert len(recorder.read_backs) <= 1 + len(calls) / 8
        return recorder.operations

    state = torch.get_rng_state()
    few = recorded(2)
    torch.set_rng_state(state)
    assert recorded(256) == few


def test_fixed_steps_solve_a_skewed_quadratic_on_a_box_as_scipy_does():
    root, centre = randn(5, 5), 2 * rand(5) - 0.5

    def function(X):
        return -((X - centre) @ root).square().sum(-1) - 0.1 * X.square().sum(-1)

    best = minimize(lambda x: -function(torch.tensor(x)).item(), [0.5] * 5, bounds=[(0, 1)] * 5)
    _, values = fixed_lbfgs(function, rand(16, 5), box(5), torch.ones(5).double(), 30)
    assert_close(values, torch.full_like(values, -best.fun), rtol=0, atol=1e-5)


def test_in_fixed_steps_no_point_goes_down_leaves_or_sees_another():
    def function(X):
        return wave(X)[0][..., 0].where(X[..., 0] < 0.8, torch.nan)

    starts, lengths = 0.8 * rand(4, 6, 3), torch.tensor([0.3, 0.3, 0.0]).double()
    X, values = fixed_lbfgs(function, starts, box(3), lengths, 8)
    assert_close(values, function(X))
    assert (values >= function(starts)).all()
    assert ((X >= 0) & (X <= 1)).all()
    assert torch.equal(X[..., 2], starts[..., 2])
    assert_close(fixed_lbfgs(function, starts[1, 2], box(3), lengths, 8)[0], X[1, 2])


def test_fixed_steps_let_each_point_have_its_own_function(device):
    centres, starts = 2 * rand(3, 4, 2, device=device) - 0.5, rand(3, 4, 2, device=device)
    bounds = box(2, device)
    X, _ = fixed_lbfgs(lambda X: -(X - centres).square().sum(-1), starts, bounds, bounds[1], 8)
    assert_close(X, centres.clamp(0, 1))


def test_fixed_steps_read_nothing_back_and_points_add_no_operations():
    starts, bounds = rand(64, 4), box(4)

    def recorded(X):
        with sync_free(), Recorder() as recorder:
            ends = fixed_lbfgs(valley, X, bounds, bounds[1], 10)[0]
        assert not recorder.read_backs
        assert_close(ends, fixed_lbfgs(valley, X, bounds, bounds[1], 10)[0])
        return recorder.operations

    assert recorded(starts[:2]) == recorded(starts)
