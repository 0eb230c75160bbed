"""What a run finds out about its objective: noise, and wrong gradients."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.spatial.distance import pdist

from botorch_deriv import Optimizer, Real, minimize
from tests.tuning.objectives import bowl

SQUARE = [(-1, 1)] * 2


def noisy_bowl(deviation):
    noise = np.random.default_rng(0)
    return lambda x: bowl(x)[0] + noise.normal(0, deviation)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_noise_is_found_with_one_twin(batch_size):
    result = minimize(
        noisy_bowl(0.2), SQUARE, budget=24, batch_size=batch_size, seed=0, progress=False
    )
    assert result.noisy
    assert (np.isclose(pdist(result.X, "chebyshev"), 2e-6, rtol=1e-3, atol=0)).sum() == 1
    assert bowl(result.x)[0] < 0.2  # One deviation of the noise.
    assert result.fun > result.y.min()


def test_a_rough_function_is_not_taken_for_a_noisy_one():
    def rough(x):
        return bowl(x)[0] + 0.2 * np.sin(60 * x).sum()

    result = minimize(rough, SQUARE, budget=24, batch_size=4, seed=0, progress=False)
    assert (result.noisy, result.fun) == (False, result.y.min())
    assert 0 < pdist(result.X).min() < 1e-5


@pytest.mark.parametrize("deviation", [0.0, 0.2])
@pytest.mark.parametrize("repeats", [0, 1])
def test_told_results_alone_decide_the_answer(deviation, repeats):
    X, optimizer = np.random.default_rng(1).uniform(-1, 1, (40, 2)), Optimizer(SQUARE, seed=0)
    X = np.vstack([X[:4], X[:1]]) if repeats else X
    optimizer.tell(X, list(map(noisy_bowl(deviation), X)))
    assert optimizer.result().noisy == (deviation > 0)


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
