"""The benchmarks' test functions."""

import numpy as np
import pytest
import torch
from scipy.optimize import differential_evolution, minimize

from benchmarks.problems import further, osborne, wu
from benchmarks.problems.kriging import Borehole, GPDraw
from tests.examples import rand, with_gradients


@pytest.mark.parametrize(("d", "theta"), [(2, 0.2), (3, 0.5)])
def test_a_draw_repeats_and_has_its_minimum_of_zero_inside(d, theta):
    function = GPDraw(d, theta, seed=1)
    value, gradient = with_gradients(function, function.optimizers)
    assert abs(value) < 1e-12
    assert gradient.abs().max() < 1e-5
    assert GPDraw(d, theta, seed=1)(function.optimizers) == value
    search = differential_evolution(
        lambda x: function(torch.from_numpy(x.T)).numpy(),
        [(0, 1)] * d,
        **{"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 40, "rng": 0},
    )
    assert search.fun > -1e-12


def test_a_draw_is_as_surprising_as_its_model_expects():
    function, X = GPDraw(3, 0.2, seed=0), rand(300, 3)
    Y = function(X).unsqueeze(-1)
    posterior = function.model(X[:60], Y[:60]).posterior(X[60:]).distribution
    root = torch.linalg.cholesky(posterior.covariance_matrix)
    scores = torch.linalg.solve_triangular(root, Y[60:] - posterior.mean[:, None], upper=False)
    assert scores.square().mean().item() == pytest.approx(1, abs=0.3)


def test_boreholes_corner_is_its_minimum():
    function = Borehole()
    corners = torch.cartesian_prod(*function.bounds.T)
    assert function(torch.cat([corners, rand(1000, 8)])).min() == function.optimal_value
    assert function.optimal_value == pytest.approx(1.1918, abs=1e-4)


EVERY = osborne.PROBLEMS | further.PROBLEMS | {f"Wu's {k}": p.exact for k, p in wu.PROBLEMS.items()}


@pytest.mark.parametrize("name", EVERY)
def test_nothing_on_a_nudged_box_is_below_the_minimum(name):
    problem = EVERY[name]
    moved = problem.nudged(seed=0, share=0.3)
    assert (abs(moved.centre - problem.centre) <= 0.3 * np.ptp(problem.bounds, axis=-1)).all()
    low, high = torch.tensor(moved.bounds.T)
    lowest = moved.formula(low.lerp(high, rand(4096, len(low)))).min().item()
    for start in problem.minimisers:
        lowest = min(lowest, minimize(problem.with_gradient, start, jac=True).fun)
    assert moved.gap(lowest) == pytest.approx(1, abs=1e-3)
