"""Tuning tasks with categories, against Optuna's TPE and GP samplers at their defaults."""

from collections.abc import Iterator
from pathlib import Path

import optuna

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.peers import optuna_study
from benchmarks.problems.mixed import TASKS, Point
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize

_OURS = "minimize"
_PEERS = {"Optuna TPE": optuna.samplers.TPESampler, "Optuna GP": optuna.samplers.GPSampler}
_BUDGET = 40


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(run, seed=settings.seeds(20), task=TASKS, method=(_OURS, *_PEERS))


def run(settings: Settings, seed: int, task: str, method: str) -> Row:
    (bounds, loss), budget, values = TASKS[task], settings.pick(_BUDGET, 13), []

    def recorded(x: Point) -> tuple[float, dict[str, float]]:
        value, partials = loss(x)
        values.append(value)
        return value, partials

    if method == _OURS:
        shared = {"seed": seed, "device": settings.device, "progress": False}
        minimize(recorded, bounds, budget=budget, jac=True, **shared)
    else:
        optuna_study(_PEERS[method](seed=seed), lambda x: recorded(x)[0], bounds, budget)
    return {"halfway": min(values[: budget // 2]), "loss": min(values)}


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["run"].rename(columns={"task": "Task"})
    for column, when in ("loss", "at the end"), ("halfway", "at half of the budget"):
        losses = rows.pivot(index=["Task", "seed"], columns="method", values=column)
        table = losses[[_OURS, *_PEERS]].groupby("Task").median().map("{:.4f}".format)
        for peer in _PEERS:
            table[f"Seeds ahead of {peer}"] = (losses[_OURS] < losses[peer]).groupby("Task").sum()
        yield f"The median of the lowest loss, {when}", table
