import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_deriv import minimize
from botorch_deriv.tuning.data.exploding import has_exploded
from tests.tuning.tables import tabulated


@given(seed=st.integers(0, 1000), d=st.integers(1, 6), size=st.integers(-100, 100))
def test_only_the_gradient_that_the_values_belie_has_exploded(seed, d, size):
    random = np.random.default_rng(seed)
    U, weights = random.random((12, d)), 10.0**size * random.uniform(1, 10, d)
    y, slopes = (U + 0.5) ** 2 @ weights, 2 * (U + 0.5) * weights
    y[0], slopes[1] = np.nan, np.nan
    slopes[5] *= 1e6
    assert [i for i in range(12) if has_exploded(tabulated(U, y, slopes), i)] == [5]


@given(seed=st.integers(0, 1000), d=st.integers(20, 50))
def test_the_walls_of_thin_members_have_not_exploded(seed, d):
    U = np.random.default_rng(seed).random((12, d))
    U[np.arange(12), np.arange(12)] *= 1e-4
    table = tabulated(U, ((U + 1e-4) ** -3).sum(-1), -3 * (U + 1e-4) ** -4)
    assert not any(has_exploded(table, i) for i in range(12))


def test_values_that_tie_by_rounding_belie_nothing():
    U = 0.5 + 1e-5 * np.random.default_rng(0).normal(size=(8, 2))
    y = (1 + ((U - 0.5) ** 2).sum(-1)).astype(np.float32).astype(float)
    assert not any(has_exploded(tabulated(U, y, 2 * (U - 0.5)), i) for i in range(8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The gradients contradict")
@pytest.mark.parametrize("seed", range(3))
def test_a_run_finds_the_trend_beneath_a_ripple_with_vast_slopes(seed):
    def fun(x):
        value = ((x - 0.3) ** 2).sum() + 1e-6 * np.sin(1e12 * x).sum()
        return value, 2 * (x - 0.3) + 1e6 * np.cos(1e12 * x)

    assert minimize(fun, [(0, 1)] * 3, jac=True, budget=30, seed=seed, progress=False).fun < 1e-3
