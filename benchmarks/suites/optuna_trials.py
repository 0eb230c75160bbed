"""The processor time of a trial of `OptunaSampler`, against one of Optuna's `GPSampler`."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import optuna

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.tables import Report, Tables
from botorch_deriv import OptunaSampler

_OURS, _PEER = "OptunaSampler", "GPSampler"
_D = 6
_LEVELS = {"a": 0.3, "b": 0.0, "c": 0.1}
optuna.logging.set_verbosity(optuna.logging.ERROR)


def _ripples(trial: optuna.Trial, d: int = _D, has_gradient: bool = False) -> float:
    x = np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(d)])
    if has_gradient:
        trial.set_user_attr("gradient", (2 * (x - 0.4) + 0.9 * np.cos(9 * x)).tolist())
    return float(((x - 0.4) ** 2 + 0.1 * np.sin(9 * x)).sum())


def _mixed(trial: optuna.Trial) -> float:
    kinds = [trial.suggest_categorical(name, [*_LEVELS]) for name in ("first", "second")]
    count, rate = trial.suggest_int("count", 1, 8), trial.suggest_float("rate", 1e-4, 1, log=True)
    bowl = (count - 3) ** 2 / 20 + (np.log10(rate) + 2 + count / 8) ** 2 / 4
    return _ripples(trial, 2) + bowl + sum(_LEVELS[kind] for kind in kinds)


_OBJECTIVES = {
    "values": _ripples,
    "gradients": partial(_ripples, has_gradient=True),
    "mixed": _mixed,
}


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(trials, seed=settings.seeds(3), study=_OBJECTIVES)


def trials(settings: Settings, seed: int, study: str) -> list[Row]:
    """Each sampler runs its own study. They take turns, so that a drifting clock favours neither.

    A step's cost varies, so each figure is the mean of the trials on either side of a count.
    """
    counts, reach = settings.pick(((30, 100), 10), ((11,), 1))
    samplers = {
        _OURS: OptunaSampler(seed=seed, device=settings.device),
        _PEER: optuna.samplers.GPSampler(seed=seed),
    }
    studies = {name: optuna.create_study(sampler=each) for name, each in samplers.items()}
    seconds: dict[str, list[float]] = {name: [] for name in studies}
    for _ in range(counts[-1] + reach):
        for name, each in studies.items():
            start = time.process_time()
            each.optimize(_OBJECTIVES[study], n_trials=1)
            seconds[name].append(time.process_time() - start)
    return [
        {"trials": count}
        | {k: np.mean(v[count - reach : count + reach]) for k, v in seconds.items()}
        for count in counts
    ]


def report(tables: Tables, folder: Path) -> Report:
    means = 1000 * tables["trials"].groupby(["study", "trials"], sort=False)[[_OURS, _PEER]].mean()
    yield (
        f"Milliseconds a trial, with {_D} parameters",
        means.assign(Ratio=means[_OURS] / means[_PEER]),
    )
