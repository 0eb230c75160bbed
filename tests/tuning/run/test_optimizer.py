import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

from botorch_deriv import Optimizer
from botorch_deriv.tuning.surrogate import fit, regression
from tests.tuning.tables import tabulated


def ripple(X):
    return np.sin(5 * X).sum(-1), 5 * np.cos(5 * X)


def model_of(U, y, gradients):
    table = tabulated(U, y, gradients)
    return regression.fit_regressions(table, torch.device("cpu"))[0].model


def started(n=6, d=2):
    optimizer = Optimizer([(0, 2)] * d, seed=0)
    X = optimizer.ask(n)
    optimizer.tell(X, *ripple(X))
    return optimizer


def test_results_can_be_told_together_or_one_by_one():
    optimizer = Optimizer([(0, 2)] * 2, seed=0)
    for x in optimizer.ask(6):
        optimizer.tell(x.tolist(), *ripple(x))
    assert np.array_equal(optimizer.ask(2), started().ask(2))


def test_points_that_were_never_asked_for_are_used():
    optimizer, X = Optimizer([(0.5, 1.5)], seed=0), np.linspace(0.5, 1.5, 6)
    optimizer.tell(X, np.sin(5 * X), 5 * np.cos(5 * X))
    assert optimizer.ask().item() == pytest.approx(0.3 * np.pi, abs=0.01)


def test_pending_points_are_not_asked_for_again():
    optimizer = started()
    assert pdist(np.concatenate([optimizer.ask() for _ in range(4)])).min() > 0.02


def test_a_batch_may_be_larger_than_the_joint_criterion():
    X = started().ask(20)
    assert X.shape == (20, 2)
    assert pdist(X).min() > 1e-3


def test_a_rounded_point_settles_the_pending_one():
    optimizer = Optimizer([(0.1, 0.3)] * 2, seed=0)
    optimizer.tell(optimizer.ask(3).round(5)[::-1], [1, 2, 3])
    optimizer.tell(torch.tensor([0.3, 0.1]), 0)
    assert len(optimizer._planner.history.pending) == 0
    assert optimizer.result().x[0] == 0.3


def test_a_copy_goes_on_alike_in_any_autograd_mode():
    optimizer = started()
    for mode in (torch.no_grad, torch.inference_mode):
        copy = pickle.loads(pickle.dumps(optimizer))
        with mode():
            X = copy.ask()
        assert np.array_equal(optimizer.ask(), X)


def test_there_is_no_best_until_an_evaluation_succeeds():
    optimizer = Optimizer([(0, 1)])
    assert (optimizer.result().success, optimizer.result().nfev) == (False, 0)
    optimizer.tell(optimizer.ask(3), [None, np.inf, np.nan])
    assert np.isnan(optimizer.result().fun)
    optimizer.tell(0.5, 2)
    assert (optimizer.result().success, optimizer.result().fun) == (True, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1, 1], 0), "x must be one point"),
        (([1, np.inf], 0), "may be missing"),
        (([[1, 1], [0, 0]], 0), "y has 1 values"),
        (([1, 1], "low"), "y must be real numbers"),
        (([1, 1], 0, [1, 2, 3]), "grad has shape"),
        ((np.ones((3, 2)), np.ones(3), np.ones((2, 3))), "grad has shape"),
    ],
)
def test_a_refused_tell_records_nothing(arguments, message):
    optimizer = started()
    before = pickle.dumps(optimizer)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.tell(*arguments)
    assert pickle.dumps(optimizer) == before


def test_the_size_of_a_run_is_limited():
    optimizer = Optimizer([(0, 1)])
    optimizer.tell(np.linspace(0, 1, 10_000), np.zeros(10_000))
    with pytest.raises(ValueError, match="at most 10,000"):
        optimizer.ask()


def test_a_long_run_keeps_the_gradients_of_its_best_points(monkeypatch):
    monkeypatch.setattr(fit, "_MAX_ROWS", 16)
    U = np.random.default_rng(0).random((10, 2))
    y, gradients = ripple(U)
    table = tabulated(U, y, gradients)
    observed = fit.fit_surrogate(table, torch.device("cpu")).model._data.observed()
    assert observed[:, 0].all()
    assert set(np.flatnonzero(observed[:, 1].numpy())) == set(y.argsort()[:3])


@pytest.mark.parametrize("steepness", [0.0, 4.0])
def test_the_surrogate_is_logarithmic_only_where_that_fits_better(steepness):
    U = np.random.default_rng(0).random((20, 2))
    y, gradients = ripple(U)
    if steepness:
        y = np.exp(steepness * y)
        gradients = steepness * y[:, None] * gradients
    targets = model_of(U, y, gradients).train_targets.numpy()
    assert np.array_equal(targets.argsort(), y.argsort())
    assert (np.corrcoef(targets, y)[0, 1] > 0.999) == (steepness == 0)


def test_a_directional_run_keeps_two_rows_a_point():
    optimizer = Optimizer([(0, 1), (0, 2), (5, 5), (0, 3)], acquisition="directional", seed=0)
    for n in (5, 3):
        X = optimizer.ask(n)[::-1]
        optimizer.tell(X, *ripple(X))
    table = optimizer._planner.history.table.along_directions()
    directions, gradients = table.directions, ripple(optimizer.result().X)[1][:, [0, 1, 3]]
    assert table.slopes.shape == (8, 1)
    assert np.allclose(table.slopes[:, 0], (directions * gradients * [1, 2, 3]).sum(-1))
    assert np.array_equal(directions[:5], np.eye(3)[[0, 1, 2, 0, 1]])
    assert np.array_equal(directions[5:], directions[[5, 5, 5]])
    assert np.linalg.norm(directions[5]) == pytest.approx(1)
