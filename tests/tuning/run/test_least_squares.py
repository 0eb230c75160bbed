"""Whole fits, against SciPy's `least_squares` and `curve_fit`."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, approx_fprime, lsq_linear
from scipy.sparse import csr_array

from benchmarks.problems.rival_fits import rival_fit
from botorch_deriv import Categorical, Integer, Optimizer, Real, least_squares, minimize
from botorch_deriv.tuning.run import planner
from botorch_deriv.tuning.run.journal.packing import packed, unpacked
from botorch_deriv.tuning.surrogate.residuals import _outputs
from tests.oracles.dice import DATA

T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=30)
A = np.random.default_rng(1).normal(size=(30, 3))
B = A @ [1, -2, 0.5] + NOISE
QUIET = {"seed": 0, "progress": False}


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


Y = decay(T, 2.5, 1.3, 0.5) + NOISE


def residuals(x):
    return decay(T, *x) - Y


def jacobian(x, t=T):
    return np.column_stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), np.ones(len(t))])


def fit(fun=residuals, bounds=None, **more):
    return least_squares(
        fun, bounds, **{"x0": [1, 1, 1], "jac": jacobian, "budget": 80} | QUIET | more
    )


def linear_fit(bounds=None, **more):
    return fit(lambda x: A @ x - B, bounds, jac=lambda _: A, **more)


def reference(y=Y, **more):
    more |= {"jac": lambda t, *x: jacobian(x), "method": "trf", "ftol": 1e-15, "xtol": 1e-15}
    return scipy.optimize.curve_fit(decay, T, y, [1, 1, 1], gtol=1e-15, **more)


JACOBIANS = {
    "whole": jacobian,
    "sparse": lambda x: csr_array(jacobian(x)),
    "columns": lambda x: {0: jacobian(x)[:, 0], 2: 1},
    "rows": lambda x: np.where(T[:, None] < 3, jacobian(x), np.nan),
    "ragged": lambda x: np.where(A < 1, jacobian(x), np.nan),
    "absent": None,
}


@pytest.mark.parametrize("kind", JACOBIANS)
def test_any_jacobian_gives_the_parameters_and_covariance_of_curve_fit(kind):
    result, (x, cov) = fit(jac=JACOBIANS[kind]), reference()
    assert result.converged
    assert result.x == pytest.approx(x, rel=1e-5)
    assert result.cov == pytest.approx(cov, rel=1e-8 ** (kind == "whole") * 0.01 + 1e-5)
    assert result.x_std == pytest.approx(np.sqrt(result.cov.diagonal()))
    assert result.jac == pytest.approx(jacobian(x), abs=5e-3)
    assert result.fun.tolist() == residuals(result.x).tolist()
    assert result.cost == pytest.approx(result.fun @ result.fun / 2) == np.min(result.y)
    assert result.nfev <= (12 if kind in ("whole", "sparse") else 45)


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("sigma", [0.02 + T / 50, 0.01 * 0.6 ** abs(np.subtract.outer(T, T) * 7)])
def test_sigma_means_what_it_does_in_curve_fit(sigma, is_absolute):
    weights = {"sigma": sigma, "absolute_sigma": is_absolute}
    result, (x, cov) = fit(**weights), reference(**weights)
    assert result.x == pytest.approx(x, rel=1e-6)
    assert result.cov == pytest.approx(cov, rel=1e-5)
    assert result.fun.tolist() == residuals(result.x).tolist()


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
@pytest.mark.slow
def test_a_robust_loss_gives_scipys_fit(loss):
    spoilt = Y + 2 * (np.arange(30) % 9 == 4)
    result = fit(lambda x: decay(T, *x) - spoilt, loss=loss, f_scale=0.1)
    x, cov = reference(spoilt, loss=loss, f_scale=0.1)
    assert result.x == pytest.approx(x, rel=1e-5)
    assert result.cov == pytest.approx(cov, rel=1e-3)


def test_a_linear_fit_takes_one_step():
    result = linear_fit(x0=[0.5, -1.5, 0])
    assert result.X[1] == pytest.approx(np.linalg.lstsq(A, B)[0], rel=1e-5)
    assert result.nfev <= 5


def test_a_parameter_on_a_bound_has_no_error_and_is_fixed_for_the_others():
    result = linear_fit(Bounds([-np.inf, -1, -np.inf], np.inf))
    assert result.x == pytest.approx(lsq_linear(A, B, ([-9, -1, -9], 9), "bvls").x)
    rest = np.linalg.inv(A[:, ::2].T @ A[:, ::2]) * 2 * result.cost / 28
    assert result.cov[::2, ::2] == pytest.approx(rest)
    assert np.isnan(result.x_std).tolist() == [False, True, False]
    assert "bounds of x[1]" in result.message


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.slow
def test_parameters_that_only_appear_together_are_named_and_the_others_keep_their_errors(
    has_jacobian,
):
    def fun(x):
        return residuals([x["a"] * x["b"], x["rate"], x["level"]])

    def jac(x):
        J = jacobian([x["a"] * x["b"], x["rate"], x["level"]])
        return {
            "a": J[:, 0] * x["b"],
            "b": J[:, 0] * x["a"],
            "rate": J[:, 1],
            "level": 1,
            "idle": 0,
        }

    x0 = dict.fromkeys(["a", "b", "rate", "level", "idle"], 1.0)
    result, (_, cov) = fit(fun, x0=x0, jac=jac if has_jacobian else None), reference()
    assert "do not identify a, b, idle" in result.message
    assert np.isnan([result.x_std[name] for name in ("a", "b", "idle")]).all()
    assert result.x_std["rate"] == pytest.approx(cov[1, 1] ** 0.5, rel=0.02)


@pytest.mark.parametrize("is_absolute", [True, False])
def test_rounding_errors_in_an_idle_parameters_slopes_leave_the_other_errors_alone(is_absolute):
    rounding = 1e-13 * (A[:, :1] + 1e-3 * NOISE[:, None])
    more = {"sigma": np.full(30, 0.05), "absolute_sigma": is_absolute}
    result = fit(
        lambda x: A @ x[:3] - B, x0=np.ones(4), jac=lambda _: np.hstack([A, rounding]), **more
    )
    _, cov = scipy.optimize.curve_fit(lambda _, *x: A @ x, T, B, np.ones(3), **more)
    assert np.isnan(result.x_std[3])
    assert result.x_std[:3] == pytest.approx(cov.diagonal() ** 0.5, rel=1e-5)


def test_without_spare_residuals_only_an_absolute_sigma_gives_errors():
    square = {"fun": lambda x: A[:3] @ x - B[:3], "jac": lambda _: A[:3]}
    result = fit(**square)
    assert np.isnan(result.cov).all()
    assert "no residual is left" in result.message
    expected = 4 * np.linalg.inv(A[:3].T @ A[:3])
    assert fit(**square, sigma=2, absolute_sigma=True).cov == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["known", "expensive", "expensive, on values"])
@pytest.mark.slow
def test_an_equality_holds_and_takes_a_direction_out_of_the_covariance(kind):
    row = np.array([1.0, 1, 0])
    jac = (lambda _: row) if kind == "expensive" else "2-point"
    equality = NonlinearConstraint(lambda x: row @ x, 0, 0, jac)
    result = linear_fit(
        x0=[0, 0, 0], constraints=LinearConstraint(row, 0, 0) if kind == "known" else equality
    )
    moves = np.array([[1, 0], [-1, 0], [0, 1]])
    assert result.x == pytest.approx(moves @ np.linalg.lstsq(A @ moves, B)[0], abs=1e-5)
    expected = moves @ np.linalg.inv((A @ moves).T @ A @ moves) @ moves.T * 2 * result.cost / 28
    assert result.cov == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_values_alone_within_a_known_equality_give_the_same_covariance():
    plane = {"x0": [0, 0, 0], "constraints": LinearConstraint([1, 1, 0], 0, 0)}
    assert fit(lambda x: A @ x - B, jac=None, **plane).cov == pytest.approx(
        linear_fit(**plane).cov, rel=1e-3
    )


@pytest.mark.slow
def test_named_logarithmic_and_whole_parameters_have_errors_in_the_users_units():
    def fun(x):
        return residuals([x["height"], x["rate"], x["halves"] / 2]) + (x["kind"] == "off")

    bounds = {"height": (0, 5), "rate": Real(1e-3, 1e3, log=True), "halves": Integer(0, 4)}
    bounds |= {"kind": Categorical(["on", "off"])}
    x0 = {"height": 1, "rate": 1, "halves": 1, "kind": "on"}
    result = fit(fun, bounds, x0=x0, jac=None, scope="local")
    x, cov = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y)
    assert result.x.pop("kind") == "on"
    assert [*result.x.values()] == pytest.approx([*x, 1], rel=1e-4)
    expected = [*np.sqrt(cov.diagonal()), np.nan, np.nan]
    assert [*result.x_std.values()] == pytest.approx(expected, rel=0.01, nan_ok=True)


def test_steps_keep_to_max_step_and_a_target_is_of_the_cost():
    result = fit(max_step=0.2, target=0.5)
    assert result.y[-1] <= 0.5 < result.y[:-1].min()
    gaps = [np.abs(result.X[:i] - x).max(-1).min() for i, x in enumerate(result.X) if i]
    assert max(gaps) <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_simulation_is_fitted_within_its_noise(seed, has_jacobian):
    random, (x, _) = np.random.default_rng(seed), reference()
    result = fit(
        lambda x: residuals(x) + 0.02 * random.normal(size=30),
        jac=jacobian if has_jacobian else None,
        noisy=True,
        budget=25 if has_jacobian else 60,
    )
    excess = (residuals(result.x) ** 2).sum() - (residuals(x) ** 2).sum()
    assert excess < 3 * 0.02**2 * (
        1 if has_jacobian else 4
    )  # One evaluation's fit would leave this.
    assert result.fun == pytest.approx(residuals(result.x), abs=0.05)
    assert 0 < result.cost_std < result.cost
    assert np.isfinite(result.x_std).all()


@pytest.mark.slow
def test_a_noisy_global_fit_has_residuals_and_errors_at_its_answer():
    random = np.random.default_rng(0)

    def fun(x):
        return {"y": residuals(x) + 0.02 * random.normal(size=30), "y_std": 0.02}

    result, (x, cov) = fit(fun, [(0, 3)] * 3, budget=16), reference()
    assert result.noisy
    assert result.x == pytest.approx(x, abs=0.1)
    assert result.x_std == pytest.approx(np.sqrt(cov.diagonal()), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 4])
def test_a_global_fit_lists_its_rivals(batch_size):
    def fun(x):
        values = np.array([x[0] ** 2 - 1, 0.1 * (x[0] - 1), x[1] - x[0]])
        return values, np.array([[2 * x[0], 0], [0.1, 0], [-1, 1]])

    with ThreadPoolExecutor(batch_size) as pool:
        settings = {"batch_size": batch_size, "executor": pool, "budget": 40, "x0": [-1.5, -1]}
        result = fit(fun, [(-2, 2)] * 2, jac=True, **settings)
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.minima[0].cost == result.cost
    assert batch_size > 1 or result.minima[1].x == pytest.approx([-1, -1], abs=0.01)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_the_global_models_outputs_keep_the_cost_and_have_its_gradient(loss):
    fun, jac, d, _ = rival_fit("Wave", 0)
    optimizer = Optimizer([(0, 1)] * d, residuals=True, loss=loss)
    X = np.random.default_rng(0).random((12, d))
    optimizer.tell(X, [*map(fun, X)], [*map(jac, X)])
    table = optimizer._planner.history.table
    outputs, slopes = _outputs(table, 7.0)

    def warped(x):
        return np.arcsinh(np.sqrt(table.goal.merit(fun(x)) / 7)) ** 2

    assert (outputs**2).sum(-1) == pytest.approx([*map(warped, X)])
    assert 2 * outputs[3] @ slopes[3] == pytest.approx(approx_fprime(X[3], warped), rel=1e-4)


def test_ask_and_tell_takes_the_same_steps():
    optimizer = Optimizer(x0=[1, 1, 1], residuals=True, loss="huber", f_scale=0.1, seed=0)
    while len(X := optimizer.ask()):
        optimizer.tell(X[0], residuals(X[0]), jacobian(X[0]))
    whole = fit(loss="huber", f_scale=0.1)
    np.testing.assert_equal([optimizer.result()[key] for key in ("X", "cov")], [whole.X, whole.cov])


def test_several_points_are_told_at_once_with_failures_or_not_at_all():
    optimizer, X = Optimizer([(0, 3)] * 3, residuals=True), np.array([[1.0, 1, 1], [2, 1, 1]])
    assert np.isnan(optimizer.result().cost)
    with pytest.raises(ValueError, match="29 components, where its earlier values have 30"):
        optimizer.tell(X, [residuals(X[0]), residuals(X[1])[1:]])
    with pytest.raises(ValueError, match="grad must have an entry for each of the 2"):
        optimizer.tell(X, [*map(residuals, X)], jacobian(X[0]))
    optimizer.tell(X, [None, residuals(X[1])[1:]], [None, jacobian(X[1])[1:]], y_std=0.0)
    optimizer.tell(X[:1], [residuals(X[0])[1:]], [jacobian(X[0])[1:]])
    assert np.isnan(optimizer.result().y).tolist() == [True, False, False]
    with pytest.raises(TypeError, match="'sigma', without residuals=True"):
        Optimizer([(0, 1)], sigma=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": lambda x: np.ones((5, 6))}, TypeError, r"shape \(5, 6\).*ravel"),
        ({"fun": lambda x: None}, TypeError, "returned None"),
        ({"fun": lambda x: (residuals(x), jacobian(x))}, TypeError, "pass jac=True"),
        ({"fun": lambda x: np.ones(100_001)}, TypeError, "the limit is 100,000"),
        ({"jac": lambda x: jacobian(x).T}, TypeError, r"shape \(3, 30\).*30 residuals"),
        ({"jac": lambda x: {0: [1, 2]}}, TypeError, "has 2 entries"),
        ({"jac": lambda x: csr_array((10**6, 10**6))}, TypeError, r"the shape \(30, 3\)"),
        ({"jac": "2-point"}, ValueError, "Finite differences"),
        ({"sigma": [1, 2]}, TypeError, "30 residuals, but sigma is for 2"),
        ({"bounds": ([0, 0, 0], [3, 3, 3])}, ValueError, r"Bounds\(lb, ub\)"),
        ({"xtol": 1}, TypeError, "xtol"),
    ],
)
def test_a_mistake_is_named_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        (lambda r: r[1:], "29 components"),
        (lambda r: np.where(T > 0, r, 1e200), r"1e\+200 as residual 0"),
        (lambda r: np.where(T > 0, r, np.nan), "nan as residual 0"),
    ],
)
def test_a_later_bad_vector_is_a_failure_and_the_fit_goes_on(spoilt, message):
    calls = []

    def fun(x):
        calls.append(x)
        values = spoilt(residuals(x)) if len(calls) == 2 else residuals(x)
        return values, jacobian(x)[: len(values)]

    with pytest.warns(RuntimeWarning, match=message):
        result = fit(fun, jac=True)
    assert np.flatnonzero(np.isnan(result.y)).tolist() == [1]
    assert result.x == pytest.approx(reference()[0], rel=1e-5)


def test_minimize_points_to_least_squares():
    for fun, jac in (residuals, False), (lambda x: (residuals(x), jacobian(x)), True):
        with pytest.raises(TypeError, match="pass fun to least_squares"):
            minimize(fun, x0=[1, 1, 1], jac=jac, budget=3, **QUIET)


def test_a_run_that_would_outgrow_its_memory_stops_with_its_result(monkeypatch):
    monkeypatch.setattr(planner, "MAX_BYTES", 3 * 30 * 4 * 8)
    with pytest.raises(ValueError, match="4 evaluations would have over") as caught:
        fit()
    assert caught.value.result.nfev == 3


@pytest.mark.parametrize("count", [30, 30_000])
def test_a_journal_resumes_exactly_and_is_small(count, tmp_path):
    t, path = np.linspace(0, 4, count), tmp_path / "fit.jsonl"
    y = decay(t, 2.5, 1.3, 0.5) + np.resize(NOISE, count)
    problem = {"fun": lambda x: decay(t, *x) - y, "jac": lambda x: jacobian(x, t)}
    fit(**problem, journal=path, budget=3)
    resumed, whole = fit(**problem, journal=path), fit(**problem)
    np.testing.assert_equal([resumed.X, resumed.cov], [whole.X, whole.cov])
    assert fit(lambda _: 1 / 0, journal=path).converged
    assert count < 100 or path.stat().st_size < whole.nfev * count * 4 * 8 / 2
    x, cov = scipy.optimize.curve_fit(decay, t, y, whole.x, jac=lambda t, *x: jacobian(x, t))
    assert whole.x == pytest.approx(x, rel=1e-6)
    assert whole.cov == pytest.approx(cov, rel=1e-4)


def test_a_packed_jacobian_follows_its_names(tmp_path):
    path, J = tmp_path / "fit.jsonl", np.random.default_rng(0).normal(size=(600, 2))
    with Optimizer({"a": (0, 1), "b": (0, 1)}, residuals=True, journal=path) as optimizer:
        optimizer.tell({"a": 0.5, "b": 0.5}, np.ones(600), J)
    with Optimizer({"b": (0, 1), "a": (0, 1)}, residuals=True, journal=path) as optimizer:
        assert np.array_equal(optimizer.result().jac, J[:, ::-1])


@given(arrays(st.sampled_from([np.float32, np.float64]), st.sampled_from([(7,), (4, 3)])))
def test_packing_loses_no_bit(array):
    found = unpacked(json.loads(json.dumps(packed(array))))
    assert (found.shape, found.tobytes()) == (array.shape, array.tobytes())


def test_fits_and_other_runs_refuse_each_others_journals(tmp_path):
    fit(journal=tmp_path / "fit", budget=1)
    minimize(np.sum, x0=[1, 1, 1], journal=tmp_path / "run", budget=1, **QUIET)
    with pytest.raises(ValueError, match="holds residuals, unlike this run"):
        minimize(np.sum, x0=[1, 1, 1], journal=tmp_path / "fit", budget=2, **QUIET)
    with pytest.raises(ValueError, match="holds one value, unlike this run"):
        fit(journal=tmp_path / "run")


def test_a_journal_of_version_4_opens_whole(tmp_path):
    """It has listed residuals, a packed Jacobian, a failure and known noise."""
    path = shutil.copy(DATA / "journal_v4.jsonl", tmp_path)
    t, x0 = np.linspace(0, 4, 400), {"height": 1, "rate": 1, "level": 1}
    with Optimizer(x0=x0, residuals=True, noisy=False, journal=path) as optimizer:
        result, records = optimizer.result(), optimizer._planner.history.records
    assert [[*x.values()] for x in result.X] == [[1, 1, 1], [9, 1, 1], [2, 1, 0.5]]
    assert result.errors == [None, "Diverged.", None]
    assert result.fun == pytest.approx(decay(t, 2, 1, 0.5) - decay(t, 2.5, 1.3, 0.5), abs=1e-14)
    assert result.jac == pytest.approx(jacobian([2, 1, 0.5], t), abs=1e-14)
    assert (records[2].outputs[0].stds == 0.25).all()
