"""Reals whose two ends are one point."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit
from scipy.optimize import minimize as scipy_minimize

from botorch_deriv import Optimizer, Real, least_squares, minimize, scipy_method
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.surrogate.predictions import moments_at

pytestmark = pytest.mark.filterwarnings("error")

QUIET, TURN = {"seed": 0, "progress": False, "catch": ()}, 2 * np.pi
ANGLE = Real(0, TURN, periodic=True)


def coupled(x, best):
    a, b = x - best
    return -np.cos([a, b, a - b]).sum(), np.sin([a, b]) + np.sin([a - b, b - a])


def arcs(a, b):
    return np.abs(np.angle(np.exp(1j * (np.asarray(a) - b))))


@given(st.floats(-100, 100), st.floats(0.01, 100), st.floats(-5, 5) | st.integers(-5, 5))
def test_values_are_wrapped_into_one_turn(low, period, turns):
    space = Space([Real(low, low + period, periodic=True)])
    for X in (
        space.points("x0", [low + turns * period]),
        space.from_cube(np.full((1, 1), turns + 0.0)),
    ):
        assert low <= X.item() < low + period
        assert arcs(TURN * (X.item() - low) / period, TURN * turns) < 0.01
        assert space.points("x", X).item() == X.item()


@pytest.mark.parametrize("step", [None, 10])
def test_a_trust_region_lies_across_the_seam(step):
    space = Space([Real(0, 360, step=step, periodic=True)])
    near = TrustRegion(Region(space), space.to_cube(np.array([[350.0]]))[0], 0.1, np.ones(1, bool))
    X = np.array([[300.0], [320], [0], [20], [40], [170]])
    assert near.contains(X).tolist() == [False, True, True, True, False, False]
    assert step is None or Region(space).neighbours(X[2:3], 0).tolist() == [[10], [350]]


@pytest.mark.parametrize("jac", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("best", [(0, 0), (-0.3, 0.2)])
def test_a_descent_is_the_same_wherever_the_seam_is(best, jac):
    fun = coupled if jac else lambda *args: coupled(*args)[0]
    settings = {"budget": 60, "jac": jac, "args": (best,), "x0": [0.9, -0.7], "scope": "local"}
    ours, plain = (
        minimize(fun, [each] * 2, **settings, **QUIET) for each in (ANGLE, (-np.pi, np.pi))
    )
    assert arcs(ours.X[:6], plain.X[:6]).max() < 1e-5
    assert arcs(ours.x, best).max() < 1e-5
    assert ((ours.X >= 0) & (ours.X < TURN)).all()
    assert (ours.converged, ours.active_mask.any(), len(ours.minima)) == (True, False, 1)


def test_max_step_goes_the_short_way_round():
    settings = {"jac": True, "args": ([-1, -1],), "x0": [0.5, 0.5], "scope": "local", **QUIET}
    result = minimize(coupled, [ANGLE] * 2, budget=20, max_step=0.3, **settings)
    assert all(arcs(result.X[:i], x).max(-1).min() <= 0.3 for i, x in enumerate(result.X) if i)
    assert arcs(result.x, -1).max() < 1e-5


def test_scipys_start_is_wrapped_and_not_clipped():
    settings = {"method": scipy_method, "bounds": [ANGLE], "options": {"budget": 1}}
    assert scipy_minimize(lambda x: x[0], [-1], **settings).x == pytest.approx(TURN - 1)


def test_a_result_told_a_turn_away_answers_its_point():
    optimizer = Optimizer([ANGLE], x0=[0.0])
    optimizer.tell(optimizer.ask() + TURN - 1e-4, 1.0)
    assert not len(optimizer._planner.history.pending)


@pytest.mark.parametrize("noisy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_global_model_is_periodic(noisy):
    limit, X = NonlinearConstraint(None, 0, np.inf), np.linspace(0.1, 5, 9)
    optimizer = Optimizer([ANGLE], constraints=limit, noisy=noisy)
    y = np.where((X > 2) & (X < 3.5), np.nan, np.sin(X))
    optimizer.tell(X, y, np.cos(X), constraint_values=np.cos(X))
    planner = optimizer._planner
    surrogate = planner.schedule.modeller.fit(planner.history)
    U = surrogate.tensor(np.array([[0.95], [-0.05]]))
    mean, std, _ = moments_at(surrogate.model, U)
    for each in (mean, std, *surrogate.margins.moments(U), surrogate.failures.risk(U)):
        torch.testing.assert_close(each[0], each[1])
    assert surrogate.scale.expected(float(mean[0]), 0, 0)[0] == pytest.approx(-0.309, abs=0.02)
    np.testing.assert_allclose(*optimizer.predict([1e-9, TURN - 1e-9])[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"batch_size": 4},
        {"noisy": True},
        {"hyperparameters": "mcmc", "acquisition": "qei"},
        *({"acquisition": name} for name in ("dkg", "directional", "deriv-ei", "gpgo")),
    ],
)
def test_a_global_run_finds_a_minimum_on_the_seam(settings):
    result = minimize(coupled, [ANGLE] * 2, budget=16, jac=True, args=(0,), **QUIET, **settings)
    assert arcs(result.x, 0).max() < 0.2
    assert ((result.X >= 0) & (result.X < TURN)).all()
    assert not result.active_mask.any()


@pytest.mark.slow
@pytest.mark.parametrize("is_known", [True, False])
def test_a_constraint_holds_the_answer_across_the_seam(is_known):
    limit = NonlinearConstraint(lambda x: np.sin(x[0]), -0.2, 1, keep_feasible=is_known)
    settings = {"x0": [1], "scope": "local", "constraints": limit, **QUIET}
    result = minimize(lambda x: -np.cos(x[0] + 0.6), [ANGLE], budget=25, **settings)
    assert result.x == pytest.approx(TURN - np.arcsin(0.2), abs=1e-5)


def test_a_phase_near_the_seam_has_a_standard_error():
    t = np.linspace(0, 6, 20)
    y = 2 * np.sin(t - 0.05) + 0.01 * np.sin(40 * t)
    settings = {"budget": 30, "x0": [1, 1], "scope": "local", **QUIET}
    result = least_squares(lambda x: x[0] * np.sin(t + x[1]) - y, [(0, 5), ANGLE], **settings)
    x, cov = curve_fit(lambda t, a, phase: a * np.sin(t + phase), t, y)
    np.testing.assert_allclose(result.x, x % TURN, rtol=1e-5)
    np.testing.assert_allclose(result.x_std, np.sqrt(cov.diagonal()), rtol=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(0, 360, periodic=360), "True or False"),
        (lambda: Real(0, np.inf, periodic=True), "finite ends"),
        (lambda: Real(1, 1, periodic=True), "one period apart"),
        (lambda: Real(1, 2, log=True, periodic=True), "drop log"),
        (lambda: Real(0, 360, step=50, periodic=True), "divide the period"),
        (lambda: Optimizer([ANGLE], constraints=LinearConstraint([[1]], 0, 1)), "is periodic"),
    ],
)
def test_bad_periods_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
