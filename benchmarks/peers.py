"""Other ways to minimise a function. Each calls it exactly `budget` times."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import optuna
import scipy.optimize
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks.cases import Settings
from benchmarks.harness import fitted, unit_box
from botorch_deriv import Categorical, Integer, Real
from botorch_deriv.numerics.draws import sobol

RESTARTS, RAW_SAMPLES = 10, 256
optuna.logging.set_verbosity(optuna.logging.ERROR)


def first_points(d: int) -> int:
    """How many come before a model: BoTorch's tutorials' 2d + 1, but no more than Optuna's 10."""
    return min(2 * d + 1, 10)


def botorch_log_ei(
    fun: Callable[[np.ndarray], float], bounds: np.ndarray, budget: int, seed: int, on: Settings
) -> None:
    """`SingleTaskGP` and `LogExpectedImprovement` as they come, from the centre."""
    cube, values = unit_box(len(bounds), on), []
    U = torch.cat(
        [cube.mean(0, True), sobol(first_points(len(bounds)) - 1, len(bounds), seed, cube)]
    )
    while len(values) < budget:
        if len(values) == len(U):
            Y = -U.new_tensor(values).unsqueeze(-1)
            criterion = LogExpectedImprovement(fitted(SingleTaskGP(U, Y)), Y.max())
            U = torch.cat([U, optimize_acqf(criterion, cube, 1, RESTARTS, RAW_SAMPLES)[0]])
        values.append(fun(in_box(U[len(values)], bounds)))


def optuna_study(
    sampler: optuna.samplers.BaseSampler,
    fun: Callable[[dict[str, Any]], float],
    bounds: dict[str, Real | Integer | Categorical],
    budget: int,
    first: dict[str, float] | None = None,
) -> None:
    """A parent must come before its children in `bounds`."""

    def suggested(trial: optuna.Trial, key: str, p: Real | Integer | Categorical) -> Any:
        if isinstance(p, Categorical):
            return trial.suggest_categorical(key, p.choices)
        ask = trial.suggest_int if isinstance(p, Integer) else trial.suggest_float
        return ask(key, p.low, p.high, log=p.log, step=p.step)

    def objective(trial: optuna.Trial) -> float:
        x: dict[str, Any] = {}
        for key, p in bounds.items():
            if all(parent in x and x[parent] in each for parent, each in (p.when or {}).items()):
                x[key] = suggested(trial, key, p)
        return fun(x)

    study = optuna.create_study(sampler=sampler)
    if first is not None:
        study.enqueue_trial(first)
    study.optimize(objective, n_trials=budget)


def restarted_lbfgsb(
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]],
    bounds: np.ndarray,
    budget: int,
    seed: int,
    start: np.ndarray,
) -> None:
    """SciPy's, which begins again at a random point whenever it ends."""
    random, calls = np.random.default_rng(seed), iter(range(budget))

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if next(calls, None) is None:
            raise TimeoutError
        return fun(x)

    with suppress(TimeoutError):
        while True:
            scipy.optimize.minimize(counted, start, jac=True, bounds=bounds, options={"ftol": 1e-5})
            start = random.uniform(*bounds.T)


def in_box(U: torch.Tensor, bounds: np.ndarray) -> np.ndarray:
    return bounds[:, 0] + U.cpu().numpy() * (bounds[:, 1] - bounds[:, 0])


def near_middle(random: np.random.Generator, d: int) -> np.ndarray:
    """A point of the cube like the third of a default run, which peers must have too."""
    return 0.25 + random.random(d) / 2


def restarts(start: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """The start, a point near the middle of the cube, and then points all over it."""
    random = np.random.default_rng([seed, 1])
    yield from (start, near_middle(random, len(start)))
    while True:
        yield random.random(len(start))


def local_search(
    method: str,
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    budget: int,
    seed: int,
    tolerance: float = 1e-6,
    is_start_random: bool = False,
) -> np.ndarray:
    """The values that one chain of SciPy's sees on the unit cube.

    "L-BFGS-B" and "SLSQP" begin again at a random point whenever a step gains less than the
    tolerance, relative to the value. "basinhopping" runs the same L-BFGS-B between its hops.

    Args:
        is_start_random: If so, it also evaluates a point near the middle, and descends from the
            lower of the two. Otherwise that point is its first restart.
    """
    random, values, cube = np.random.default_rng([seed, 3]), [], [(0, 1)] * len(start)
    firsts: dict[bytes, tuple[float, np.ndarray]] = {}

    def counted(u: np.ndarray) -> tuple[float, np.ndarray]:
        if (known := firsts.pop(u.tobytes(), None)) is not None:
            return known
        if len(values) == budget:
            raise TimeoutError
        value, gradient = fun(u.clip(0, 1))
        values.append(value)
        return value, gradient

    def descend(_: Any, u: np.ndarray, **__: Any) -> scipy.optimize.OptimizeResult:
        """SciPy's tolerances are absolute for small values, so a callback applies ours."""
        first, path = counted(u := u.clip(0, 1)), []
        # SLSQP's first step is the gradient itself, and a long one makes it give up at once.
        unit = max(np.linalg.norm(first[1]), 1e-300) if method == "SLSQP" else 1.0

        def scaled(v: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = first if np.array_equal(u, v) else counted(v)
            return value / unit, gradient / unit

        def stop_when_level(_: np.ndarray) -> None:
            path.append(min([first[0], *values[begun:]]))
            if len(path) > 2 and path[-3] - path[-1] <= tolerance * abs(path[-1]):
                raise StopIteration

        begun, name = len(values), "SLSQP" if method == "SLSQP" else "L-BFGS-B"
        options = {"ftol": 1e-30, "maxiter": budget} | ({} if name == "SLSQP" else {"gtol": 0})
        settings = {"jac": True, "bounds": cube, "options": options, "callback": stop_when_level}
        found = scipy.optimize.minimize(scaled, u, method=name, **settings)
        return scipy.optimize.OptimizeResult(x=found.x, fun=found.fun * unit, success=True)

    with suppress(TimeoutError):
        points = restarts(start, seed)
        if is_start_random:
            pair = [(u, counted(u)) for u in islice(points, 2)]
            start, firsts[start.tobytes()] = min(pair, key=lambda each: each[1][0])
            points = chain([start], points)
        if method == "basinhopping":
            hops = {"niter": budget, "stepsize": 0.25, "rng": random}
            scipy.optimize.basinhopping(fun, start, minimizer_kwargs={"method": descend}, **hops)
        for start in points:
            descend(fun, start)
    return np.array(values)
