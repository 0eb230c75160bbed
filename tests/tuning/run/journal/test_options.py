"""Format version 5: steps, periods and conditions."""

import json
import shutil

import numpy as np
import pytest

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize
from tests.oracles.dice import DATA

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = {
    "norm": Categorical([1, "max", np.inf]),
    "layers": Integer(2, 8, step=2, when={"norm": [1, np.inf]}),
    "drop": Real(0, 0.5, step=0.1, when={"layers": [4, 6]}),
    "angle": Real(-180, 180, periodic=True),
}
POINTS = [
    {"norm": np.inf, "layers": 4, "drop": 0.3, "angle": -170.0},
    {"norm": 1, "layers": 8, "angle": -180.0},
    {"norm": "max", "angle": 12.5},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def write_sample(path):
    with Optimizer(BOUNDS, journal=path, seed=5) as optimizer:
        optimizer.tell([np.inf, 4, 0.1 + 0.2, 190], 0.25, {"drop": -3.5, "angle": 0.5})
        optimizer.tell([1, 8, 0.4, 180], 2.0, {"drop": 7, "angle": 1})
        optimizer.tell(POINTS[2], None, error="MemoryError: no room")


def lines(path):
    return [json.loads(line) | {"time": None} for line in path.read_text().splitlines()]


def test_the_sample_is_what_is_written_and_opens_with_the_names_in_any_order(path):
    write_sample(path)
    sample = lines(DATA / "journal_v5.jsonl")
    assert [
        {key: new[key] for key in old} for old, new in zip(sample, lines(path), strict=True)
    ] == sample
    assert [(row["version"], [*row["x"]]) for row in sample] == [(5, [*x]) for x in POINTS]
    assert sample[1]["grad"] == {"norm": None, "layers": None, "angle": 1}
    shutil.copy(DATA / "journal_v5.jsonl", path)
    with Optimizer(dict(reversed(BOUNDS.items())), journal=path) as optimizer:
        result = optimizer.result()
    assert (result.X, result.x) == (POINTS, POINTS[0])
    np.testing.assert_equal(result.jac, [0.5, -3.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("parameter", "version"),
    [
        (Real(0, 2, step=1), 5),
        (Real(0, 2, periodic=True), 5),
        (Integer(0, 2, step=2), 5),
        (Integer(0, 2, step=1, when={}), 2),
    ],
)
def test_only_a_space_that_needs_version_5_says_it(path, parameter, version):
    for _ in range(2):
        with Optimizer([parameter], journal=path) as optimizer:
            optimizer.tell([0], 1.0)
    assert [row["version"] for row in lines(path)] == [version] * 2


@pytest.mark.parametrize(
    ("changed", "first", "best"),
    [
        ({"rate": Real(0.005, 1, step=0.1)}, {"rate": 0.01, "größe": 2}, None),
        ({"größe": Integer(1, 5, step=2)}, {"rate": 0.01, "größe": 2}, None),
        ({"rate": Real(0.5, 1.5, periodic=True)}, {"rate": 1.01, "größe": 2}, 0.25),
        ({"rate": Real(1e-4, 1, when={"größe": 5})}, {"größe": 2}, 0.25),
    ],
)
def test_an_old_journal_keeps_its_results_under_a_new_option(path, changed, first, best):
    bounds = {"rate": Real(1e-4, 1, log=True), "größe": Integer(1, 5)} | changed
    shutil.copy(DATA / "journal_v1.jsonl", path)
    with pytest.warns(RuntimeWarning, match="The bounds have changed"):
        optimizer = Optimizer(bounds, journal=path, seed=0)
    with optimizer:
        result = optimizer.result()
        optimizer.tell(*optimizer.ask(), 9.0)
    np.testing.assert_equal(result.y, [0.25, 4, np.nan])
    assert (result.X[0], result.fun if result.feasible[0] else None) == (first, best)
    assert [row["version"] for row in lines(path)] == [1, 1, 1, 5]
    Optimizer(bounds, journal=path).close()


@pytest.mark.parametrize("when", [None, {"layers": [4, 8]}])
def test_a_result_that_lacks_a_newly_active_parameter_is_kept_but_not_modelled(path, when):
    write_sample(path)
    with pytest.warns(RuntimeWarning, match="drop was Real"):
        optimizer = Optimizer(BOUNDS | {"drop": Real(0, 0.5, when=when)}, journal=path, seed=0)
    with optimizer:
        result = optimizer.result()
        assert len(optimizer.ask(2)) == 2
    np.testing.assert_equal(result.X[:2], [POINTS[0], POINTS[1] | {"drop": np.nan}])
    assert (result.nfev, result.feasible[:2].tolist()) == (3, [True, False])


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        ('"drop": 0.3, ', ""),
        ('"step": 2', '"step": 0'),
        ('{"layers": [4, 6]}', '{"layers": 4}'),
        ('{"layers": [4, 6]}', "7"),
    ],
)
def test_damage_is_refused(path, sound, damaged):
    path.write_text((DATA / "journal_v5.jsonl").read_text().replace(sound, damaged, 1))
    with pytest.raises(ValueError, match="line 1, is not an evaluation"):
        Optimizer(BOUNDS, journal=path)


@pytest.mark.slow
def test_a_resumed_run_chooses_the_same_points(path):
    def fun(x):
        return np.cos(np.radians(x["angle"])) + x.get("drop", 1) + 0.1 * x.get("layers", 0)

    settings = {"seed": 0, "progress": False}
    for budget in (2, 7, 14):
        resumed = minimize(fun, BOUNDS, budget=budget, journal=path, **settings)
    assert resumed.X == minimize(fun, BOUNDS, budget=14, **settings).X
