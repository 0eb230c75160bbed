"""The cost of a default run's step when it is long, and of a likelihood with many inputs."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import optuna
import torch

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.footprint import footprint
from benchmarks.harness import timed
from benchmarks.tables import Report, Tables
from botorch_deriv import DerivGP, Optimizer

_D, _POINTS = 4, 30
_SPACE = {str(i): optuna.distributions.FloatDistribution(0, 1) for i in range(_D)}


def cases(settings: Settings) -> Iterator[Case]:
    counts = settings.pick((200, 2000), (12, 24))
    yield from grid(step, seed=settings.seeds(3), count=counts, data=("values", "gradients"))
    yield from grid(likelihood, d=settings.pick((30, 300, 1000), (3, 50)))


def _ripples(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ((X - 0.4) ** 2 + 0.1 * np.sin(9 * X)).sum(-1), 2 * (X - 0.4) + 0.9 * np.cos(9 * X)


def step(settings: Settings, seed: int, count: int, data: str) -> Row:
    """The mean of some steps after random points, the first of them with nothing fitted."""
    X, steps = np.random.default_rng(seed).random((count, _D)), settings.pick(20, 2)
    kept = 1 if data == "values" else 2

    def ours(X: np.ndarray, steps: int, n: int = 1) -> None:
        optimizer = Optimizer([(0, 1)] * _D, seed=seed, device=settings.device)
        for _ in range(steps):
            optimizer.tell(X, *_ripples(X)[:kept])
            X = optimizer.ask(n)

    study = optuna.create_study(
        sampler=optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    )
    for x in X:
        point = dict(zip(_SPACE, x, strict=True))
        study.add_trial(
            optuna.create_trial(value=_ripples(x)[0], params=point, distributions=_SPACE)
        )

    def peer() -> None:
        for _ in range(steps):
            trial = study.ask(_SPACE)
            study.tell(trial, _ripples(np.array([trial.params[name] for name in _SPACE]))[0])

    row = {"ours": timed(ours, X, steps)[1] / steps}
    row["optuna"] = timed(peer)[1] / steps if count < 1000 else np.nan
    # A single point may need no global model, but one of a pair always does.
    in_pairs = partial(ours, X[::-1], steps=2, n=2)
    tracemalloc.start()  # It sees NumPy's arrays, and not the tensors.
    in_pairs()
    arrays = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    row["megabytes"] = arrays + footprint(in_pairs, settings.device)["megabytes"]
    return row


def likelihood(settings: Settings, d: int) -> Row:
    """With its gradient, under the default kernel and noise."""
    X = torch.rand(settings.pick(_POINTS, 5), d, **settings.tensor)
    model = DerivGP(X, (3 * X).sin().sum(-1, keepdim=True), train_dY=3 * (3 * X).cos())
    times = [timed(lambda: model.compute_custom_loss().backward())[1] for _ in range(8)]
    return {"time": np.median(times[1:])}


def report(tables: Tables, folder: Path) -> Report:
    columns = {"ours": "Seconds a step", "optuna": "Optuna GP", "megabytes": "Megabytes"}
    means = tables["step"].groupby(["data", "count"], sort=False)[[*columns]].mean()
    yield f"A step at d = {_D}", means.rename(columns=columns)
    times = tables["likelihood"].set_index("d")["time"]
    yield "A likelihood", times.to_frame("Seconds").assign(Ratio=times / times.iloc[0])
