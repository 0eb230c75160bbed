"""A noisy answer is never much worse than a point that the run has seen."""

import numpy as np
import pytest
from scipy import stats

from botorch_deriv import minimize
from botorch_deriv.tuning.data.replicates import Lowest
from tests.tuning.tables import tabulated

TIMES = np.linspace(0, 10, 40)


def lowest(places, y, level, y_std=np.nan):
    U, y = np.array(places, float)[:, None], np.array(y, float)
    table = tabulated(U, y, U * np.nan, y_std=np.full(len(y), y_std))
    return Lowest.of(table, table.is_feasible, level)


def test_a_replicated_point_gets_student_s_bound_and_high_replicates_do_not_widen_it():
    low = [1.0, 1.25, 0.8, 1.45]
    found = lowest([0.5, 0.1, 0.1, 0.1, 0.1, 0.9, 0.9], [40, *low, 500, 900], level=5)
    assert (found.row, found.freedom) == (1, 3)
    expected = stats.ttest_1samp(low, 0, alternative="less").confidence_interval(0.98).high
    assert found.bound == pytest.approx(expected)


def test_without_replicates_nothing_is_sure_and_a_doubted_value_wants_one():
    found = lowest([0.1, 0.5, 0.9], [7, 1, 9], level=5)
    assert (found.row, found.bound) == (1, np.inf)
    assert found.needs_a_replicate(5)
    assert not found.needs_a_replicate(0.9)


def test_the_luckiest_of_many_equal_points_is_seldom_taken_for_lower_than_it_is():
    rng = np.random.default_rng(0)
    bounds = [lowest(range(30), rng.normal(size=30), 1, y_std=1).bound for _ in range(300)]
    assert np.mean(np.less(bounds, 0)) <= 0.02


def decay_fit(x):
    decay = np.exp(-x[1] * TIMES)
    errors = x[0] * decay + x[2] - 3 * np.exp(-0.4 * TIMES) - 1
    return 1 + errors @ errors, 2 * np.array([decay, -x[0] * TIMES * decay, 1 + 0 * decay]) @ errors


@pytest.mark.slow
@pytest.mark.parametrize("jac", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_good_start_is_kept_when_noise_grows_with_the_value(seed, jac):
    rng, x0 = np.random.default_rng(seed), np.array([2.8, 0.45, 1.1])

    def noisy(x):
        value, gradient = decay_fit(x)
        value, gradient = value * rng.normal(1, 0.03), gradient * rng.normal(1, 0.1, 3)
        return (value, gradient) if jac else value

    more = {"x0": x0, "jac": jac, "noisy": True, "seed": seed, "progress": False}
    result = minimize(noisy, [(0, 20), (-0.5, 3), (-20, 20)], budget=25, **more)
    assert decay_fit(result.x)[0] <= decay_fit(x0)[0] * (1 + 4 * 0.03)
