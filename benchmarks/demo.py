"""Tune a predictor of flight times with `minimize`, beside the usual tools, and draw the run.

The task is `benchmarks.tuning.flights`: five lengths that have hypergradients, and one whole number
that has none. L-BFGS-B gets the same gradients, in the logarithms, and starts again at random
whenever it converges. It can only draw the whole number anew at each start.
"""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from optuna.samplers import RandomSampler, TPESampler
from tqdm import tqdm

from benchmarks.peers import optuna_study
from benchmarks.tuning import flights
from botorch_deriv import minimize, plot_run

Loss = Callable[[dict[str, Any]], Any]
OURS = "botorch_deriv"


def ours(loss: Loss, budget: int, seed: int) -> Any:
    return minimize(loss, flights.BOUNDS, jac=True, budget=budget, seed=seed, progress=False)


def lbfgsb(loss: Loss, budget: int, seed: int) -> None:
    random, calls, window = (
        np.random.default_rng(seed),
        iter(range(budget)),
        flights.BOUNDS["window"],
    )
    logs = np.log([(each.low, each.high) for each in flights.LENGTHS.values()])

    def in_logs(z: np.ndarray, whole: int) -> tuple[float, np.ndarray]:
        if next(calls, None) is None:
            raise TimeoutError
        value, partials = loss(dict(zip(flights.LENGTHS, np.exp(z), strict=True), window=whole))
        return float(value), np.array([*partials.values()]) * np.exp(z)

    with suppress(TimeoutError):
        while True:
            start, whole = random.uniform(*logs.T), random.integers(window.low, window.high + 1)
            scipy.optimize.minimize(
                in_logs, start, whole, jac=True, bounds=logs, options={"ftol": 1e-5}
            )


def _by_optuna(sampler: Any) -> Callable[[Loss, int, int], None]:
    return lambda loss, budget, seed: optuna_study(sampler(seed=seed), loss, flights.BOUNDS, budget)


# Each method, and whether it takes gradients.
METHODS = {
    OURS: (ours, True),
    "L-BFGS-B, restarted": (lbfgsb, True),
    "Optuna's TPE": (_by_optuna(TPESampler), False),
    "Random search": (_by_optuna(RandomSampler), False),
}


def run(method: str, budget: int, seed: int, bar: tqdm) -> tuple[float, Any]:
    """The lowest error that a method sees, and whatever it returns."""
    (search, takes_gradients), errors = METHODS[method], []

    def recorded(x: dict[str, Any]) -> Any:
        returned = flights.loss(x) if takes_gradients else float(flights.value(x))
        errors.append(float(returned[0]) if takes_gradients else returned)
        bar.update()
        return returned

    result = search(recorded, budget, seed)
    return min(errors), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=30, help="evaluations in each run")
    parser.add_argument("--runs", type=int, default=3, help="how many seeds")
    parser.add_argument("--picture", type=Path, default="demo.png", help="of our median run")
    arguments = parser.parse_args()
    budget, seeds = arguments.budget, range(arguments.runs)
    with tqdm(total=len(METHODS) * len(seeds) * budget, unit="evaluation") as bar:
        runs = {method: [run(method, budget, seed, bar) for seed in seeds] for method in METHODS}
    print(f"\nError in minutes after {budget} evaluations, over {len(seeds)} seeds")
    print(f"{'(lower is better)':20}    best  median   worst  seeds that we win")
    errors = {method: np.array([error for error, _ in found]) for method, found in runs.items()}
    for method, own in errors.items():
        wins = f"{(errors[OURS] < own).sum():18}" if method != OURS else ""
        print(f"{method:20}", *(f"{f(own):7.2f}" for f in (min, np.median, max)), wins)
    _, typical = sorted(runs[OURS], key=lambda each: each[0])[len(seeds) // 2]
    plot_run(typical).savefig(arguments.picture, dpi=100)
    print(f"\nOur median run is drawn in {arguments.picture}.")


if __name__ == "__main__":
    main()
