"""Parameters that exist only for some values of others."""

import copy
import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit

from botorch_deriv import Categorical, Integer, Optimizer, Real, least_squares, minimize
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space

pytestmark = pytest.mark.filterwarnings("error")

QUIET = {"seed": 0, "progress": False, "catch": ()}
SVM = {
    "gamma": Real(1e-3, 10, log=True, when={"kernel": ["rbf", "poly"]}),
    "shift": Real(0, 1, when={"degree": [3, 4]}),
    "kernel": Categorical(["linear", "rbf", "poly"]),
    "C": Real(-2, 2),
    "degree": Integer(2, 5, when={"kernel": "poly"}),
}
BEST = {"gamma": 0.01, "shift": 0.2, "kernel": "poly", "C": 0.5, "degree": 3}


def exists(name, point, bounds):
    when = bounds[name].when or {}
    return all(exists(key, point, bounds) and point[key] in when[key] for key in when)


def svm(x):
    assert list(x) == [name for name in SVM if exists(name, x, SVM)]
    decades, shift = np.log10(x.get("gamma", 0.01)) + 2, x.get("shift", 0.2) - 0.2
    value = (x["C"] - 0.5) ** 2 + 0.2 * decades**2 + shift**2 + 0.1 * (x.get("degree", 3) - 3) ** 2
    grad = {"C": 2 * x["C"] - 1, "gamma": 0.4 * decades / x.get("gamma", 1) / np.log(10)}
    return value + {"linear": 1, "rbf": 0.5, "poly": 0}[x["kernel"]], grad | {"shift": 2 * shift}


@st.composite
def trees(draw):
    """Finite spaces with nested and joint conditions, in any order."""
    bounds, values = {}, {}
    for name in "abcde"[: draw(st.integers(2, 5))]:
        parents = draw(st.sets(st.sampled_from([*bounds]), max_size=2)) if bounds else ()
        when = {key: draw(st.sets(st.sampled_from(values[key]), min_size=1)) for key in parents}
        values[name] = draw(st.sampled_from([["x", "y", None], [1, 2], [2, 5, 8]]))
        first, second, *_ = each = values[name]
        if first == "x":
            bounds[name] = Categorical(each, when=when)
        else:
            bounds[name] = Integer(first, each[-1], step=second - first, when=when)
    return {name: bounds[name] for name in draw(st.permutations([*bounds]))}, values


def distinct_points(bounds, values):
    full = (dict(zip(values, row, strict=True)) for row in itertools.product(*values.values()))
    return {frozenset((k, v) for k, v in x.items() if exists(k, x, bounds)) for x in full}


@given(trees())
def test_a_finite_space_gives_each_distinct_point_once(tree):
    expected, optimizer = distinct_points(*tree), Optimizer(tree[0], seed=0)
    asked = optimizer.ask(300)
    assert len(asked) == len(expected) == len(optimizer._planner.history.region.every_point)
    assert {frozenset(x.items()) for x in asked} == expected
    first = asked[: 3 * len(tree[0])]
    assert {name for x in first for name in x} == {name for x in expected for name, _ in x}


@given(trees())
def test_points_that_look_the_same_are_the_same_vector(tree):
    space = Space(tree[0])
    U = np.random.default_rng(0).random((20, space.num_axes))
    X = space.from_cube(U)
    neighbours = Region(space).neighbours(X[:1], 0)
    for made in (X, space.spread(20, 0), neighbours):
        np.testing.assert_array_equal(space.points("x", space.shown(made)), made)
    np.testing.assert_array_equal(space.snapped(U), space.to_cube(X))


@pytest.mark.parametrize("seed", range(3))
def test_the_first_points_visit_even_a_rare_branch(seed):
    bounds = SVM | {"n": Integer(1, 10**6), "rare": Real(0, 1, when={"n": 77, "degree": 5})}
    optimizer = Optimizer(bounds, seed=seed)
    for _ in range(5):
        optimizer.tell(*optimizer.ask(), 1.0)
    X = optimizer.result().X
    assert {x["kernel"] for x in X} == {"linear", "rbf", "poly"}
    assert {name for x in X for name in x} == set(bounds)


@pytest.mark.parametrize(
    "settings",
    [
        {"scope": "local", "x0": {"kernel": "linear", "C": -1}},
        {"scope": "local", "x0": {"kernel": "linear", "C": -1}, "max_step": {"C": 0.4}},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"batch_size": 4}, marks=pytest.mark.slow),
    ],
)
def test_a_run_converges_in_the_best_branch(settings):
    result = minimize(
        svm, SVM, budget=60 if "x0" in settings else 36, jac=True, **QUIET, **settings
    )
    assert result.x == pytest.approx(BEST, abs=1e-4)
    assert result.converged
    assert not result.noisy


def test_a_descent_on_values_spends_nothing_on_inactive_parameters():
    x0, idle = {"a": 0.9, "b": 0.1}, {f"z{i}": Real(0, 1, when={"on": True}) for i in range(9)}
    plain, settings = dict.fromkeys(x0, (0, 1)), {"budget": 10, "scope": "local", **QUIET}

    def fun(x):
        return (x["a"] - 0.3) ** 2 + np.cosh(x["b"] - 0.6)

    bounds = plain | idle | {"on": Categorical([False, True])}
    ours = minimize(fun, bounds, x0=x0 | {"on": False}, **settings)
    np.testing.assert_allclose(ours.y, minimize(fun, plain, x0=x0, **settings).y, rtol=1e-9)


def test_whatever_is_told_of_an_inactive_parameter_is_ignored():
    optimizer, x = Optimizer(SVM), {"kernel": "linear", "C": 2.0}
    optimizer.tell(x | {"gamma": -5, "degree": 3, "shift": "none"}, 1.0, {"C": 1, "gamma": 7})
    optimizer.tell([x, [None, np.nan, "linear", 2, 2.5]], [1.0, 1.0])
    result, table = optimizer.result(), optimizer._planner.history.table
    assert [x] * 3 == result.X
    assert len(np.unique(table.U, axis=0)) == 1
    assert np.isfinite(table.slopes).sum() == 1
    np.testing.assert_equal(result.jac, [np.nan, np.nan, np.nan, 1, np.nan])
    assert result.active_mask.tolist() == [0, 0, 0, 1, 0]


@pytest.mark.slow
def test_a_known_constraint_sees_the_point_as_fun_does():
    def total(x):
        svm(x)
        return x["C"] + x.get("shift", 0)

    limit = NonlinearConstraint(total, -np.inf, 0.1, keep_feasible=True)
    x0 = BEST | {"C": -1}
    result = minimize(
        svm, SVM, budget=14, jac=True, x0=x0, scope="local", constraints=limit, **QUIET
    )
    assert max(map(total, result.X)) <= 0.1
    assert result.x == pytest.approx(BEST | {"C": 0.1, "shift": 0}, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "words"), [(0, "changes with b, whose"), (-1, "b by -")])
def test_a_wrong_partial_is_blamed_on_the_active_parameter_alone(factor, words):
    bounds = {"k": Categorical([0, 1]), "a": (0, 1)}
    bounds |= {"b": Real(0, 1, when={"k": 1}), "idle": Real(0, 1, when={"k": 0})}
    optimizer = Optimizer(bounds, seed=0)

    def tell(x):
        a, b = x["a"] - 0.3, x.get("b", 0) - 0.6
        optimizer.tell(x, a**2 + 3 * b**2, {"a": 2 * a, "b": 6 * b * factor, "idle": 0})

    def run():
        for a, b in np.random.default_rng(0).random((24, 2)):
            tell({"k": 1, "a": a, "b": b})
        for _ in range(10):
            tell(*optimizer.ask())

    with pytest.warns(RuntimeWarning, match=words) as caught:
        run()
    assert "idle" not in str(caught[0].message)


def test_a_fit_has_the_errors_of_its_own_branch():
    t = np.linspace(0, 1, 20)
    y = 2 * np.exp(-3 * t) + 0.01 * np.sin(40 * t)
    bounds = {"model": Categorical(["line", "decay"]), "a": (0, 5)}
    bounds |= {"k": Real(0, 9, when={"model": "decay"}), "s": Real(-3, 3, when={"model": "line"})}

    def residuals(x):
        return (x["a"] * np.exp(-x["k"] * t) if "k" in x else x["a"] + x["s"] * t) - y

    x0 = {"model": "line", "a": 1, "s": 0}
    result = least_squares(residuals, bounds, budget=60, x0=x0, scope="local", **QUIET)
    (a, k), cov = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    assert result.x == pytest.approx({"model": "decay", "a": a, "k": k}, abs=1e-4)
    expected = dict(zip(result.x, [np.nan, *np.sqrt(cov.diagonal())], strict=True))
    assert result.x_std == pytest.approx(expected, rel=0.02, nan_ok=True)
    assert not result.active_mask.any()


def test_parameters_are_values():
    first, second = (Real(0, 1, step=0.5, when={"a": each, "b": 1}) for each in ([1, 2], (2, 1)))
    copies = second, copy.deepcopy(first), pickle.loads(pickle.dumps(first)), eval(repr(first))
    assert {first, *copies, dataclasses.replace(first)} == {first}
    assert len({Categorical(["a", "b"], when={"k": each}) for each in (1, True, [1])}) == 2
    assert Integer(0, 4, step=2) != Integer(0, 4) == Integer(0, 4, when={}) != Real(0, 4)


@pytest.mark.parametrize(
    ("kind", "state", "shown"),
    [
        (Real, {"low": 0, "high": 1, "log": False}, "Real(low=0, high=1, log=False)"),
        (Integer, {"low": 1, "high": 9, "log": True}, "Integer(low=1, high=9, log=True)"),
        (Categorical, {"choices": ("a", 1)}, "Categorical(choices=('a', 1))"),
    ],
)
def test_a_pickle_from_before_the_keywords_still_works(kind, state, shown):
    vars(old := object.__new__(kind)).update(state)
    loaded = pickle.loads(pickle.dumps(old))
    assert {loaded} == {kind(**state)}
    assert repr(loaded) == shown
    assert kind is Categorical or hash(loaded) == hash(tuple(state.values()))
    assert len(Optimizer([loaded]).ask()) == 1


def with_child(when):
    return Optimizer(SVM | {"n": Integer(0, 8, step=2), "child": Real(0, 1, when=when)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(0, 1, when="kernel"), "when is 'kernel'. Pass a dict"),
        (lambda: Integer(0, 1, when={0: [1]}), "names"),
        (lambda: Categorical([1], when={"a": []}), r"when\['a'\] must list"),
        (lambda: Real(0, 1, when={"a": range(10**12)}), "must list"),
        (lambda: Real(0, 1, when={"a": len}), "a choice must be"),
        (lambda: with_child({"kernal": "rbf"}), "'child'.*key 'kernal'"),
        (lambda: with_child({"kernel": "RBF"}), "'RBF'.*does not offer"),
        (lambda: with_child({"degree": 6}), "does not offer"),
        (lambda: with_child({"n": 3}), "does not offer"),
        (lambda: with_child({"n": "2"}), "does not offer"),
        (lambda: with_child({"C": 0}), "'C', which is a Real"),
        (lambda: Optimizer({"a": Integer(0, 1, when={"a": 1})}), "circle.*'a' needs 'a'"),
        (
            lambda: Optimizer(SVM | {"kernel": Categorical(["rbf", "poly"], when={"degree": 2})}),
            "circle",
        ),
        (lambda: Optimizer([Integer(0, 1), Real(0, 1, when={"a": 1})]), "no names"),
        (lambda: Optimizer(SVM).tell({"kernel": "rbf", "C": 0}, 1), r"lacks \['gamma'\]"),
        (lambda: Optimizer(SVM, x0={"C": 0}), r"x0 lacks \['kernel'\]"),
        (lambda: Optimizer(SVM, x0=BEST | {"shift": None}), "'shift'.*missing"),
        (lambda: Optimizer(SVM, constraints=LinearConstraint(np.eye(5)[1], 0, 1)), "'shift'.*lack"),
    ],
)
def test_bad_conditions_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
