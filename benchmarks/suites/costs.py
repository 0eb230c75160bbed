"""`jac_cost` against always and never taking the gradient, at equal cost.

The problems are those of `tuning` and `applied`, and a run may spend twice their budgets, counted
in values. One run that always takes the gradient, and one that never does, serve for every cost.
"""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.problems.applied import TASKS
from benchmarks.problems.tuning import BUDGETS, Task, tuning_task
from benchmarks.suites.applied import ahead
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize

COSTS, _PEERS = (1, 5, 25), ("always", "never")


def cases(settings: Settings) -> Iterator[Case]:
    problems = settings.pick(dict.fromkeys([*BUDGETS, *TASKS]), ["Two decays"])
    policies = [*_PEERS, *map(str, COSTS)]
    return grid(run, seed=settings.seeds(4), problem=problems, policy=policies)


def run(settings: Settings, seed: int, problem: str, policy: str) -> Row:
    task, values, bought = _task(problem), [], []
    budget = settings.pick(2 * task.budget, 8)

    def fun(x: Any) -> float:
        values.append(float(task.value(x)))
        bought.append(False)
        return values[-1]

    def jac(x: Any) -> Any:
        bought[-1] = True
        return task.loss(x)[1]

    options: dict[str, Any] = {"budget": budget, "jac": policy != "never" and jac}
    if policy == "always":
        options["budget"] //= 1 + min(COSTS)
    elif policy != "never":
        options["jac_cost"] = int(policy)
    minimize(fun, task.bounds, seed=seed, device=settings.device, progress=False, **options)
    return {"values": values, "bought": bought, "budget": budget}


def _task(problem: str) -> Task:
    if problem in BUDGETS:
        return tuning_task(problem)
    task = TASKS[problem]
    once = lru_cache(1)(lambda *u: task(np.array(u)))
    return Task([(0, 1)] * task.d, lambda u: once(*u), lambda u: once(*u)[0], task.budget)


def _best_by_cost(rows: pd.DataFrame, cost: int) -> np.ndarray:
    """For each run, the best value at each whole cost. A value comes before its gradient."""
    curves = []
    for run in rows.itertuples():
        paid = cost * np.array(run.bought)
        counts = np.searchsorted(np.cumsum(1 + paid) - paid, 1 + np.arange(run.budget), "right")
        curves.append(np.fmin.accumulate(np.array(run.values, float))[counts - 1])
    return np.array(curves)


def report(tables: Tables, folder: Path) -> Report:
    shares, finals = {}, {}
    for problem, rows in tables["run"].groupby("problem", sort=False):
        shares[problem] = {}
        for cost in COSTS:
            policies = *_PEERS, str(cost)
            *peers, ours = (_best_by_cost(rows[rows["policy"] == p], cost) for p in policies)
            for name, theirs in zip(_PEERS, peers, strict=True):
                shares[problem][f"Cost {cost}, {name}"] = 100 * ahead(ours, theirs)
            if problem in BUDGETS:
                medians = (f"{np.median(each[:, -1]):.4f}" for each in (ours, *peers))
                finals[problem, cost] = dict(zip(("jac_cost", *_PEERS), medians, strict=True))
    table = pd.DataFrame(shares).T.rename_axis("Problem")
    table.loc["All"] = table.mean()
    yield "Ahead of each policy at equal cost, in per cent", table
    if finals:
        yield "Median final loss", pd.DataFrame(finals).T.rename_axis(["Task", "Cost"])
