"""Another kind of goal needs only its own class."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, approx_fprime, lsq_linear

from botorch_deriv import minimize
from botorch_deriv.tuning.data.record import Output, Record
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.goal import Goal, WithGoal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space

A, B = np.random.default_rng(0).normal(size=(5, 2)), np.arange(5.0)


class SumOfSquares(Goal):
    objective_size = None

    def merit(self, values):
        return (values**2).sum(-1)

    def merit_gradient(self, values):
        return 2 * values


def fit(residuals=lambda x: (A @ x - B, A), **more):
    more = {"budget": 12, "jac": True, "seed": 0, "progress": False, **more}
    return minimize(WithGoal(residuals, SumOfSquares), [(-9, 9)] * 2, **more)


def test_the_merit_has_the_slopes_of_differences_and_the_noise_of_samples():
    x, stds = np.array([0.3, 0.8]), 1e-3 * np.arange(1, 6)
    record = Record.of(x, [Output(np.exp(A @ x), np.exp(A @ x)[:, None] * A, stds)], None)
    table = Table.of([record], Region(Space([(0, 1), (0, 2)])), SumOfSquares().sized([5]))
    expected = approx_fprime(x, lambda x: np.exp(2 * A @ x).sum()) * [1, 2]
    assert table.slopes[0] == pytest.approx(expected, rel=1e-5)
    samples = np.random.default_rng(0).normal(np.exp(A @ x), stds, (40_000, 5))
    assert table.y_std[0] == pytest.approx((samples**2).sum(-1).std(), rel=0.02)


def test_a_run_of_residuals_reaches_the_least_squares_solution():
    result, exact = fit(), lsq_linear(A, B)
    assert result.x == pytest.approx(exact.x, abs=1e-6)
    assert result.y == pytest.approx(((result.X @ A.T - B) ** 2).sum(-1))
    assert result.jac == pytest.approx(2 * (A @ result.x - B) @ A)


def test_it_keeps_to_expensive_constraints():
    low = lsq_linear(A, B).x[0] + 1
    result = fit(constraints=NonlinearConstraint(lambda x: x[0], low, np.inf, lambda x: [1, 0]))
    assert result.x == pytest.approx(lsq_linear(A, B, ([low, -9], 9)).x, abs=1e-5)


@pytest.mark.filterwarnings("ignore:At x")
def test_it_resumes_from_a_journal_that_holds_a_failure(tmp_path):
    def residuals(x):
        return np.nan if x[0] == 1 else (A @ x - B, A)

    for budget in (4, 8):
        resumed = fit(residuals, budget=budget, x0=[1, 1], journal=tmp_path / "run.jsonl")
    whole = fit(residuals, budget=8, x0=[1, 1])
    np.testing.assert_equal([resumed.X, resumed.y], [whole.X, whole.y])


def test_a_change_in_the_number_of_residuals_is_a_failure():
    with pytest.warns(
        RuntimeWarning, match="fun has 4 components, where its earlier values have 5"
    ):
        result = fit(lambda x: B[int(x[0]) :], jac=False, x0=[[0, 0], [1, 0]], budget=2)
    assert np.isnan(result.y).tolist() == [False, True]
