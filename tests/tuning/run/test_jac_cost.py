"""Gradients that cost more than values: when they are bought, and how they are counted."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

from botorch_deriv import Integer, Optimizer, Real, least_squares, minimize, scipy_method
from botorch_deriv.tuning.run.journal.reading import read_history

SAMPLE = Path(__file__).parents[2] / "data" / "journal_v5_costs.jsonl"
BOX, WEIGHTS = [(-1, 2)] * 6, np.arange(1.0, 7)


class Bowl:
    """Logs its calls, and like an adjoint solver has a gradient only at its last point."""

    def __init__(self):
        self.calls, self.last = [], None

    def value(self, x):
        self.calls.append("value")
        self.last = x.copy()
        return WEIGHTS @ (x - 0.3) ** 2

    def gradient(self, x):
        assert self.calls[-1] == "value"
        assert (x == self.last).all()
        self.calls.append("gradient")
        return 2 * WEIGHTS * (x - 0.3)

    def run(self, **options):
        options = {"jac": self.gradient, "seed": 0, "progress": False, "catch": ()} | options
        return minimize(self.value, BOX, **options)


def value(x):
    return WEIGHTS @ (x - 0.3) ** 2


def gradient(x):
    return 2 * WEIGHTS * (x - 0.3)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    cost=st.sampled_from([0, 0.1, 1, 2.5, 5, 40]),
    budget=st.integers(1, 14),
    batch_size=st.sampled_from([1, 3]),
)
def test_a_run_spends_its_budget_and_no_more(cost, budget, batch_size):
    result = (bowl := Bowl()).run(jac_cost=cost, budget=budget, batch_size=batch_size)
    assert (result.nfev, result.njev) == tuple(map(bowl.calls.count, ("value", "gradient")))
    assert budget - 1 < result.nfev + cost * result.njev <= budget + 1e-9
    assert cost == 0 or bowl.calls[-1] == "value"


@pytest.mark.slow
def test_workers_keep_within_the_budget():
    with ThreadPoolExecutor(3) as executor:
        more = {"executor": executor, "batch_size": 3, "seed": 0, "progress": False}
        result = minimize(value, BOX, jac=gradient, jac_cost=4, budget=30, **more)
    assert result.njev > 0
    assert result.nfev + 4 * result.njev == 30


@pytest.mark.slow
def test_a_free_gradient_is_always_taken_and_a_dear_one_never():
    assert np.array_equal(Bowl().run(jac_cost=0, budget=8).X, Bowl().run(budget=8).X)
    dear = Bowl().run(jac_cost=6, budget=12)
    assert np.array_equal(dear.X, Bowl().run(jac=False, budget=12).X)
    assert dear.njev == 0


def test_between_those_every_new_best_gets_one_and_the_descent_converges():
    result = (bowl := Bowl()).run(jac_cost=3, budget=100, scope="local", x0=np.full(6, 1.5))
    calls = np.array([*bowl.calls, "value"])
    bought = calls[np.flatnonzero(calls == "value")[:-1] + 1] == "gradient"
    is_best = result.y <= np.minimum.accumulate(result.y)
    assert (bought == is_best)[:-4].all()
    assert result.fun < 1e-10
    assert f"cost {result.nfev + 3 * result.njev}." in result.message


def test_a_gradient_that_proves_to_have_few_partials_is_not_bought_again():
    result = minimize(
        value, BOX, jac=lambda x: {0: gradient(x)[0]}, jac_cost=3, budget=14, progress=False
    )
    assert result.njev == 1


def test_a_failed_gradient_is_paid_for_and_keeps_its_value():
    def broken(x):
        raise ArithmeticError

    with pytest.warns(RuntimeWarning, match="ArithmeticError"):
        result = minimize(value, BOX, jac=broken, jac_cost=4, budget=6, progress=False)
    assert result.nfev == 2
    assert np.isfinite(result.y).all()


def test_constraints_give_their_jacobians_with_the_gradient():
    calls = []
    limit = NonlinearConstraint(np.sum, 3, np.inf, lambda x: calls.append(x) or np.ones(6))
    result = Bowl().run(jac_cost=2, budget=75, constraints=limit, scope="local", x0=np.zeros(6))
    assert len(calls) == result.njev
    assert result.fun == pytest.approx(1.2**2 / (1 / WEIGHTS).sum(), rel=1e-5)


def test_fits_and_scipys_call_take_it_too():
    A = np.random.default_rng(0).normal(size=(9, 6))
    options = {"budget": 40, "jac_cost": 2, "progress": False}
    fit = least_squares(lambda x: A @ x - 1, x0=np.zeros(6), jac=lambda x: A, **options)
    assert fit.x == pytest.approx(np.linalg.lstsq(A, np.ones(9))[0], abs=1e-6)
    result = scipy.optimize.minimize(
        value, np.ones(6), jac=gradient, method=scipy_method, options=options | {"budget": 10}
    )
    assert result.nfev + 2 * result.njev == 10


@pytest.mark.slow
def test_a_resumed_run_counts_what_was_spent(tmp_path):
    path = tmp_path / "run.jsonl"
    first = Bowl().run(jac_cost=2.5, budget=12, journal=path)
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    assert [(row["version"], row.get("cost")) for row in rows] == [
        (5, 3.5) if row["grad"] else (2, None) for row in rows
    ]
    bowl = Bowl()
    assert bowl.run(jac_cost=2.5, budget=12, journal=path).nfev == first.nfev
    assert not bowl.calls
    longer = bowl.run(jac_cost=2.5, budget=25, journal=path)
    assert 24 < longer.nfev + 2.5 * longer.njev <= 25


@pytest.mark.parametrize("cost", [-1, np.inf, np.nan, "5", True])
def test_a_bad_cost_is_refused(cost):
    with pytest.raises(ValueError, match="jac_cost is"):
        Bowl().run(jac_cost=cost, budget=5)
    with pytest.raises(ValueError, match="jac_cost is"):
        Optimizer(BOX, jac_cost=cost)


@pytest.mark.parametrize("jac", [True, False])
def test_a_cost_needs_a_separate_jac(jac):
    with pytest.raises(ValueError, match="Pass a function that returns the gradient"):
        Bowl().run(jac=jac, jac_cost=2, budget=5)


@pytest.mark.slow
def test_ask_and_tell_choose_as_minimize_does():
    expected, optimizer = Bowl().run(jac_cost=2, budget=30), Optimizer(BOX, jac_cost=2, seed=0)
    for _ in range(count := expected.nfev - 3):
        (x,) = optimizer.ask()
        optimizer.tell(x, value(x))
        if optimizer.wants_gradient(x):
            optimizer.tell_gradient(x, gradient(x))
            assert not optimizer.wants_gradient(x)
    assert np.array_equal(optimizer.result().X, expected.X[:count])


def test_of_a_first_batch_only_the_best_wants_its_gradient():
    optimizer = Optimizer(BOX, jac_cost=2, seed=0)
    optimizer.tell(X := optimizer.ask(5), y := [*map(value, X)])
    assert [*map(optimizer.wants_gradient, X)] == [each == min(y) for each in y]


def test_a_late_gradient_counts_as_if_it_had_come_with_its_value(tmp_path):
    X, path = np.random.default_rng(0).uniform(0, 0.5, (6, 6)), tmp_path / "run.jsonl"
    prompt = Optimizer(BOX, seed=0)
    prompt.tell(X, [*map(value, X)], [*map(gradient, X)])
    with Optimizer(BOX, seed=0, journal=path) as late:
        late.tell(X, [*map(value, X)])
        assert late.result().njev == 0  # The descents have now taken in the values alone.
        for x in X[::-1]:
            assert late.wants_gradient(x)
            late.tell_gradient(x.astype(np.float32), gradient(x))
        assert (late.result().nfev, late.result().njev) == (6, 6)
        assert np.array_equal(late.ask(), expected := prompt.ask())
    with Optimizer(BOX, journal=path) as resumed:
        assert np.array_equal(resumed.ask(), expected)


def test_a_late_gradient_may_be_a_fits_or_bring_a_constraints():
    fit = Optimizer([(0, 1)] * 2, residuals=True)
    fit.tell([0.5, 0.5], [1.0, 2.0, 3.0])
    fit.tell_gradient([0.5, 0.5], J := np.arange(6.0).reshape(3, 2))
    assert fit.result().jac == pytest.approx(J)
    limited = Optimizer([(0, 1)] * 2, constraints=NonlinearConstraint(None, 0, np.inf))
    limited.tell([0.5, 0.5], 1.0, constraint_values=0.0)
    limited.tell_gradient([0.5, 0.5], [3.0, 6.0], constraint_grads=[1.0, 2.0])
    assert limited.result().multipliers == pytest.approx([3])


def test_a_fits_journal_with_a_late_jacobian_can_be_read_beside_its_run(tmp_path):
    with Optimizer([(0, 1)] * 2, residuals=True, journal=(path := tmp_path / "fit.jsonl")) as fit:
        fit.tell([[0.5, 0.5], [0.1, 0.2]], [[1.0, 3.0], [2.0, 2.0]])
        fit.tell_gradient([0.5, 0.5], np.eye(2))
        table = read_history(path)[0].table
    assert (table.y.tolist(), table.slopes[0].tolist()) == ([5, 4], [1, 3])


def test_a_late_gradient_needs_a_value_that_lacks_one():
    optimizer, X = Optimizer([(0, 1)] * 2), [[0.1, 0.1], [0.2, 0.2], [0.3, 0.3]]
    optimizer.tell(X, [1, None, 2], [[1, 1], [np.nan] * 2, [np.nan] * 2])
    for x in X[:2]:
        assert not optimizer.wants_gradient(x)
        with pytest.raises(ValueError, match="has its gradient already, or its evaluation failed"):
            optimizer.tell_gradient(x, [1, 1])
    with pytest.raises(ValueError, match="Tell its value first"):
        optimizer.tell_gradient([0.9, 0.9], [1, 1])
    with pytest.raises(ValueError, match="one at a time"):
        optimizer.wants_gradient(X)
    with pytest.raises(ValueError, match="grad has shape"):
        optimizer.tell_gradient(X[2], [1, 2, 3])
    with pytest.raises(ValueError, match="no constraint_values"):
        optimizer.tell_gradient(X[2], [1, 2], constraint_grads=[1, 2])
    assert optimizer.result().njev == 1


@pytest.mark.parametrize("deleted", [None, 0])
def test_the_sample_of_costs_and_late_gradients_opens_whole(tmp_path, deleted):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for i, line in enumerate(lines) if i != deleted))
    with Optimizer({"a": Real(0, 1), "b": Real(0, 1), "n": Integer(1, 5)}, journal=path) as opened:
        result = opened.result()
    assert sorted(result.y) == [1, 2, 3]
    assert (result.x, result.jac[:2].tolist()) == ({"a": 0.25, "b": 0.5, "n": 2}, [-1, 4])
    assert "they cost 6." in result.message
