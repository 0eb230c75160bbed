"""Journals and starting points that have lost digits."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from botorch_deriv import Real, minimize


def run(path, bounds, budget, **settings):
    return minimize(np.sum, bounds, budget=budget, journal=path, seed=0, progress=False, **settings)


def through_pandas(path):
    table = pd.read_json(path, lines=True, dtype=False)
    table.to_json(path, orient="records", lines=True)


def test_rounding_by_pandas_is_not_called_another_problem(tmp_path):
    run(path := tmp_path / "run.jsonl", [(0, np.pi)], 3)
    through_pandas(path)
    with pytest.warns(RuntimeWarning, match="rounded, as pandas") as caught:
        assert run(path, [(0, np.pi)], 4).nfev == 4
    assert len(caught) == 1


def test_a_refusal_names_the_rounding(tmp_path):
    run(path := tmp_path / "run.jsonl", bounds := [Real(1e-12, 1e-6, log=True)], 3)
    through_pandas(path)
    with pytest.raises(ValueError, match="rounded, as pandas"):
        run(path, bounds, 4)


def test_a_small_change_of_bounds_is_no_rounding(tmp_path):
    run(path := tmp_path / "run.jsonl", [(0, 1e-11)], 2)
    with pytest.warns(RuntimeWarning, match="another problem"):
        run(path, [(0, 2e-11)], 2)


@pytest.mark.filterwarnings("ignore:x0 breaks")
@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], 1, 1)])
def test_a_start_that_has_moved_by_rounding_is_not_repeated(tmp_path, constraints):
    path, x0 = tmp_path / "run.jsonl", np.array([1 / 3, 1 / 7])
    run(path, [(0, 1)] * 2, 1, x0=x0, constraints=constraints)
    X = run(path, [(0, 1)] * 2, 2, x0=x0.round(10), constraints=constraints).X
    assert np.abs(X[1] - X[0]).max() > 1e-3


def test_close_starts_are_each_evaluated(tmp_path):
    starts = [[0.5], [0.5 + 1e-9], [0.5]]
    run(path := tmp_path / "run.jsonl", [(0, 1)], 1, x0=starts[1])
    assert run(path, [(0, 1)], 3, x0=starts).X.tolist() == [starts[1], starts[0], starts[2]]
