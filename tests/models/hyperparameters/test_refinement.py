"""BFGS from a given curvature, on functions with known minima."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from botorch_deriv.models.hyperparameters.refinement import bfgs_descent


@given(st.integers(0, 999), st.sampled_from([0.0, 0.3, 1.0]))
def test_it_ends_near_the_minimum_though_the_curvature_is_underestimated(seed, share):
    generator = np.random.default_rng(seed)
    root, start = generator.normal(size=(5, 5)), 3 * generator.normal(size=5)
    hessian = root @ root.T + np.eye(5)

    def loss(point):
        return 0.5 * point @ hessian @ point, hessian @ point

    point, value, has_converged = bfgs_descent(
        loss, start, *loss(start), share * hessian, np.ones(5)
    )
    assert has_converged
    assert value == loss(point)[0] < 1.5


def test_the_true_curvature_takes_one_evaluation_however_skewed():
    generator, calls = np.random.default_rng(0), []
    root, start = generator.normal(size=(5, 5)) * np.logspace(0, 3, 5), generator.random(5)
    hessian = root @ root.T + np.eye(5)

    def loss(point):
        calls.append(point)
        return 0.5 * point @ hessian @ point, hessian @ point

    point, _, has_converged = bfgs_descent(loss, start, *loss(start), root @ root.T, np.ones(5))
    assert has_converged
    assert np.abs(point).max() < 1e-6
    assert len(calls) == 2  # The first is this test's own.


def test_it_gives_up_where_the_loss_is_not_finite():
    start, calls = np.ones(2), []

    def loss(point):
        calls.append(point)
        return np.nan, np.full(2, np.nan)

    point, value, has_converged = bfgs_descent(loss, start, 1.0, 9 * start, np.eye(2), start)
    assert (point.tolist(), value, has_converged, len(calls)) == ([1, 1], 1.0, False, 4)


def test_it_takes_no_step_from_a_curvature_that_is_not_finite():
    start = np.ones(2)
    point, value, has_converged = bfgs_descent(None, start, 1.0, start, np.diag([np.inf, 1]), start)
    assert (point.tolist(), value, has_converged) == ([1, 1], 1.0, False)
