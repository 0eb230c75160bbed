import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from botorch_deriv import Categorical, Integer, Optimizer, minimize
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space

ALIKE = [1, True, 1.0, "1", None, 0, False, np.inf]
CHOICE = st.one_of(
    st.sampled_from(ALIKE), st.text(max_size=2), st.integers(), st.floats(0, allow_nan=False)
)
CHOICES = st.lists(CHOICE, min_size=1, max_size=6, unique_by=repr)


@given(CHOICES, CHOICES, st.booleans())
def test_choices_come_back_as_themselves_through_the_cube(first, second, is_named):
    parameters = [Categorical(first), (0, 1), Categorical(second)]
    space = Space(dict(zip("abc", parameters, strict=True)) if is_named else parameters)
    points = [[a, 0.5, c] for a in first for c in second]
    X = space.points("x", points)
    shown = space.shown(space.from_cube(U := space.to_cube(X)))
    assert repr([[*x.values()] if is_named else [*x] for x in shown]) == repr(points)
    assert np.array_equal(space.points("x", shown), X)
    # No choice lies between two others.
    distances = np.linalg.norm(U[: len(second), None] - U[: len(second)], axis=-1)
    assert len(np.unique(distances[distances > 0])) <= 1


def test_neighbours_are_the_other_choices_and_the_next_integers():
    space = Space([Categorical(["a", "b", "c"]), Integer(0, 9), (0, 1)])
    found = space.shown(Region(space).neighbours(space.points("x", ["a", 9, 0.5]), 0)).tolist()
    assert found == [["a", 8, 0.5], ["a", 9, 0.5], ["b", 9, 0.5], ["c", 9, 0.5]]


def test_the_first_points_try_the_choices_evenly():
    X = Optimizer([Categorical([*"abcd"]), (0, 1)], seed=0).ask(8)
    assert sorted(X[:, 0]) == [*"aabbccdd"]


def test_a_finite_space_of_lookalikes_is_used_up():
    seen = []

    def fun(x):
        seen.append(repr(x[0]))
        return float(x[0] is not True)

    result = minimize(fun, [Categorical(ALIKE)], budget=20, batch_size=8, progress=False)
    assert sorted(seen) == sorted(map(repr, ALIKE))
    assert result.x[0] is True


def test_a_run_finds_the_best_choice_and_descends_in_it():
    centres, levels = {"a": 0.2, None: 0.7, 3: 0.4}, {"a": 0.3, None: 0, 3: 0.5}

    def fun(x):
        error = x["t"] - centres[x["kind"]]
        return error**2 + levels[x["kind"]], {"t": 2 * error}

    bounds = {"kind": Categorical([*centres]), "t": (0, 1)}
    x0 = {"kind": 3, "t": 0.9}
    result = minimize(fun, bounds, budget=14, jac=True, x0=x0, seed=0, progress=False)
    assert result.X[0] == x0
    assert result.x == {"kind": None, "t": pytest.approx(0.7, abs=1e-4)}


def test_a_number_of_another_type_will_do_but_a_boolean_will_not():
    optimizer = Optimizer([Categorical([1, 16]), (0, 1)])
    optimizer.tell(np.array([16, 0.5]), 2, [7, 1])
    with pytest.warns(RuntimeWarning, match="choice True"):
        optimizer.tell([True, 0.5], 1)
    result = optimizer.result()
    assert repr(result.X.tolist()) == "[[16, 0.5], [True, 0.5]]"
    assert result.fun == 2
    np.testing.assert_equal(optimizer._planner.history.table.slopes, [[np.nan, np.nan, 1]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Categorical("abc"), "Pass a list"),
        (lambda: Categorical({"a", "b"}), "Pass a list"),
        (lambda: Categorical([]), "from 1 to 100"),
        (lambda: Categorical(range(10**12)), "from 1 to 100"),
        (lambda: Categorical(["a", np.str_("a")]), "repeated"),
        (lambda: Categorical([(1, 2)]), "Give other things names"),
        (lambda: Categorical([np.nan]), "other than NaN"),
        (lambda: Optimizer([Categorical(["a"])]), "nothing to vary"),
        (lambda: Optimizer([Categorical(ALIKE), (0, 1)]).tell(["1", 0, 0], 1), "one point of 2"),
        (lambda: minimize(sum, {"k": Categorical(ALIKE)}, budget=1, x0={"k": "z"}), "'k'. is 'z'"),
        (lambda: Optimizer([Categorical([1, 2])], constraints=LinearConstraint(1, 1)), "column 0"),
    ],
)
def test_bad_choices_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
