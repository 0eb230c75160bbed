"""Old results from outside the box, and known noise."""

import numpy as np
import pytest

from botorch_deriv import Integer, Optimizer, Real, minimize
from tests.tuning.objectives import UNIT_SQUARE, bowl


def table_of(optimizer):
    return optimizer._planner.history.table


def test_results_outside_the_box_lead_to_the_minimum_but_are_never_the_answer():
    optimizer, x = Optimizer([(0, 1)], seed=0, noisy=False), np.array([-0.6, -0.3, 1.2, 1.5, 1.8])
    optimizer.tell(x, (x - 0.4) ** 2)
    result = optimizer.result()
    assert (result.success, np.isnan(result.fun), result.X[:, 0].tolist()) == (False, True, [*x])
    optimizer.tell(1, 0.36)
    optimizer.tell(-0.1, 0.25)
    assert optimizer.result().x == 1
    assert "6 lie outside" in optimizer.result().message
    assert optimizer.ask().item() == pytest.approx(0.4, abs=0.05)


def test_no_descent_starts_outside_the_box():
    optimizer = Optimizer([(0.5, 1)] * 2, seed=0)
    for x in np.array([[0.31, 0.3], [0.45, 0.6], [0.9, 0.9]]):
        optimizer.tell(x, *bowl(x))
    for _ in range(3):
        (x,) = optimizer.ask()
        optimizer.tell(x, *bowl(x))
    assert (optimizer.result().X[3:] >= 0.5).all()
    assert [each.x.tolist() for each in optimizer.result().minima] == [[0.5, 0.5]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("old", [[0, 5, 0.5], [-1, 5, 0.5], [0.1, 6, 0.5], [0.1, 5, 1e300]])
def test_a_result_with_no_place_in_the_cube_is_kept_and_is_no_replicate(old):
    optimizer = Optimizer([Real(1e-3, 1, log=True), Integer(5, 5), (0, 1)], seed=0)
    optimizer.tell([[0.1, 5, 0.5], old, [1, 5, 1]], [1, -9, 2])
    result = optimizer.result()
    assert (result.X[1].tolist(), result.y.tolist()) == (old, [1, -9, 2])
    assert (result.fun, result.nfev, result.noisy) == (1, 3, False)
    assert result.violations.tolist() == [0, np.inf, 0]
    assert table_of(optimizer).y.tolist() == [1, 2]


def test_points_outside_do_not_use_up_a_finite_space():
    optimizer = Optimizer([Integer(0, 3)], seed=0, noisy=False)
    optimizer.tell([-2, -1, 0, 4, 5], [4, 1, 0, 16, 25])
    assert sorted(optimizer.ask(9)[:, 0]) == [1, 2, 3]


def test_standard_deviations_follow_the_chain_rule_and_the_direction():
    optimizer = Optimizer({"a": Real(1, 100, log=True), "b": (0, 4)})
    history, rate = optimizer._planner.history, 10 * np.log(100)
    history.expect(np.array([[10.0, 1]]))
    history.directions[10, 1] = np.array([0.6, -0.8])
    optimizer.tell([10, 1], 1, [1, 1], y_std=0.5, grad_std={"a": 2, "b": 3})
    optimizer.tell([[10, 2], [10, 3]], [1, None], [[None, 1], [1, 1]], y_std=0, grad_std=0.25)
    optimizer.tell([10, 4], 1, [1, 1])
    table, unknown = table_of(optimizer), [np.nan, np.nan]
    np.testing.assert_equal(table.y_std, [0.5, 0, np.nan, np.nan])
    np.testing.assert_allclose(table.slope_stds, [[2 * rate, 12], [np.nan, 1], unknown, unknown])
    expected = [np.hypot(0.6 * 2 * rate, 0.8 * 12), 1, np.nan, np.nan]
    np.testing.assert_allclose(table.along_directions().slope_stds[:, 0], expected)


@pytest.mark.parametrize(
    ("noisy", "y_std", "expected"), [(None, 0.1, True), (None, 0, False), (False, 0.1, False)]
)
def test_an_objective_reports_its_noise_in_a_dict(noisy, y_std, expected):
    def fun(x):
        return {"y": bowl(x)[0], "grad": bowl(x)[1], "y_std": y_std, "grad_std": [1, None]}

    result = minimize(fun, UNIT_SQUARE, budget=1, x0=[1, 0.3], noisy=noisy, progress=False)
    assert result.noisy is expected
    np.testing.assert_allclose([result.fun, *result.jac], [0.49, 1.4, 0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y_std": -1}, "y_std holds -1"),
        ({"y_std": [1, 2]}, "y_std has 2"),
        ({"grad_std": [1, np.inf]}, "grad_std holds inf"),
        ({"grad_std": [1, 2, 3]}, "grad_std has shape"),
        ({"std": 1}, "std"),
    ],
)
def test_bad_noise_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(UNIT_SQUARE).tell([0, 0], 1, [0, 0], **keywords)
    with pytest.raises(TypeError, match=message):
        minimize(lambda x: {"y": 1, **keywords}, UNIT_SQUARE, budget=3, progress=False)
