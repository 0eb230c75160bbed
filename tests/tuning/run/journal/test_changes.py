"""Format version 2, and resuming a journal under another form of the problem."""

import json
import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize
from tests.oracles.dice import DATA
from tests.tuning.objectives import UNIT_SQUARE, bowl

pytestmark = pytest.mark.filterwarnings("error")

MIXED = {"rate": Real(1e-4, 1, log=True), "norm": Categorical([1, 1.0, True, None, "max", np.inf])}
LIMITS = [NonlinearConstraint(None, [0, -np.inf], [2, 5]), {"type": "eq"}]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def reopened(path, bounds, **settings):
    with Optimizer(bounds, journal=path, noisy=False, **settings) as optimizer:
        return optimizer.result(), optimizer._planner.history


def write_sample(path):
    with Optimizer(MIXED, constraints=LIMITS, journal=path, seed=7) as optimizer:
        more = {"constraint_values": [[1, 4], 0], "constraint_grads": [[{"rate": 2}, None], None]}
        optimizer.tell([0.01, 1.0], 0.25, {"rate": -3.5}, y_std=0.1, grad_std=0.5, **more)
        optimizer.tell([1, np.inf], 0.1, constraint_values=[[3, None], 0])
        optimizer.tell([2, True], -1, constraint_values=[[1, 1], 0])
        optimizer.tell([0.1, None], None, error="MemoryError: no room")


@pytest.mark.parametrize(
    "write", [write_sample, lambda p: shutil.copy(DATA / "journal_v2.jsonl", p)]
)
def test_format_version_2_opens_whole_with_the_names_in_any_order(path, write):
    write(path)
    result, history = reopened(path, dict(reversed(MIXED.items())), constraints=LIMITS)
    assert repr([x["norm"] for x in result.X]) == "[1.0, inf, True, None]"
    assert (result.fun, result.errors[3]) == (0.25, "MemoryError: no room")
    table, rate, nan = history.table, 0.01 * np.log(1e4), np.nan
    expected = [[1, 1, 1, 0], [3, -1, nan, 0], [1, 1, 4, 0], [nan] * 4]
    np.testing.assert_equal(table.margins, expected)
    np.testing.assert_allclose(table.margin_slopes[0, :, -1], [2 * rate, -2 * rate, nan, nan])
    np.testing.assert_allclose([table.y_std[0], table.slope_stds[0, -1]], [0.1, 0.5 * rate])
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_known_noise_in_a_journal_makes_the_run_noisy(path):
    with Optimizer(UNIT_SQUARE, journal=path) as optimizer:
        optimizer.tell([0, 0], 1, y_std=0.1)
    with Optimizer(UNIT_SQUARE, journal=path) as optimizer:
        assert optimizer.result().noisy


def test_version_1_is_continued_and_keeps_to_its_own_bounds(path):
    bounds = {"rate": Real(1e-4, 1, log=True), "größe": Integer(1, 5)}
    path.write_bytes(old := (DATA / "journal_v1.jsonl").read_bytes())
    with Optimizer(bounds, journal=path) as optimizer:
        optimizer.tell([0.5, 3], 0.1)
    assert path.read_bytes().startswith(old + b'{"version": 2')
    np.testing.assert_equal(reopened(path, bounds)[0].y, [0.25, 4, np.nan, 0.1])
    path.write_bytes(old.replace(b'"rate": 0.01', b'"rate": 7.01'))
    with pytest.raises(ValueError, match=r"line 1.*outside bounds"):
        reopened(path, bounds)


def test_other_bounds_warn_once_and_old_results_count_towards_the_budget(path):
    def run(bounds, budget, **more):
        return minimize(bowl, bounds, budget=budget, jac=True, journal=path, progress=False, **more)

    first = run(UNIT_SQUARE, 3, x0=[[0.3, 0.3], [0.9, 0.8], [0, 0.6]], seed=0)
    narrow = [Real(0.5, 1, log=True), (0.5, 1)]
    with pytest.warns(RuntimeWarning, match=r"bounds have changed: x\[0\] was"):
        second = run(narrow, 5)
    assert (second.nfev, second.X[:3].tolist()) == (5, first.X.tolist())
    assert (second.x >= 0.5).all()
    assert run(narrow, 5).fun == second.fun
    with pytest.warns(RuntimeWarning, match="bounds have changed"):
        assert run([(-1, 2)] * 2, 5).x.tolist() == [0.3, 0.3]


def test_choices_may_be_added_reordered_and_removed(path):
    with Optimizer([Categorical(["a", 1, 1.0])], journal=path) as optimizer:
        optimizer.tell(["a", 1, 1.0], [3, 1, 2])
    with pytest.warns(RuntimeWarning, match="bounds have changed"):
        result, _ = reopened(path, [Categorical([1.0, "new", "a"])])
    assert repr((result.X[:, 0].tolist(), result.x[0], result.fun)) == "(['a', 1, 1.0], 1.0, 2.0)"


def test_a_direction_is_the_same_move_in_the_new_cube(path):
    with Optimizer({"a": (0, 1), "b": (0, 2), "c": (0, 1)}, journal=path) as optimizer:
        optimizer._planner.history.expect(np.full((1, 3), 0.5))
        optimizer._planner.history.directions[0.5, 0.5, 0.5] = np.array([0.6, 0.8, 0])
        optimizer.tell([0.5, 0.5, 0.5], 1, [1, 1, 1])
    with pytest.warns(RuntimeWarning, match="bounds have changed"):
        _, history = reopened(path, {"c": (0.5, 0.5), "b": (0, 8), "a": Real(0.1, 1, log=True)})
    move = np.array([1.6 / 8, 0.6 / (0.5 * np.log(10))])
    directions = history.table.along_directions().directions
    np.testing.assert_allclose(directions[0], move / np.linalg.norm(move))


def test_constraints_may_be_tightened_added_and_removed(path):
    def under(constraints, warning):
        with pytest.warns(RuntimeWarning, match=warning):
            result, _ = reopened(path, [(0, 1)], constraints=constraints)
        return result.fun, result.success

    limit = NonlinearConstraint(None, -np.inf, 5)
    with Optimizer([(0, 1)], constraints=limit, journal=path) as optimizer:
        optimizer.tell([0.1, 0.5, 0.9], [1, 2, 3], constraint_values=[6, 4, 2])
    assert reopened(path, [(0, 1)], constraints=limit)[0].fun == 2
    assert reopened(path, [(0, 1)], constraints=[LinearConstraint(1, 0.7), limit])[0].fun == 3
    assert under(NonlinearConstraint(None, -np.inf, 3), "judged by the new limits") == (3, True)
    assert under((), "there were 1, and are 0") == (1, True)
    assert under([limit, limit], "there were 1, and are 2") == (1, False)
    with Optimizer([(0, 1)], constraints=limit, journal=path) as optimizer:
        with pytest.warns(RuntimeWarning, match="has 2 components.*not used"):
            optimizer.tell(0.3, 9, constraint_values=[0, 0])
        np.testing.assert_equal(optimizer.result().violations, [np.nan, np.nan, np.nan, 0])


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        ('"y_std": 0.1', '"y_std": -0.1'),
        ('"y_std"', '"ystd"'),
        ('"values": [1.0, 4.0]', '"values": [1.0]'),
        ('"values": [0.0]', '"values": "none"'),
        ('"constraints": [', '"constraints": [3, '),
        ('{"float": "inf"}', '{"float": "big"}'),
        ('"low": 0.0001', '"low": 9'),
        ('"direction": null', '"direction": [1]'),
    ],
)
def test_damage_to_what_version_2_adds_leaves_the_file_untouched(path, sound, damaged):
    path.write_text(text := (DATA / "journal_v2.jsonl").read_text().replace(sound, damaged, 1))
    with pytest.raises(ValueError, match="line 1, is not an evaluation"):
        reopened(path, MIXED, constraints=LIMITS)
    assert path.read_text() == text
