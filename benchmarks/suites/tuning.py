"""The four tuning tasks: `minimize` with hypergradients, against Optuna and random search."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from optuna.samplers import GPSampler, RandomSampler, TPESampler

from benchmarks import peers
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import timed
from benchmarks.problems.tuning import BUDGETS, tuning_task
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize

OURS, PEERS = (
    "minimize",
    {"Optuna TPE": TPESampler, "Optuna GP": GPSampler, "Random": RandomSampler},
)


def cases(settings: Settings) -> Iterator[Case]:
    tasks = settings.pick(BUDGETS, ["Airline", "Flights"])
    return grid(run, seed=settings.seeds(10), task=tasks, method=[OURS, *PEERS])


def run(settings: Settings, seed: int, task: str, method: str) -> Row:
    """Only our evaluations pay for a gradient."""
    (bounds, with_gradient, alone, budget), losses, times = tuning_task(task), [], []
    budget = settings.pick(budget, 4)

    def recorded(x: dict[str, Any]) -> Any:
        result, seconds = timed(with_gradient if method == OURS else alone, x)
        losses.append(float(result[0] if method == OURS else result))
        times.append(seconds)
        return result if method == OURS else losses[-1]

    if method == OURS:
        options = {"seed": seed, "device": settings.device, "progress": False}
        search = partial(minimize, recorded, bounds, budget=budget, jac=True, **options)
    else:
        search = partial(peers.optuna_study, PEERS[method](seed=seed), recorded, bounds, budget)
    seconds = timed(search)[1]
    return {"best": np.fmin.accumulate(losses), "seconds": seconds, "evaluating": sum(times)}


def report(tables: Tables, folder: Path) -> Report:
    rows, summary = tables["run"], []
    figure, axes = plt.subplots(1, len(BUDGETS), figsize=(14, 3.5), layout="constrained")
    for panel, (task, part) in zip(axes, rows.groupby("task", sort=False), strict=False):
        curves = {
            m: np.median([*runs["best"]], 0) for m, runs in part.groupby("method", sort=False)
        }
        finals = {method: f"{curve[-1]:.4f}" for method, curve in curves.items()}
        level, budget = min(curves[peer][-1] for peer in PEERS), len(curves[OURS])
        needed = 1 + (curves[OURS] > level).sum()
        matched = {"Evaluations to match the best peer": needed if needed <= budget else "Never"}
        summary.append({"Task": task, "Evaluations": budget} | finals | matched)
        for method, curve in curves.items():
            panel.plot(np.arange(3, 1 + budget), curve[2:], label=method)
        panel.set(title=task, xlabel="Evaluations", ylabel="Median best loss")
    axes[0].legend()
    figure.savefig(folder / "tuning.png", dpi=80)
    plt.close(figure)
    yield f"Median final loss of {rows['seed'].nunique()} runs", pd.DataFrame(summary)
    times = rows.groupby(["task", "method"], sort=False)[["seconds", "evaluating"]].median()
    yield "Median seconds a run", times["seconds"].unstack(sort=False)
    yield "Median seconds in the objective", times["evaluating"].unstack(sort=False)
