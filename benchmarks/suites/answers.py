"""Whether the answers of short default runs on awkward objectives are true."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.problems.awkward import EXACT, NOISY, awkward
from benchmarks.problems.good_starts import FAMILIES, good_start
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize

_SOLVED = 1e-6  # Smaller regrets count as this, so that two solved runs tie.
_COMPARED = ("penalty", "blow-up", "spikes", "random failures", "failing region")


def cases(settings: Settings) -> Iterator[Case]:
    seeds = settings.seeds(20)
    yield from grid(exact, seed=seeds, kind=settings.pick(EXACT, ("clean", "table", "penalty")))
    yield from grid(noisy, seed=seeds, kind=settings.pick(NOISY, ("clean", "spikes")))
    yield from grid(started, seed=settings.seeds(50), has_gradient=[True, False])


def exact(settings: Settings, seed: int, kind: str) -> Row:
    return _run(settings, seed, kind, is_noisy=False)


def noisy(settings: Settings, seed: int, kind: str) -> Row:
    return _run(settings, seed, kind, is_noisy=True)


def started(settings: Settings, seed: int, has_gradient: bool) -> Row:
    """From a good start, with noise that grows with the value. A third are not told of noise."""
    family = FAMILIES[seed % len(FAMILIES)]
    problem, random = good_start(family, seed), np.random.default_rng([seed, 2])
    result, row = _checked(
        lambda x: problem.observe(x, random)[slice(None) if has_gradient else 0],
        problem.bounds,
        budget=settings.pick(25, 10),
        jac=has_gradient,
        x0=problem.x0,
        noisy=True if seed % 3 else None,
        batch_size=1 if seed % 5 else 4,
        seed=seed,
        device=settings.device,
    )
    start = problem.truth(problem.x0)
    return row | {"kind": family, "loss": (problem.truth(result.x) / start - 1) / problem.share}


def _checked(*arguments: Any, **keywords: Any) -> tuple[OptimizeResult, Row]:
    """`minimize`, and what can be said of its result without the truth."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = minimize(*arguments, **keywords, progress=False)
    best = np.nanargmin(result.y)
    return result, {
        "is_best": bool(result.fun == result.y[best] and (result.x == result.X[best]).all()),
        "is_accused": any("contradict" in str(warning.message) for warning in caught),
        "is_noisy": result.noisy,
        "fun": result.fun,
        "fun_std": result.fun_std,
        "failed": np.isnan(result.y).mean(),
        "repeats": result.nfev - len(np.unique(result.X, axis=0)),
    }


def _run(settings: Settings, seed: int, kind: str, is_noisy: bool) -> Row:
    """The run is not told whether there is noise."""
    problem, random = awkward(kind, is_noisy, seed), np.random.default_rng([seed, 2])

    def fun(x: np.ndarray) -> float | tuple[float, np.ndarray]:
        value, gradient = problem.observe(x, random)
        return (value, gradient) if problem.has_gradient else value

    result, row = _checked(
        fun,
        problem.bounds,
        budget=settings.pick(16 + 4 * len(problem.bounds), 12),
        jac=problem.has_gradient,
        batch_size=problem.batch_size,
        seed=seed,
        device=settings.device,
    )
    u = problem.in_cube(result.x)
    return row | {"truth": problem.truth(u).item(), "noise": problem.noise(u)}


def report(tables: Tables, folder: Path) -> Report:
    exact, noisy = _with_ratios(tables["exact"]), _with_ratios(tables["noisy"])
    counts = {
        "Runs": exact["seed"].notna(),
        "Not the best evaluation": ~exact["is_best"] | exact["is_noisy"],
        "Gradients accused": exact["is_accused"],
        "Repeated points": exact["repeats"],
    }
    yield "Exact runs", _by_kind(exact, counts, "sum").join(_regrets(exact))
    error = (noisy["fun"] - noisy["truth"]).abs().fillna(np.inf)
    counts = {
        "Runs": noisy["seed"].notna(),
        "Found noisy": noisy["is_noisy"],
        "Gradients accused": noisy["is_accused"],
        "Off by over 4σ": error > 4 * noisy["noise"],
        "Within 2 `fun_std`": error <= 2 * noisy["fun_std"],
    }
    yield "Noisy runs", _by_kind(noisy, counts, "sum").join(_regrets(noisy))
    started = tables["started"]
    counts = {
        "Runs": started["seed"].notna(),
        "Worse than `x0` by over 4σ": started["loss"] > 4,
        "Better by over 4σ": started["loss"] < -4,
    }
    yield "Noisy runs from a good start", _by_kind(started, counts, "sum")


def _with_ratios(rows: pd.DataFrame) -> pd.DataFrame:
    """Each regret over that of the seed's clean problem, where the two have one minimum."""
    regrets = rows["truth"].fillna(np.inf).clip(_SOLVED)
    clean = regrets[rows["kind"] == "clean"].set_axis(rows["seed"][rows["kind"] == "clean"])
    return rows.assign(
        ratio=(regrets / rows["seed"].map(clean)).where(rows["kind"].isin(_COMPARED))
    )


def _regrets(rows: pd.DataFrame) -> pd.DataFrame:
    return _by_kind(rows, {"Regret ratio": rows["ratio"]}, "median")


def _by_kind(rows: pd.DataFrame, columns: dict[str, pd.Series], summary: str) -> pd.DataFrame:
    figures = pd.DataFrame(columns)
    table = figures.groupby(rows["kind"].rename("Kind"), sort=False).agg(summary)
    table.loc["All"] = figures.agg(summary)
    return table
