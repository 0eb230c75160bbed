"""Reals and integers that go in steps."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from botorch_deriv import Integer, Optimizer, Real, minimize
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space

pytestmark = pytest.mark.filterwarnings("error")

QUIET = {"seed": 0, "progress": False, "catch": ()}


def every_value(parameter):
    return sorted(x["a"] for x in Optimizer({"a": parameter}, seed=0).ask(99))


@given(
    st.integers(-9999, 9999),
    st.integers(1, 999),
    st.integers(1, 30),
    st.integers(-9, 3),
    st.booleans(),
    st.booleans(),
)
def test_the_values_are_the_decimals_that_were_meant(first, size, count, power, is_over, log):
    low, step = Decimal(first).scaleb(power), Decimal(size).scaleb(power)
    high = low + count * step + is_over * step / 2
    parameter = Real(float(low), float(high), log and low > 0, step=float(step))
    expected, space = [float(low + k * step) for k in range(count + 1)], Space([parameter])
    assert every_value(parameter) == expected
    X = np.array(expected)[:, None]
    np.testing.assert_array_equal(space.from_cube(space.to_cube(X)), X)
    np.testing.assert_array_equal(space.points("x0", X.astype(np.float32)), X)
    np.testing.assert_array_equal(Region(space).neighbours(X[:1], 0), X[1:2])


@pytest.mark.parametrize(
    ("parameter", "expected"),
    [
        (Integer(-7, 9, step=5), [-7, -2, 3, 8]),
        (Integer(1, 40, log=True, step=16), [1, 17, 33]),
        (Real(0, 1, step=1 / 3), [0.0, 1 / 3, 2 / 3, 1.0]),
        (Real(2, 4, step=1), [2.0, 3.0, 4.0]),
        (Real(0, np.pi, step=np.pi / 4), [k * np.pi / 4 for k in range(5)]),
        (Real(-180, 180, step=90, periodic=True), [-180.0, -90.0, 0.0, 90.0]),
    ],
)
def test_values_and_their_types(parameter, expected):
    assert repr(every_value(parameter)) == repr(expected)


def test_a_stepped_run_is_the_integer_run_in_other_units():
    scale, low = np.array([0.25, 8, 1]), np.array([-1, 16, 0])

    def fun(x):
        z = (x - [0.3, 130, 0.4]) / [4, 300, 1]
        return np.cosh(z).sum(), np.sinh(z) / [4, 300, 1]

    def counted(k):
        value, grad = fun(low + scale * k)
        return value, grad * scale

    settings = {"budget": 7, "jac": True, "scope": "local", **QUIET}
    bounds = [Real(-1, 4, step=0.25), Integer(16, 420, step=8), (0, 1)]
    ours = minimize(fun, bounds, x0=[4, 16, 1], **settings)
    theirs = minimize(counted, [Integer(0, 20), Integer(0, 50), (0, 1)], x0=[20, 0, 1], **settings)
    np.testing.assert_allclose(ours.X, low + scale * theirs.X, atol=1e-7)
    assert ours.x[:2].tolist() == [0.25, 128]


@pytest.mark.parametrize(("offset", "lower"), [(0, 9), (0, -np.inf), (10_000, 8)])
def test_linear_constraints_keep_the_points_on_their_limits(offset, lower):
    bounds, total = [Real(offset / 10, offset / 10 + 1, step=0.1)] * 3, 4 * offset
    limit = LinearConstraint([[1, 2, 1]], (total + lower) / 10, (total + 9) / 10)
    tenths = (k for k in itertools.product(range(11), repeat=3) if lower <= sum(k) + k[1] <= 9)
    expected = [[(offset + each) / 10 for each in k] for k in tenths]
    assert sorted(Optimizer(bounds, constraints=limit, seed=0).ask(200).tolist()) == expected


@pytest.mark.slow
def test_a_mixture_too_large_to_list_keeps_its_sum_and_its_steps():
    best = np.array([0.3, 0.05, 0.15, 0.2, 0.11, 0.19])
    limit, bounds = LinearConstraint(np.ones(6), 1, 1), [Real(0, 1, step=0.01)] * 6
    settings = {"jac": lambda x: 2 * (x - best), "constraints": limit, **QUIET}
    result = minimize(lambda x: ((x - best) ** 2).sum(), bounds, budget=20, **settings)
    np.testing.assert_array_equal(result.X, result.X.round(2))
    np.testing.assert_allclose(result.X.sum(-1), 1, rtol=1e-12)
    assert result.fun < 1e-3


def test_a_max_step_of_one_step_reaches_every_value():
    settings = {"x0": [0], "max_step": 0.1, "scope": "local", **QUIET}
    result = minimize(lambda x: -x[0], [Real(0, 1.05, step=0.1)], budget=20, **settings)
    assert result.X[:, 0].tolist() == [k / 10 for k in range(11)]
    assert result.active_mask.tolist() == [1]


def test_a_point_between_steps_is_modelled_but_is_not_the_answer():
    optimizer = Optimizer([Real(0, 1, step=0.1), Integer(0, 8, step=4)])
    optimizer.tell([[0.25, 4], [0.2, 3], [0.1 + 0.2, 4]], [0, 1, 2])
    result = optimizer.result()
    assert result.X.tolist() == [[0.25, 4], [0.2, 3], [0.3, 4]]
    assert (result.fun, len(optimizer._planner.history.table)) == (2, 3)
    assert "2 lie outside the bounds, or between steps" in result.message


@pytest.mark.parametrize(
    ("build", "message"),
    [
        *[
            (lambda s=s: Real(0, 1, step=s), "step must be")
            for s in (0, -1, np.nan, np.inf, "1", True)
        ],
        *[(lambda s=s: Integer(0, 9, step=s), "step must be whole") for s in (0, 1.5, None)],
        (lambda: Real(0, np.inf, step=1), "finite ends"),
        (lambda: Real(1e9, 2e9, step=1e-9), "lost in the rounding"),
        (lambda: Optimizer({"a": Real(0, 1, step=0.1)}, x0={"a": 0.25}), "'a'.*between its steps"),
        (lambda: Optimizer([Integer(0, 8, step=2)], x0=[3]), "between its steps"),
    ],
)
def test_bad_steps_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
