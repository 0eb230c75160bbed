import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize
from botorch_deriv.tuning.problem.constraints import parse
from botorch_deriv.tuning.problem.regions import projection
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space

SQUARE = [(0, 1)] * 2


def region_of(bounds, constraints):
    return Region(space := Space(bounds), parse(constraints, space)[0])


def known(fun, lb, ub, **more):
    return NonlinearConstraint(fun, lb, ub, keep_feasible=True, **more)


def test_each_finite_side_and_each_equality_is_a_margin():
    A = csr_array([[1, 2], [1, -1], [0, 1], [1, 1]])
    rows = LinearConstraint(A, [1, 0, -np.inf, -np.inf], [5, 0, 3, np.inf])
    region = region_of([(0, 2), (0, 4)], rows).constraints
    assert region.is_equality.tolist() == [False, False, True, False]
    U = np.array([[0.5, 0.5]])
    assert region.margins(U).tolist() == [[4, 0, -1, 1]]
    assert region.jacobian(U).tolist() == [[[2, 8], [-2, -8], [2, -4], [0, -4]]]


@pytest.mark.parametrize(
    "jac",
    ["2-point", lambda x: {"a": x["b"] ** 2}, lambda x: [x["b"] ** 2, 0, 2 * x["a"] * x["b"]]],
)
def test_the_jacobian_is_in_the_cube_and_differenced_inside_the_box(jac):
    def product(x):
        assert type(x["n"]) is int
        assert 0 <= x["b"] <= 2
        return x["a"] * x["b"] ** 2

    bounds = {"a": Real(1, 100, log=True), "n": Integer(0, 3), "b": (0, 2)}
    region = region_of(bounds, known(product, -np.inf, 50, jac=jac)).constraints
    slopes = region.jacobian(np.array([[0.5, 0.4, 0.5], [0, 0.4, 1]]))[:, 0]
    np.testing.assert_allclose(-slopes, [[10 * np.log(100), 0, 40], [4 * np.log(100), 0, 8]], 1e-5)


def test_weights_that_sum_to_one_are_uniform_on_the_simplex():
    X = region_of([(0, 1)] * 6, LinearConstraint(np.ones(6), 1, 1)).sample(256, 0)
    np.testing.assert_allclose(X.sum(-1), 1, atol=1e-10)
    assert X.min() > 0
    assert max(stats.kstest(column, stats.beta(1, 5).cdf).statistic for column in X.T) < 0.12


def test_two_islands_of_one_percent_are_covered_evenly():
    centres, radius = np.array([[0.2, 0.2], [0.8, 0.7]]), np.sqrt(0.005 / np.pi)

    def distance(x):
        return np.linalg.norm(x - centres, axis=-1).min()

    region = region_of(SQUARE, known(distance, -np.inf, radius))
    X = region.sample(256, 0)
    areas = (np.array([distance(x) for x in X]) / radius) ** 2
    assert areas.max() <= 1
    assert stats.kstest(areas, "uniform").statistic < 0.12
    assert 0.3 < (X[:, 0] < 0.5).mean() < 0.7
    assert pdist(X[:6]).min() > radius / 2
    assert np.array_equal(region.sample(300, 0)[:256], X)


def test_a_sphere_is_covered_all_round():
    X = region_of([(-2, 2)] * 3, known(lambda x: x @ x, 1, 1)).sample(64, 0)
    np.testing.assert_allclose((X**2).sum(-1), 1, atol=1e-9)
    assert len(np.unique(X > 0, axis=0)) == 8


def on_simplex(x):
    """The Euclidean projection, by sorting."""
    ordered = np.sort(x)[::-1]
    shifts = (ordered.cumsum() - 1) / np.arange(1, len(x) + 1)
    return np.maximum(x - shifts[ordered > shifts][-1], 0)


SIMPLEX = region_of([(0, 1)] * 4, [LinearConstraint(np.ones(4), 1, 1)] * 2)


@settings(deadline=None)
@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_nearest_is_the_euclidean_projection_despite_a_repeated_equality(u):
    np.testing.assert_allclose(
        SIMPLEX.project(np.array([u]))[0], on_simplex(np.array(u)), atol=1e-7
    )


@settings(deadline=None, max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_polytope_holds_exactly_in_any_units(seed, unit):
    rng = np.random.default_rng(seed)
    A, inside = unit * rng.normal(size=(5, 3)), rng.uniform(0.2, 0.8, 3)
    b = A @ inside + 0.05 * unit
    region = region_of([(0, 1)] * 3, LinearConstraint(A, ub=b))
    X = np.vstack([region.sample(20, seed), region.project(rng.random((5, 3)))])
    assert (b >= X @ A.T).all()
    assert len(np.unique(X[:20], axis=0)) == 20


def test_nearest_moves_integers_and_categories_only_if_it_must():
    def load(x):
        return x["share"] + x["n"] + 100 * (x["kind"] == "heavy")

    bounds = {"share": (0, 1), "n": Integer(0, 50), "kind": Categorical(["light", "heavy"])}
    region = region_of(bounds, known(load, -np.inf, 3.5))
    space = region.space
    U = space.to_cube(space.points("x", [[0.9, 3, "light"], [0.2, 2, "heavy"], [0.2, 40, "light"]]))
    first, second, third = space.shown(region.project(U))
    assert first == pytest.approx({"share": 0.5, "n": 3, "kind": "light"})
    assert (second["n"], second["kind"]) == (2, "light")
    assert load(third) <= 3.5


def test_an_equality_among_many_integers_is_met():
    X = Optimizer(
        [Integer(0, 999)] * 4, constraints=LinearConstraint([3, 5, 1, 1], 2000, 2000)
    ).ask(9)
    assert (X @ [3, 5, 1, 1] == 2000).all()
    assert len(np.unique(X, axis=0)) == 9


def test_a_finite_region_is_used_up():
    at_most_two = LinearConstraint([1, 1], ub=2)
    more = {"constraints": at_most_two, "seed": 0, "progress": False, "noisy": False}
    result = minimize(lambda x: -x @ [1, 2], [Integer(0, 5)] * 2, budget=20, **more)
    assert sorted(result.X.tolist()) == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [2, 0]]
    assert "Every point" in result.message


def test_a_real_that_an_equality_determines_is_not_varied_by_rounding():
    constraint = LinearConstraint([0.7, -0.1], 0, 0)
    X = Optimizer([(0, 1), Integer(1, 3)], constraints=constraint, seed=0).ask(9)
    assert sorted(X[:, 1]) == [1, 2, 3]


def test_every_evaluation_keeps_to_the_region_and_x0_is_moved_there():
    def fun(x):
        return (x - 1) @ (x - 1), 2 * (x - 1)

    more = {"constraints": known(lambda x: x @ x, 0, 1), "seed": 0, "progress": False}
    with pytest.warns(RuntimeWarning, match="x0 breaks a known constraint"):
        result = minimize(fun, SQUARE, budget=7, jac=True, x0=[[0.9, 0.9], [0.1, 0.3]], **more)
    np.testing.assert_allclose(result.X[0], 0.5**0.5, atol=1e-7)
    assert result.X[1].tolist() == [0.1, 0.3]
    assert ((result.X**2).sum(-1) <= 1).all()
    assert len(np.unique(result.X, axis=0)) == 7
    assert (result.success, result.maxcv) == (True, 0)


def test_a_copy_asks_for_the_same_points():
    optimizer = Optimizer([(0, 1)] * 3, constraints=LinearConstraint([1, 1, 1], 1, 1))
    assert np.array_equal(pickle.loads(pickle.dumps(optimizer)).ask(3), optimizer.ask(3))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([1, 1], 3), "No point within bounds"),
        ([LinearConstraint([1, 0], 0.6), LinearConstraint([1, 0], ub=0.4)], r"constraints\[1\]"),
        (known(lambda x: x @ x, 3, 4), "No point within bounds"),
        (LinearConstraint([1, 1, 1], 0, 1), "a column for each of the 2"),
        (LinearConstraint([1, np.nan], 0, 1), "finite coefficients"),
        (known(lambda x: x, [0, 0, 0], 1), "has 2 components"),
        (known(lambda x: np.eye(2), 0, 1), "a number or a vector"),
        (known(lambda x: None, 0, 1), "a number or a vector"),
        (known(sum, 0, 1, jac=lambda x: [1, 1, 1]), "Jacobian has shape"),
        (NonlinearConstraint(sum, 1, 0), "no value satisfies"),
        (NonlinearConstraint(sum, np.nan, 0), "no value satisfies"),
        (NonlinearConstraint(sum, [0, 0], [1, 1, 1]), "one length"),
        (NonlinearConstraint(sum, 0, 1, jac=True), "jac is True"),
        ({"type": "le", "fun": sum}, "'ineq'"),
        ({"type": "eq"}, "fun must be a function"),
        ({"type": "eq", "fun": sum, "grad": sum}, "key 'grad'"),
        (sum, "Pass SciPy's"),
    ],
)
def test_a_bad_constraint_costs_no_evaluation_and_makes_no_journal(constraints, message, tmp_path):
    calls, path = [], tmp_path / "run.jsonl"
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(calls.append, SQUARE, budget=3, constraints=constraints, journal=path)
    assert (calls, path.exists()) == ([], False)


def ordering(d):
    return LinearConstraint(np.diff(np.eye(d), axis=0), lb=0)


def dense_rows(d, width):
    A = np.random.default_rng(0).normal(size=(10, d))
    return LinearConstraint(A, A @ np.full(d, 0.3) - width, A @ np.full(d, 0.3) + width)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.ones(1000), 1, 1),
        LinearConstraint(np.ones(1000), ub=1),
        dense_rows(1000, 0),
        dense_rows(1000, 0.1),
        ordering(60),
        LinearConstraint(np.ones((2, 3)), [1, -np.inf], [np.inf, 1]),
        LinearConstraint([[1, -1, 0, 0], [0, 2, -2, 0], [-1, 0, 1, 0]], ub=0),
    ],
    ids=["simplex", "corner", "equalities", "bands", "ordering", "two sides", "a cycle"],
)
def test_linear_constraints_are_sampled_without_slsqp(constraint, monkeypatch):
    """SLSQP's cost is cubic in the number of inputs, and it stalls where there is no volume."""
    monkeypatch.setattr(projection, "slsqp", None)
    X = Optimizer([(0, 1)] * constraint.A.shape[1], constraints=constraint, seed=0).ask(6)
    assert np.min([constraint.residual(x) for x in X]) > -1e-9
    assert pdist(X).min() > 0.05
