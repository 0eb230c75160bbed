"""A rule of one's own needs only its line in the table."""

import numpy as np
import pytest

from botorch_deriv import Integer, Optimizer, minimize
from botorch_deriv.tuning.proposers.criteria.qei import QEIRule
from botorch_deriv.tuning.proposers.criteria.registry import RULES
from tests.tuning.objectives import UNIT_SQUARE, off_centre


class Halfway(QEIRule):
    """From the best point to the box's lowest corner."""

    def propose(self, turn, n):
        table = turn.history.table
        return turn.history.space.from_cube(table.U[table.ranking[[0] * n]] / 2)


def test_a_new_rule_runs_and_its_points_are_made_whole_and_new(monkeypatch):
    monkeypatch.setitem(RULES, "halfway", Halfway())
    settings = {"batch_size": 2, "acquisition": "halfway", "seed": 0, "progress": False}
    result = minimize(np.sum, [(0, 1), Integer(0, 9)], budget=10, **settings)
    assert result.X[4, 0] == result.X[result.y[:4].argmin(), 0] / 2
    assert (result.X[:, 1] % 1 == 0).all()
    assert len(np.unique(result.X, axis=0)) == 10


@pytest.mark.parametrize("acquisition", RULES)
def test_a_rule_keeps_no_state(acquisition):
    X = np.random.default_rng(0).random((5, 2))

    def asked():
        optimizer = Optimizer(UNIT_SQUARE, acquisition=acquisition, hyperparameters="map", seed=0)
        optimizer.tell(X, list(map(off_centre, X)))
        return optimizer.ask()

    assert np.array_equal(asked(), asked())
