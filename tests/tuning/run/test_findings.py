"""`Optimizer.predict` and `Optimizer.importances`."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der
from scipy.stats import qmc

from botorch_deriv import Categorical, Integer, Optimizer, Real


def spread(count, d, seed=0):
    return qmc.Sobol(d, seed=seed).random(2 ** int(np.ceil(np.log2(count))))[:count]


def told(bounds, X, *results, **settings):
    optimizer = Optimizer(bounds, seed=0, **settings)
    optimizer.tell(X, *results)
    return optimizer


def bowl(X):
    return 500 + 40 * (X[..., 0] - 0.3) ** 2 + 10 * np.sin(3 * X[..., 1])


@pytest.fixture(scope="module")
def smooth():
    return told([(0, 1), (0, 1), (2, 2)], X := np.c_[spread(24, 2), np.full(24, 2)], bowl(X))


def test_predictions_are_in_the_users_units_and_know_their_errors(smooth):
    X = np.c_[spread(64, 2, seed=1), np.full(64, 2)]
    mean, std = smooth.predict(X)
    assert np.abs(mean - bowl(X)).max() < 0.01 * np.ptp(bowl(X))
    assert np.mean(np.abs(mean - bowl(X)) < 3 * std) > 0.9
    assert smooth.predict([5, 0.5, 2])[1] > 10 * std.max()


def test_one_point_gives_numbers_and_a_list_gives_vectors(smooth):
    x = np.array([0.1, 0.2, 2])
    mean, std = smooth.predict(x)
    assert type(mean) is type(std) is float
    for listed in ([x], x[None], torch.tensor(x)[None], [dict(enumerate(x))]):
        np.testing.assert_equal(smooth.predict(listed), ([mean], [std]))
    assert smooth.predict([])[0].shape == (0,)


def test_a_fixed_parameter_has_no_share_and_no_other_value(smooth):
    assert smooth.importances()[2] == 0
    with pytest.raises(ValueError, match=r"points has x\[2\] = 3.0, but bounds do not offer"):
        smooth.predict([0, 0, 3])


def test_bad_points_and_too_few_results_are_refused():
    optimizer = Optimizer({"rate": Real(0.1, 1, log=True), "kind": Categorical(["a", "b"])})
    optimizer.tell([x := {"rate": 0.5, "kind": "a"}, x, x | {"rate": 1}], [1, 1, np.nan])
    for call in (optimizer.importances, lambda: optimizer.predict(x)):
        with pytest.raises(ValueError, match="a value at 1 of its points, and a model needs 2"):
            call()
    for wrong, words in ({"rate": 0}, "log scale"), ({"kind": "c"}, "kind = 'c'"):
        with pytest.raises(ValueError, match=words):
            optimizer.predict(x | wrong)


def test_values_over_many_decades_are_predicted_to_a_share_of_each():
    X, others = spread(16, 1), np.linspace(0.05, 0.95, 30)[:, None]
    optimizer = told([(0, 1)], X, np.exp(12 * X))
    assert optimizer.predict(others)[0] == pytest.approx(np.exp(12 * others[:, 0]), rel=0.1)


def test_exact_values_are_reproduced_even_if_rough_or_penalties():
    X = spread(20, 2)
    y = np.where(X[:, 0] > 0.8, 1e9, bowl(X) + np.random.default_rng(0).normal(size=20))
    optimizer = told([(0, 1)] * 2, [*X, [0.5, 0.5]], [*y, np.nan], noisy=False)
    np.testing.assert_allclose(optimizer.predict(X), [y, 0 * y], rtol=1e-12)
    np.testing.assert_allclose(optimizer.predict(X + 1e-7)[0], y, rtol=1e-6)
    assert optimizer.predict([0.5, 0.5])[0] == pytest.approx(bowl(np.full(2, 0.5)), abs=3)


def test_a_fit_predicts_its_cost_with_the_help_of_its_jacobian():
    optimizer, A = Optimizer([(0, 1)] * 2, residuals=True, sigma=0.5), np.array([[1, 2], [3, -1.0]])
    for x in spread(6, 2):
        optimizer.tell(x, A @ x - 1, A)
    X = spread(8, 2, seed=1)
    assert optimizer.predict(X)[0] == pytest.approx(2 * ((X @ A.T - 1) ** 2).sum(-1), abs=0.2)


def test_an_open_side_is_modelled_over_the_range_that_was_explored():
    X = 5000 + spread(7, 2) * [3000, 1e-3]
    weights = np.array([1 / 3000, 2e3])
    optimizer = told(None, X, (X - 5000) @ weights, np.tile(weights, (7, 1)), x0=[0, 0])
    assert optimizer.predict(X.mean(0))[0] == pytest.approx((X.mean(0) - 5000) @ weights, abs=1e-3)
    variances = (np.ptp(X, axis=0) * weights) ** 2
    assert optimizer.importances() == pytest.approx(variances / variances.sum(), abs=0.01)


@pytest.mark.slow
def test_asking_about_a_run_does_not_change_it():
    runs, state = [], torch.get_rng_state()
    for is_curious in (False, True):
        optimizer = told([(0, 1)] * 2, X := spread(4, 2), bowl(X))
        for _ in range(2):
            if is_curious:
                with torch.inference_mode():
                    optimizer.predict(X[0]), optimizer.importances()
            optimizer.tell(X := optimizer.ask(2), bowl(X))
        assert not is_curious or optimizer.predict(X)[0] == pytest.approx(bowl(X), rel=1e-12)
        runs.append(optimizer.result().X)
    np.testing.assert_equal(*runs)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_category_is_one_parameter_and_a_conditional_one_counts_only_where_it_exists():
    """f is `levels[kind] + log10(rate) + extra`, so the total variances follow by hand."""
    levels = {"a": 0.0, "b": 1.0, "c": 3.0}
    bounds = {
        "kind": Categorical(levels),
        "rate": Real(1e-3, 1, log=True),
        "extra": Real(-2, 2, when={"kind": "c"}),
        "idle": Integer(1, 4),
    }
    points = Optimizer(bounds, seed=0).ask(40)
    y = [levels[x["kind"]] + np.log10(x["rate"]) + x.get("extra", 0) for x in points]
    # The variance of extra is 4/3. It is there for 1 choice in 3, which changes with kind too.
    totals = np.array([np.var([*levels.values()]) + 4 / 3 * 2 / 9, 9 / 12, 4 / 3 / 3, 0])
    expected = dict(zip(bounds, totals / totals.sum(), strict=True))
    assert told(bounds, points, y).importances() == pytest.approx(expected, abs=0.02)


def test_an_angle_is_modelled_round_its_circle_and_a_stepped_real_on_its_steps():
    bounds = [Real(0, 2 * np.pi, periodic=True), Real(0, 1, step=0.5)]
    X = Optimizer(bounds, seed=0).ask(10)
    optimizer = told(bounds, X, np.sin(X[:, 0]) + X[:, 1], np.c_[np.cos(X[:, 0]), np.ones(10)])
    mean, _ = optimizer.predict([[1e-9, 0.5], [-1e-9, 0.5], [2 * np.pi + 1, 1]])
    assert mean == pytest.approx([0.5, 0.5, np.sin(1) + 1], abs=0.01)
    assert mean[0] == pytest.approx(mean[1], abs=1e-7)
    assert optimizer.importances() == pytest.approx([0.75, 0.25], abs=0.01)


def test_a_constant_has_equal_shares():
    assert told([(0, 1)] * 2, spread(4, 2), np.full(4, 7.0)).importances().tolist() == [0.5, 0.5]


@pytest.mark.slow
def test_ishigamis_function_has_its_known_total_indices():
    X = np.pi * (2 * spread(200, 3) - 1)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    totals = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2 + joint, 49 / 8, joint])
    shares = told([(-np.pi, np.pi)] * 3, X, y).importances()
    assert shares == pytest.approx(totals / totals.sum(), abs=0.02)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("y_std", [None, 1.0])
def test_noise_is_averaged_over_more_points_than_a_fit_holds_and_a_spike_is_left_out(y_std):
    X, others = spread(1500, 2), spread(64, 2, seed=1)
    y = bowl(X) + np.random.default_rng(0).normal(size=len(X)) + 1e4 * (np.arange(len(X)) == 7)
    optimizer = Optimizer([(0, 1)] * 2, noisy=True)
    optimizer.tell(X, y, y_std=y_std)
    mean, std = optimizer.predict(others)
    assert np.sqrt(np.mean((mean - bowl(others)) ** 2)) < 0.18
    assert 0.03 < np.median(std) < 0.12


@pytest.mark.slow
def test_a_converged_descent_is_modelled_well_along_its_way():
    optimizer = Optimizer(x0=[-1.2, 1], seed=0)
    while len(X := optimizer.ask()):
        optimizer.tell(X, rosen(X[0]), rosen_der(X[0]))
    result = optimizer.result()
    between = (result.X[1:] + result.X[:-1]) / 2
    mean = pickle.loads(pickle.dumps(optimizer)).predict(between)[0]
    assert mean == pytest.approx(rosen(between.T), abs=0.01 * np.ptp(result.y))
