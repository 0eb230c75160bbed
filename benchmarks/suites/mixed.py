"""Tuning tasks with categories and conditions, against Optuna's TPE and GP samplers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import optuna

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.peers import optuna_study
from benchmarks.problems.mixed import TASKS, Point
from benchmarks.tables import Report, Tables
from botorch_deriv import OptunaSampler, minimize

_OURS, _SAMPLER = "minimize", "OptunaSampler"
_PEERS = {"Optuna TPE": optuna.samplers.TPESampler, "Optuna GP": optuna.samplers.GPSampler}
_BUDGET = 40


def cases(settings: Settings) -> Iterator[Case]:
    seeds, conditional = settings.seeds(10), [k for k, task in TASKS.items() if task.is_conditional]
    yield from grid(run, seed=seeds, task=TASKS, method=(_OURS, *_PEERS))
    yield from grid(run, seed=seeds, task=conditional, method=[_SAMPLER])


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
        make = _PEERS.get(method) or partial(OptunaSampler, device=settings.device)
        optuna_study(make(seed=seed), lambda x: recorded(x)[0], bounds, budget)
    return {"halfway": min(values[: budget // 2]), "loss": min(values)}


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["run"].rename(columns={"task": "Task"})
    for column, when in ("loss", "at the end"), ("halfway", "at half of the budget"):
        losses = rows.pivot(index=["Task", "seed"], columns="method", values=column)
        table = losses[[_OURS, _SAMPLER, *_PEERS]].groupby("Task").median()
        table = table.map("{:.4f}".format, na_action="ignore")
        for peer in _PEERS:
            table[f"Seeds ahead of {peer}"] = (losses[_OURS] < losses[peer]).groupby("Task").sum()
        yield f"The median of the lowest loss, {when}", table
