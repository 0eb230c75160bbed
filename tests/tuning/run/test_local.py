"""Local runs: every kind of data, open bounds, and what the result says of its answer."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize

SAMPLE = Path(__file__).parents[2] / "data" / "journal_v3.jsonl"
CENTRE = np.array([1.5, -2.0, 0.5])
HESSIAN = np.array([[4.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])


def bowl(x):
    move = x - CENTRE
    return move @ HESSIAN @ move / 2 + np.cosh(move).sum() - 3, HESSIAN @ move + np.sinh(move)


def run(fun=bowl, bounds=None, **arguments):
    defaults = {"x0": [0.0, 0, 0], "jac": True, "budget": 150, "seed": 0, "progress": False}
    return minimize(fun, bounds, **defaults | arguments)


@pytest.mark.slow
def test_a_gradient_that_blows_up_at_a_bound_does_not_stop_a_descent():
    def fun(x):
        links = x[:-1] - np.sqrt(x[1:])
        gradient = 2 * np.append(links, 0) - np.append(2 * (1 - x[0]), links / np.sqrt(x[1:]))
        return (x[0] - 1) ** 2 + links @ links, gradient

    bounds = [(1e-7, None), (1e-7, 0.8), (1e-7, None), (1e-7, None)]
    result = run(fun, bounds, x0=np.full(4, 0.1), budget=200)
    assert result.fun < 0.1
    assert result.fun < 0.0056 or not result.converged


@pytest.mark.filterwarnings("ignore:At x")
def test_a_plateau_on_the_way_does_not_excuse_a_later_stall():
    t = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])

    @np.errstate(all="ignore")
    def fun(x):
        errors = (curve := (x[0] * t) ** x[1]) - [2.138, 3.421, 3.597, 4.340, 4.882, 5.660]
        return errors @ errors, 2 * curve * [x[1] / x[0] + 0 * t, np.log(x[0] * t)] @ errors

    result = run(fun, x0=[1, 5])
    assert not result.converged or np.abs(result.jac).max() < 1e-2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_noisy_descent_does_not_take_its_narrow_well_for_noise(seed):
    random = np.random.default_rng(seed)

    def fun(x):
        dip = np.exp(-(x @ x) / 2e-4)
        return 1.1 - dip + 0.02 * random.normal(), dip * x / 1e-4 + random.normal(size=2)

    result = run(fun, [(-1, 1)] * 2, x0=[0.004, 0.002], scope="local", noisy=True, budget=25)
    assert np.linalg.norm(result.x) < 0.006


def disturbed(values=0.0, gradients=0.0, is_relative=False, seen=(1, 1, 1)):
    random = np.random.default_rng(0)

    def fun(x):
        value, gradient = bowl(x)
        sizes = (value, np.linalg.norm(gradient)) if is_relative else (1, 1)
        gradient = gradient + gradients * sizes[1] * random.normal(size=3)
        return value + values * sizes[0] * random.normal(), np.where(seen, gradient, np.nan)

    return fun


@pytest.mark.parametrize(
    ("data", "most"),
    [
        ({}, 25),
        ({"seen": (1, 0, 1)}, 60),
        ({"seen": (0, 0, 0)}, 90),
        ({"gradients": 0.02, "is_relative": True}, 50),
    ],
)
def test_exact_values_converge_and_the_run_ends(data, most):
    result = run(disturbed(**data), ftol=1e-10)
    assert result.x == pytest.approx(CENTRE, abs=1e-4)
    assert (result.converged, result.success, result.noisy) == (True, True, False)
    assert result.nfev <= most
    assert "x has converged" in result.message


@pytest.mark.parametrize(
    ("data", "budget", "regret"),
    [
        ({"values": 1e-6, "gradients": 1e-6}, 20, 1e-6),
        ({"values": 0.03, "gradients": 0.06, "is_relative": True}, 30, 1e-6),
        ({"values": 0.1, "gradients": 0.1}, 30, 0.02),
        ({"values": 0.01, "seen": (0, 0, 0)}, 50, 0.03),
    ],
)
def test_noise_is_descended_through_and_the_answer_is_honest(data, budget, regret):
    result = run(disturbed(**data), noisy=True, budget=budget)
    assert bowl(result.x)[0] < regret
    assert abs(result.fun - bowl(result.x)[0]) < 5 * result.fun_std + regret / 100


@pytest.mark.slow
@pytest.mark.parametrize("seen", [(1, 1, 1), (0, 0, 0)])
def test_noise_that_was_not_declared_is_found(seen):
    result = run(disturbed(0.05, 0.05, seen=seen), budget=30 if any(seen) else 70)
    assert result.noisy
    assert bowl(result.x)[0] < 0.2


@pytest.mark.slow
def test_known_noise_is_used():
    random = np.random.default_rng(0)
    result = run(
        lambda x: {"y": bowl(x)[0] + random.normal(0, 0.01), "y_std": 0.01}, jac=False, budget=45
    )
    assert bowl(result.x)[0] < 0.03
    assert result.fun_std < 0.02


@pytest.mark.parametrize("gtol", [1e-2, 1e-7])
def test_gtol_bounds_the_gradient_in_the_users_units(gtol):
    result = run(bounds=[(-50, 900)] * 3, scope="local", gtol=gtol)
    norms = [np.abs(bowl(x)[1]).max() for x in result.X]
    assert np.abs(result.jac).max() <= gtol < min(norms[:-1])
    assert result.converged
    assert "gtol" in result.message


def test_gtol_holds_on_values_alone():
    result = run(lambda x: bowl(x)[0], jac=False, gtol=1e-3)
    assert result.converged
    assert np.abs(bowl(result.x)[1]).max() < 1e-3


def test_a_start_at_the_minimum_takes_one_evaluation():
    assert (result := run(x0=CENTRE)).nfev == 1
    assert result.converged


def test_single_precision_still_converges():
    result = run(lambda x: (np.float32(bowl(x)[0] + 10), bowl(x)[1].astype(np.float32)))
    assert result.converged
    assert result.nfev < 40


def test_a_spent_budget_is_no_convergence():
    result = run(budget=4)
    assert (result.converged, result.success, result.nfev) == (False, True, 4)
    assert "not known to have converged" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_of_zero_where_terms_cancel_is_no_stall(seed):
    bottom = np.random.default_rng(seed).uniform(-0.5, 0.5, 3)
    result = run(lambda x: ((1 - np.cos(x - bottom)).sum(), np.sin(x - bottom)))
    assert result.fun < 1e-15
    assert result.converged


@pytest.mark.parametrize("offset", [1e-15, 1e-13, 1e-11, 1e-9])
def test_a_start_at_a_minimum_of_zero_is_no_stall(offset):
    result = run(rosen, jac=rosen_der, x0=1 + offset * np.arange(1, 4))
    assert result.converged
    assert result.nfev < 12


@pytest.mark.parametrize("drop", [1.0, 1e30])
def test_the_edge_of_a_cliff_is_no_convergence(drop):
    result = run(lambda x: (x.sum() + drop * (x.sum() < 0), np.ones(3)), x0=np.full(3, 0.1))
    assert not result.converged


@pytest.mark.filterwarnings("ignore:The gradients contradict")
def test_a_wrong_gradient_stalls_and_says_so():
    result = run(lambda x: (bowl(x)[0], -bowl(x)[1] + 1e3 * (x != 0).any()))
    assert not result.converged or result.fun < 1e-6
    assert result.nfev < 150


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(np.sum, np.ones_like), (np.sum, False), (lambda x: -np.exp(x).sum(), lambda x: -np.exp(x))],
)
def test_a_run_that_diverges_ends_with_a_message(fun, jac):
    result = run(fun, jac=jac)
    assert (result.converged, result.success) == (False, False)
    assert "diverged" in result.message
    assert result.nfev < 100


def test_bounds_that_hold_the_answer_are_named():
    bounds = {"a": (None, 1), "b": Real(-1, np.inf), "c": (-np.inf, None)}
    result = run(lambda p: bowl(np.array([*p.values()])), bounds, x0=dict.fromkeys("abc", 0))
    theirs = scipy.optimize.minimize(
        bowl, [0, 0, 0], jac=True, bounds=[(None, 1), (-1, None), (None, None)], tol=1e-12
    )
    assert [*result.x.values()] == pytest.approx(theirs.x, abs=1e-6)
    assert (result.active_mask.tolist(), result.converged) == ([1, -1, 0], True)
    assert "on the bounds of a, b" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.parametrize("has_jacobian", [False, True])
def test_the_multipliers_are_those_of_slsqp(is_known, has_jacobian):
    def constraints(**more):
        jac = (lambda x: np.array([2 * x, [0, 0, 1]])) if has_jacobian else "2-point"
        ball = NonlinearConstraint(lambda x: [x @ x, x[2]], -9, [4, 9], jac=jac, **more)
        return [ball, LinearConstraint([1, 1, 1], 0.5, 0.5)]

    result = run(x0=[0.5, 0, 0], constraints=constraints(keep_feasible=is_known))
    theirs = scipy.optimize.minimize(bowl, result.x, jac=True, constraints=constraints(), tol=1e-12)
    assert result.converged
    assert result.x == pytest.approx(theirs.x, abs=1e-4)
    # The equality comes first, and then the two lower sides and the two upper ones.
    (plane, ball), *_ = np.linalg.lstsq(np.array([np.ones(3), -2 * theirs.x]).T, bowl(theirs.x)[1])
    assert result.multipliers[1:] == pytest.approx([0, 0, ball, 0], rel=1e-2)
    if is_known or has_jacobian:  # No value is ever seen off the plane, to show a slope across it.
        assert result.multipliers[0] == pytest.approx(plane, rel=1e-2)
        assert result.multipliers == pytest.approx(
            theirs.get("multipliers", result.multipliers), 1e-2
        )
    else:
        assert np.isnan(result.multipliers[0])


def test_values_alone_meet_an_expensive_equality():
    sphere, c = NonlinearConstraint(lambda x: 100 * x @ x, 100, 100), np.array([1, 2, 2])
    result = run(lambda x: c @ x, jac=False, x0=[0.3, 0.2, -0.5], constraints=sphere, ftol=1e-8)
    assert (result.success, result.converged) == (True, True)
    assert result.x == pytest.approx(-c / 3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[0.5, 0.5, 0], [1, 0, 0], [0.2, 0.3, 0.5]])
def test_values_alone_descend_on_a_simplex(x0):
    more = {"x0": x0, "jac": False, "scope": "local", "ftol": 1e-9}
    more |= {"constraints": LinearConstraint([1, 1, 1], 1, 1)}
    result = run(lambda w: np.square(w - [0.2, 0.4, 0.7]).sum(), [(0, 1)] * 3, **more)
    assert result.x == pytest.approx([0.1, 0.3, 0.6], abs=1e-3)
    assert result.converged


def test_a_known_constraint_far_from_the_start_is_found_without_a_box():
    with pytest.warns(RuntimeWarning, match="x0 breaks"):
        result = run(lambda x: (x @ x, 2 * x), constraints=LinearConstraint([1, 1, 1], 300))
    assert result.x == pytest.approx([100, 100, 100])


@pytest.mark.parametrize(
    ("ctol", "feasible"),
    [(5e-7, [0, 0, 1]), (0.1, [1, 1, 1]), ([0.1, 0], [1, 0, 1]), ([0, 0.1], [0, 1, 1])],
)
@pytest.mark.parametrize("is_one", [False, True])
def test_ctol_says_what_is_feasible(ctol, feasible, is_one):
    constraints = [NonlinearConstraint(None, 0, np.inf)] * (1 if is_one else 2)
    optimizer = Optimizer([(0, 1)], constraints=constraints, ctol=ctol)
    values = [[-0.05, 0], [0, -0.05], [0, 0]]
    optimizer.tell([[0.1], [0.5], [0.9]], [1, 2, 3], constraint_values=values)
    assert optimizer.result().feasible.tolist() == feasible
    assert optimizer.result().fun == 1 + feasible.index(1)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["local", "global"]), st.integers(1, 3))
def test_no_point_is_beyond_max_step_of_an_earlier_one(seed, scope, batch_size):
    steps, bounds = np.array([0.3, 0.05, 1]), [(-9, 9), (-9, 9), Integer(-20, 20)]
    more = {"seed": seed, "scope": scope, "batch_size": batch_size, "budget": 10}
    X = run(bounds=bounds, max_step=steps, **more).X
    assert all((np.abs(X[:i] - X[i]) <= steps).all(-1).any() for i in range(1, len(X)))


def test_max_step_sets_the_scale_wherever_the_origin_is():
    shift, more = np.array([0, 40, -700]), {"max_step": 0.2, "budget": 6}
    moved = run(lambda x: bowl(x - shift), x0=shift, **more)
    assert moved.X - shift == pytest.approx(run(**more).X, abs=1e-5)


@pytest.mark.slow
def test_integers_and_categories_end_where_no_neighbour_is_lower():
    def fun(p):
        cost = (p["x"] - p["n"] / 50) ** 2 + (p["n"] - 70) ** 2 / 900 + (p["k"] - 2) ** 2
        return cost + (p["c"] != "b"), {"x": 2 * (p["x"] - p["n"] / 50)}

    bounds = {
        "x": (None, None),
        "n": Integer(0, 100),
        "k": Integer(0, 3),
        "c": Categorical(["a", "b"]),
    }
    result = run(fun, bounds, x0={"x": 0, "n": 20, "k": 0, "c": "a"}, ftol=1e-9, budget=250)
    assert result.x == {"x": pytest.approx(1.4, abs=1e-3), "n": 70, "k": 2, "c": "b"}
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("jac", [True, False])
def test_every_place_of_a_batch_serves_the_descent(jac):
    fun, more = bowl if jac else lambda x: bowl(x)[0], {"jac": jac, "target": 1e-8}
    alone, together = run(fun, **more), run(fun, batch_size=4, budget=400, **more)
    assert together.fun < 1e-8
    assert together.nfev / 4 < alone.nfev * (1 if jac else 0.7)


@pytest.mark.slow
def test_hundreds_of_inputs_with_one_partial_missing():
    weights, centre = np.geomspace(1, 10, 200), np.linspace(-1, 1, 200)

    def fun(x):
        return weights @ (x - centre) ** 2, np.append(2 * weights * (x - centre), np.nan)[
            np.r_[:199, 200]
        ]

    assert run(fun, x0=np.zeros(200), budget=45, target=1e-3).fun < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At x =")
def test_failures_and_penalties_are_stepped_around():
    for bad in (np.nan, 1e12):
        result = run(lambda x, bad=bad: (bad, 0 * x) if x[0] > 1.6 or x[2] < -0.1 else bowl(x))
        assert result.x == pytest.approx(CENTRE, abs=1e-4)


@pytest.mark.parametrize("scope", ["local", "global"])
def test_target_ends_either_kind_of_run_at_once(scope):
    result = run(bounds=[(-4, 4)] * 3, scope=scope, target=1e-3)
    assert result.y[-1] <= 1e-3 < result.y[:-1].min()
    assert result.message.startswith("The target")


def test_timeout_ends_a_run_after_the_evaluation_in_hand(monkeypatch):
    now = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    result = run(lambda x: now.insert(0, now[0] + 1000) or bowl(x), timeout=2500, batch_size=2)
    assert result.nfev == 3
    assert result.message.startswith("The time is up")


@pytest.mark.slow
def test_a_journal_resumes_midway_and_then_as_finished(tmp_path):
    arguments = {"x0": [-1.2, 1], "jac": rosen_der, "journal": tmp_path / "run.jsonl"}
    run(rosen, budget=9, **arguments)
    resumed, again = run(rosen, **arguments), run(lambda x: 1 / 0, catch=(), **arguments)
    assert np.array_equal(resumed.X, run(rosen, **arguments | {"journal": None}).X)
    assert (again.nfev, again.converged, again.message) == (resumed.nfev, True, resumed.message)
    assert json.loads(arguments["journal"].read_text().splitlines()[0])["version"] == 3


def test_format_version_3_opens_whole(tmp_path):
    path, bounds = shutil.copy(SAMPLE, tmp_path), {"a": (None, None), "b": Real(0.1, np.inf, True)}
    with Optimizer(bounds, x0={"a": 0, "b": 1}, journal=path) as optimizer:
        result = optimizer.result()
    assert result.X == [{"a": 0, "b": 1}, {"a": -1e6, "b": 3e4}]
    assert (result.y.tolist(), result.jac.tolist()) == ([2, 1], [0.5, -0.25])


def test_an_optimizer_asks_for_x0_first_and_for_nothing_once_it_has_converged():
    optimizer, asked = Optimizer(x0=[0, 0, 0], gtol=1e-6), []
    while len(X := optimizer.ask()) and len(asked) < 50:
        optimizer.tell(X[0], *bowl(X[0]))
        asked.append(X[0])
    assert not asked[0].any()
    assert optimizer.result().converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": None}, "bounds is None"),
        ({"x0": None, "bounds": [(0, None)] * 3}, "Pass x0"),
        ({"scope": "global"}, "finite range"),
        ({"scope": "near"}, "scope is 'near'"),
        ({"acquisition": "qei"}, "Use 'auto'"),
        ({"bounds": [(np.inf, None)] * 3}, "open side"),
        ({"bounds": [(np.nan, 1)] * 3}, "open side"),
        ({"max_step": 0}, "max_step is 0"),
        ({"max_step": [1, 1]}, "each of the 3"),
        ({"gtol": -1}, "gtol is -1"),
        ({"ftol": "small"}, "ftol is 'small'"),
        ({"ctol": np.nan}, "ctol is nan"),
        ({"ctol": [1, 1, 1], "constraints": [LinearConstraint([1, 1, 1], -1)] * 2}, "3 entries"),
        ({"target": np.nan}, "target is nan"),
        ({"timeout": 0}, "timeout is 0"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(lambda x: 1 / 0, catch=(), **arguments)


def test_a_coarse_integer_is_descended_on_values_alone():
    result = minimize(lambda x: -x[0], [Integer(0, 10)], x0=[0], scope="local", budget=20)
    assert result.x[0] == 10
