"""Asking for points with some parameters held."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from botorch_deriv import Categorical, Integer, Optimizer, Real

BOUNDS = {
    "a": Real(-2, 2),
    "b": Real(1, 100, log=True),
    "n": Integer(1, 9),
    "kind": Categorical(["x", "y", "z"]),
    "extra": Real(0, 1, when={"kind": ["y"]}),
}


def loss(x):
    return (x["a"] - np.log10(x["b"])) ** 2 + 0.1 * x["n"] + x.get("extra", 0.5)


def valley(x):
    """For each x[1] the best x[0] is its square, and the best of all is at (1, 1)."""
    gap = x[0] - x[1] ** 2
    return gap**2 + (x[1] - 1) ** 2, [2 * gap, -4 * gap * x[1] + 2 * (x[1] - 1)]


@pytest.mark.slow
@settings(max_examples=8)
@given(
    fixed=st.fixed_dictionaries(
        {},
        optional={"b": st.floats(1, 100), "n": st.integers(1, 9), "kind": st.sampled_from("xyz")},
    ),
    told=st.sampled_from([0, 12]),
)
def test_the_points_have_exactly_those_values_and_are_new(fixed, told):
    optimizer = Optimizer(BOUNDS, seed=0, noisy=False)
    seen = optimizer.ask(told) if told else []
    optimizer.tell(seen, [*map(loss, seen)])
    for n in (2, 1):
        points = optimizer.ask(n, fixed=fixed)
        assert len(points) == n
        for x in points:
            assert x | fixed == x
            assert x not in seen
            seen.append(x)
        optimizer.tell(points[0], loss(points[0]))


@pytest.mark.parametrize("bounds", [pytest.param([(-2, 2)] * 2, marks=pytest.mark.slow), None])
@pytest.mark.parametrize("jac", [True, False])
def test_the_others_go_to_their_best_for_those_values(bounds, jac):
    optimizer = Optimizer(bounds, x0=[0, 0], seed=0)
    for fixed in [None] * 8 + [{1: -0.7}] * 10:
        for x in optimizer.ask(fixed=fixed):
            optimizer.tell(x, *valley(x)[: 1 + jac])
    X = optimizer.result().X
    assert (X[8:, 1] == -0.7).all()
    assert np.abs(X[8:, 0] - 0.49).min() < 1e-3
    assert all(x[1] != -0.7 for x in optimizer.ask())


def test_a_new_value_starts_from_what_the_others_have_shown():
    optimizer = Optimizer([(-2, 2)] * 2, seed=0)
    for x in optimizer.ask(25):
        optimizer.tell(x, *valley(x))
    for held in (-1.2, 0.1, 0.9):
        assert optimizer.ask(fixed={1: held})[0, 0] == pytest.approx(held**2, abs=0.25)


def test_known_constraints_still_hold():
    optimizer = Optimizer([(0, 1)] * 3, constraints=LinearConstraint(np.ones(3), 1, 1.2), seed=0)
    for _ in range(4):
        X = optimizer.ask(2, fixed={0: 0.9})
        assert (X[:, 0] == 0.9).all()
        assert np.abs(X.sum(-1) - 1.1).max() <= 0.1 + 1e-9
        optimizer.tell(X, (X**2).sum(-1))
    with pytest.raises(ValueError, match="fixed leaves no point"):
        optimizer.ask(fixed={0: 0.9, 1: 0.9})


def test_a_slice_can_be_used_up():
    optimizer = Optimizer([Real(0, 1), Integer(0, 2)], seed=0, noisy=False)
    optimizer.tell(X := optimizer.ask(8), X.sum(-1))
    assert sorted(optimizer.ask(5, fixed={0: 0.123})[:, 1]) == [0, 1, 2]
    assert optimizer.ask(2, fixed={0: 0.5, 1: 1}).tolist() == [[0.5, 1]]


def test_a_periodic_value_is_wrapped_and_a_stepped_one_must_be_on_its_steps():
    bounds = [Real(0, 360, periodic=True), Real(0, 1, step=0.1), Real(0, 1)]
    optimizer = Optimizer(bounds, seed=0)
    for _ in range(3):
        X = optimizer.ask(3, fixed={0: -10, 1: 0.1 + 0.2})
        assert X[:, :2].tolist() == [[350, 0.3]] * 3
        optimizer.tell(X, X[:, 2])
    with pytest.raises(ValueError, match="fixed"):
        optimizer.ask(fixed={1: 0.25})


def test_only_starts_with_those_values_come_first():
    optimizer = Optimizer([(0, 1)] * 2, x0=[[0.1, 0.2], [0.3, 0.4]])
    assert optimizer.ask(fixed={1: 0.4}).tolist() == [[0.3, 0.4]]
    assert optimizer.ask().tolist() == [[0.1, 0.2]]


def test_the_design_leaves_the_other_branches_alone():
    assert {x["kind"] for x in Optimizer(BOUNDS).ask(4, fixed={"kind": "x"})} == {"x"}


def test_a_conditional_parameter_is_fixed_with_its_parent():
    (x,) = Optimizer(BOUNDS).ask(fixed={"kind": "y", "extra": 0.2})
    assert (x["kind"], x["extra"]) == ("y", 0.2)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"c": 1}, "fixed has the key 'c'"),
        ({"b": 0.5}, r"fixed\['b'\] is 0.5. That is outside"),
        ({"b": np.nan}, r"fixed\['b'\] is nan"),
        ({"n": 2.5}, "must be whole"),
        ({"kind": "w"}, r"fixed\['kind'\] is 'w'"),
        ({"extra": 0.2}, "exists only under its when"),
        ({"extra": 0.2, "kind": "x"}, "exists only under its when"),
        ([1, 2], "Pass a dict"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(fixed, message):
    optimizer = Optimizer(BOUNDS, seed=0)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.ask(fixed=fixed)
    assert optimizer.ask() == Optimizer(BOUNDS, seed=0).ask()
