"""What a run finds out about its objective: noise, and wrong gradients."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize
from tests.tuning.objectives import bowl

SQUARE = [(-1, 1)] * 2


def noisy_bowl(std):
    noise = np.random.default_rng(0)
    return lambda x: bowl(x)[0] + noise.normal(0, std)


def repeats(result):
    return result.nfev - len(np.unique(result.X, axis=0))


@pytest.mark.parametrize("batch_size", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_noise_is_found_by_a_replicate(batch_size):
    result = minimize(
        noisy_bowl(0.2), SQUARE, budget=24, batch_size=batch_size, seed=0, progress=False
    )
    assert result.noisy
    assert repeats(result) > 0
    assert bowl(result.x)[0] < 0.2  # One standard deviation of the noise.
    assert result.fun > result.y.min()
    assert 0 < result.fun_std < 0.2


@pytest.mark.parametrize(
    "roughness",
    [
        lambda x: 0.2 * np.sin(60 * x).sum(),
        pytest.param(
            lambda x: np.random.default_rng(x.view(np.uint64)).normal(0, 0.2),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["ripples", "a seed made of x"],
)
def test_a_rough_function_costs_one_replicate_and_is_exact(roughness):
    result = minimize(
        lambda x: bowl(x)[0] + roughness(x), SQUARE, budget=24, batch_size=4, seed=0, progress=False
    )
    assert (result.noisy, result.fun, result.fun_std) == (False, result.y.min(), 0)
    assert repeats(result) == 1
    assert "suspected" not in result.message


@pytest.mark.parametrize(("d", "replicates"), [(2, 0), (12, 1)])
def test_noise_that_many_values_have_not_ruled_out_is_checked(d, replicates):
    X, optimizer = (
        np.random.default_rng(0).uniform(-1, 1, (24, d)),
        Optimizer([(-1, 1)] * d, seed=0),
    )
    optimizer.tell(X, [bowl(x)[0] for x in X])
    assert (optimizer.ask(2)[:, None] == X).all(-1).sum() == replicates


def table_loss(seed):
    return ((np.arange(40) - 15) / 40) ** 2 + np.random.default_rng(seed).uniform(0, 0.1, 40)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
@pytest.mark.parametrize("change", [0.0, 0.03])
def test_a_used_up_space_of_integers_is_only_suspected_until_a_replicate(seed, change):
    optimizer, y = Optimizer([Integer(0, 39)], seed=seed), table_loss(seed)
    optimizer.tell(np.arange(40), y)
    result = optimizer.result()
    assert (result.noisy, result.x, result.fun) == (False, y.argmin(), y.min())
    assert "Noise was suspected" in result.message
    assert optimizer.ask(4).tolist() == [[y.argmin()]]
    assert not len(optimizer.ask(4))  # It is pending.
    optimizer.tell(y.argmin(), y.min() + change)
    assert optimizer.result().noisy == (change > 0)
    assert "suspected" not in optimizer.result().message
    assert len(optimizer.ask(2)) == 2 * (change > 0)


def test_a_replicate_that_fails_settles_nothing_and_is_not_asked_for_ever():
    optimizer = Optimizer([Integer(0, 39)], seed=0)
    optimizer.tell(np.arange(40), table_loss(0))
    for _ in range(3):
        optimizer.tell(optimizer.ask(), None)
    assert not len(optimizer.ask())
    assert not optimizer.result().noisy


@pytest.mark.slow
def test_a_replicate_that_is_told_back_elsewhere_is_not_asked_for_ever():
    random, optimizer = np.random.default_rng(1), Optimizer(SQUARE, seed=0)
    X, fun = random.uniform(-1, 1, (30, 2)), noisy_bowl(0.2)
    optimizer.tell(X, list(map(fun, X)))
    for _ in range(7):
        (x,) = optimizer.ask()
        is_replicate = (x == optimizer._planner.history.table.X).all(-1).any()
        optimizer.tell(x * random.uniform(0.9995, 0.9999), fun(x))
    assert not is_replicate


@pytest.mark.parametrize(
    ("X", "y", "verdict"),
    [
        ([0.1, 0.5, 0.9, 0.5], [3, 1, 2, 1.001], True),
        ([0.1, 0.5, 0.9, 0.5], [3, 1, 2, 1 + 1e-7], False),
        ([0.1, 0.5, 0.9, 0.5], [1e12 + 3, 1e12 + 1, 1e12 + 2, 1e12 + 1.1], True),
        ([0.1, 0.5, 0.9, 0.7, 0.5], [3, 1, 1e10, 1e10, 1.001], True),
        ([0.1, 0.5, 0.9, 0.5], [3, 1, 2, None], None),
        ([0.1, 0.5, 0.9, 0.9], [3, 1, 1e10, 1e10], None),
        ([0.1, 0.5, 0.9, 0.5], [3, 1, 3, 1], None),
        ([0.1, 0.5, 0.9, 0.5, 0.5], [3, 1, 3, 1, 1], False),
        ([0.1, 0.5, 0.9, 0.500001], [3, 1, 2, 1.1], True),
        ([0.1, 0.5, 0.9, 0.500001, 0.5], [3, 1, 2, 1.1, 1], False),
        ([0.1, 0.5, 0.9, 0.500001], [3, 1, 2, 1e10], None),
        ([0.1, 0.5, 0.9], [3, 1, 2], None),
    ],
    ids=[
        *("a difference", "single precision", "an offset", "beside a penalty", "a failure"),
        *("a penalty", "one tie among counts", "two ties", "nearly one point", "a step"),
        *("a penalty's edge", "no replicate"),
    ],
)
def test_what_replicates_say(X, y, verdict):
    optimizer = Optimizer([(0, 1)])
    optimizer.tell(X, y)
    assert optimizer._planner.history.is_noisy is verdict


def test_the_user_has_the_last_word():
    optimizer = Optimizer(SQUARE, noisy=False)
    optimizer.tell([[0, 0], [0, 0], [1, 1]], [1, 2, 3])
    assert (optimizer.result().noisy, optimizer.result().fun) == (False, 1)


def told(gradient, fun=rosen, n=40, bounds=((0, 1.5),) * 2):
    optimizer = Optimizer(bounds, seed=0)
    for x in optimizer.ask(n):
        optimizer.tell(x, fun(x), gradient(x))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ([-1, -1], r"x\[0\] by -[01]\.?\d*, x\[1\] by -[01]"),
        ([1, -1], r"multiplied: x\[1\] by -[01]"),
        ([100, 100], r"x\[0\] by 0\.0[01]"),
        ([0.1, 1], r"multiplied: x\[0\] by (9|10)[.\d]*\. Give"),
    ],
)
def test_a_wrong_sign_or_scale_is_named_once(mistake, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        told(lambda x: mistake * rosen_der(x))
    assert len(caught) == 1


def test_a_run_names_the_one_wrong_partial_that_it_is_given():
    def fun(x):
        return (x["a"] - 0.3) ** 2 + 2 * x["b"] ** 2 + x["b"], {"a": 0.6 - 2 * x["a"]}

    with pytest.warns(RuntimeWarning, match="a by -1"):
        minimize(
            fun, {"a": (-1, 1), "b": (-1, 1)}, jac=True, budget=12, batch_size=4, progress=False
        )


def test_a_gradient_in_the_logarithm_is_noticed():
    with pytest.warns(RuntimeWarning, match="not its logarithm"):
        told(
            lambda x: 2 * np.log(x * 300),
            lambda x: np.log(x[0] * 300) ** 2,
            40,
            [Real(1e-3, 1e-2, True)],
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency", [1, 3, 10, 30, 100])
@pytest.mark.parametrize("noise", [0, 1])
def test_true_gradients_pass_however_rough_or_noisy(frequency, noise):
    random = np.random.default_rng(0)
    told(
        lambda x: 2 * x + frequency * np.cos(frequency * x) + random.normal(0, noise, 2),
        lambda x: x @ x + np.sin(frequency * x).sum() + random.normal(0, noise),
        n=60,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steepness", [3, 10, 40])
@pytest.mark.parametrize("d", [1, 2, 4])
def test_true_gradients_pass_however_steep(steepness, d):
    def fun(x):
        return np.exp(steepness * bowl(x)[0] / d)

    told(lambda x: steepness / d * bowl(x)[1] * fun(x), fun, bounds=[(0, 1.5)] * d)


@pytest.mark.slow
@pytest.mark.parametrize("has_stairs", [True, False])
def test_one_finite_difference_tells_fine_stairs_from_a_wrong_scale(has_stairs, recwarn):
    def fun(x):
        value, gradient = bowl(x)
        return value + 2 * (np.floor(300 * value) / 300 if has_stairs else value), gradient

    probed = []  # Stairs need not even be suspected in every run.
    for seed in range(4):
        X = minimize(fun, SQUARE, jac=True, budget=20, batch_size=2, seed=seed, progress=False).X
        probed.append(np.isclose(np.abs(X[:, None] - X).sum(-1), 2e-5, rtol=1e-6, atol=0).any())
        assert ["contradict" in str(each.message) for each in recwarn] == [True] * (not has_stairs)
        recwarn.clear()
    assert any(probed) if has_stairs else all(probed)


QUIET = {"jac": True, "seed": 0, "progress": False}


def test_an_exact_objective_with_kinks_is_not_suspected():
    def fun(x):
        return np.abs(x - 0.3).sum(), np.sign(x - 0.3)

    assert "suspected" not in minimize(fun, [(-2, 2)] * 3, budget=30, **QUIET).message


@pytest.mark.parametrize("std", [0, 0.1])
def test_a_wide_batch_settles_noise_before_any_suspicion(std):
    optimizer, fun = Optimizer(SQUARE, seed=0), noisy_bowl(std)
    X = optimizer.ask(20)
    optimizer.tell(X[:3], [*map(fun, X[:3])])
    X = np.vstack([X[3:], optimizer.ask(1)])
    optimizer.tell(X, [*map(fun, X)])
    result = optimizer.result()
    assert (repeats(result), result.noisy, "suspected" in result.message) == (1, std > 0, False)


def plane(x):
    return x.sum(), np.ones(len(x))


def test_a_constraint_s_jacobian_with_the_wrong_sign_is_named():
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: 2 * x}
    with pytest.warns(RuntimeWarning, match=r"of constraints\[0\] contradict.*x\[0\] by -1, x\[1"):
        minimize(plane, [(-2, 2)] * 2, budget=20, constraints=[ball], **QUIET)


@pytest.mark.parametrize("is_known", [True, False])
def test_the_wrong_component_of_a_sparse_constraint_is_named(is_known):
    def values(x):
        return [x @ x, x[0] * x[1]]

    def jacobian(x):
        return [2 * x, [x[1], -x[0], 0, 0]]

    def run():
        limit = NonlinearConstraint(values, -np.inf, [9, 3], jac=jacobian, keep_feasible=is_known)
        optimizer = Optimizer([(-2, 2)] * 4, constraints=limit, seed=0)
        for x in optimizer.ask(30):
            more = {"constraint_values": values(x), "constraint_grads": jacobian(x)}
            optimizer.tell(x, *plane(x), **({} if is_known else more))

    with pytest.warns(RuntimeWarning, match=r"component 1 of constraints .*: x\[1\] by -1\. "):
        run()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_known_constraint_s_true_jacobian_passes_despite_kinks_and_rounding(dtype, recwarn):
    weights = np.array([1e3, 1, 1e-4, 0])
    limit = NonlinearConstraint(
        lambda x: dtype(weights @ np.abs(x)),
        0,
        500,
        jac=lambda x: weights * np.sign(x),
        keep_feasible=True,
    )
    Optimizer([(-1, 1)] * 4, constraints=limit)
    assert not recwarn


def test_a_partial_that_is_wrongly_zero_is_named():
    with pytest.warns(RuntimeWarning, match=r"changes with x\[2\], whose partial is always given"):
        minimize(lambda x: (x @ x, 2 * x * [1, 1, 0]), [(-1, 2)] * 3, budget=24, **QUIET)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2])
def test_an_idle_input_draws_no_warning_even_if_it_is_probed(noise, recwarn):
    random, optimizer = np.random.default_rng(0), Optimizer([(0, 1)] * 2, noisy=False, seed=0)

    def tell(x):
        value = np.sin(300 * x[0]) + random.normal(0, noise)
        optimizer.tell(x, value, [300 * np.cos(300 * x[0]) * (x[0] < 0.2), 0])

    for x in random.random((12, 2)):
        tell(x)
    for _ in range(3):
        tell(optimizer.ask()[0])
    result = optimizer.result()
    probes = (np.abs(result.X[12:, None] - result.X[:12]).max(-1) < 3e-5).sum()
    assert (probes, len(recwarn)) == (1 + (noise > 0), 0)


def test_a_wrong_partial_is_found_beside_a_category():
    optimizer, random = (
        Optimizer([(0, 1), (0, 1), Categorical([0, 1, 2])]),
        np.random.default_rng(0),
    )
    X = np.column_stack([random.random((40, 2)), np.arange(40) % 3])
    with pytest.warns(RuntimeWarning, match=r"multiplied: x\[1\] by 0.1\."):
        optimizer.tell(X, (X**2).sum(-1), X * [2, 20, np.nan])
