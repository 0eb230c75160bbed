"""Other ways to minimise a function. Each calls it exactly `budget` times."""

from collections.abc import Callable
from contextlib import suppress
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
from botorch_deriv import Integer, Real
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
    bounds: dict[str, Real | Integer],
    budget: int,
    first: dict[str, float] | None = None,
) -> None:
    def objective(trial: optuna.Trial) -> float:
        ask = {Real: trial.suggest_float, Integer: trial.suggest_int}
        return fun({key: ask[type(p)](key, p.low, p.high, log=p.log) for key, p in bounds.items()})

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
