import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from botorch_deriv import Optimizer
from botorch_deriv.tuning.search.legal import made_legal


def history_with(x, **settings):
    optimizer = Optimizer([(-1, 1)] * 2, seed=0, **settings)
    optimizer.tell(x, 1)
    return optimizer._planner.history


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], ub=1)])
def test_a_repeat_is_replaced_but_the_shortest_step_is_not(constraints):
    history = history_with([0, 0.5], constraints=constraints)
    X = made_legal(np.array([[1e-12, 0.5], [-0.0, 0.5], [1e-12, 0.5]]), history)
    assert X[0].tolist() == [1e-12, 0.5]
    assert np.abs(X[1:] - [0, 0.5]).max(-1).min() > 1e-3
    assert len(np.unique(X, axis=0)) == 3


def test_a_noisy_run_may_repeat_a_point_but_not_leave_the_region():
    history = history_with([0, 0.5], constraints=LinearConstraint([1, 1], ub=1), noisy=True)
    X = made_legal(np.array([[0, 0.5], [1, 1]]), history)
    assert pytest.approx(np.array([[0, 0.5], [0.5, 0.5]])) == X
    assert (X.sum(-1) <= 1).all()
