"""Default runs with gradients on applied problems, against SciPy's local methods.

Like us, a peer also evaluates a point near the middle, and it descends from the lower. Its descent
ends when two iterations gain under a millionth of the value.
"""

from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import timed
from benchmarks.peers import local_search
from benchmarks.problems.applied import TASKS
from benchmarks.problems.applied.basins import BASINS, basin
from benchmarks.problems.applied.task import Loss
from benchmarks.tables import Report, Tables
from benchmarks.tuning.airline import has_season
from botorch_deriv import minimize

OURS, PEERS = "minimize", ("L-BFGS-B", "SLSQP", "basinhopping")
_TIE, _SOLVED, _MOST_EVALUATIONS = 1e-3, 1e-8, 400
_CHAINS = 8


def cases(settings: Settings) -> Iterator[Case]:
    problems = settings.pick(TASKS, ["Enzyme", "Sensor network"])
    yield from grid(race, seed=settings.seeds(10), problem=problems, method=(OURS, *PEERS))
    sizes, functions = settings.pick((8, 40, 300), (3,)), settings.pick(BASINS, BASINS[:1])
    yield from grid(one_basin, seed=settings.seeds(3), d=sizes, function=functions)
    yield from grid(batches, seed=settings.seeds(20))


def race(settings: Settings, seed: int, problem: str, method: str) -> Row:
    task = TASKS[problem]
    start, budget = np.random.default_rng(seed).random(task.d), settings.pick(task.budget, 8)
    if method == OURS:
        values, seconds = _ours(task, start, budget, seed, settings)
    else:
        values, seconds = local_search(method, task, start, budget, seed, 1e-6, True), np.nan
    return {"best": np.fmin.accumulate(values), "step": seconds / budget}


def one_basin(settings: Settings, seed: int, d: int, function: str) -> Row:
    """The evaluations until the value is a tiny share of the first. L-BFGS-B never restarts."""
    loss, start = basin(function, d, seed), np.random.default_rng(seed).random(d)
    target = _SOLVED * loss(start)[0]
    ours, seconds = _ours(
        loss, start, _MOST_EVALUATIONS, seed, settings, callback=lambda result: result.fun < target
    )
    peer = local_search("L-BFGS-B", loss, start, _MOST_EVALUATIONS, seed, tolerance=0)
    counts = [1 + (np.minimum.accumulate(values) >= target).sum() for values in (ours, peer)]
    return {"ours": counts[0], "peer": counts[1], "step": seconds / len(ours)}


def batches(settings: Settings, seed: int) -> Row:
    """The airline's loss in batches, beside as many chains of L-BFGS-B as a batch has points."""
    task, rounds, seen, row = TASKS["Airline"], settings.pick(12, 2), [], {}
    starts = np.random.default_rng(seed).random((_CHAINS, task.d))

    def recorded(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = task(u)
        seen.append((value, *(task.bounds[:, 0] + u * np.ptp(task.bounds, axis=-1))))
        return value, gradient

    _ours(recorded, starts[0], rounds * _CHAINS, seed, settings, batch_size=_CHAINS)
    for start in starts:
        local_search("L-BFGS-B", recorded, start, rounds, seed)
    for method, part in zip((OURS, "L-BFGS-B"), np.split(np.array(seen), 2), strict=True):
        best = part[part[:, 0].argmin()]
        row |= {method: best[0], f"{method} has a season": has_season(best[1:])}
    return row


def _ours(
    loss: Loss, start: np.ndarray, budget: int, seed: int, settings: Settings, **more: object
) -> tuple[np.ndarray, float]:
    """The values, and the seconds that were not spent on evaluations."""
    spent = []

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        outcome, seconds = timed(loss, u)
        spent.append(seconds)
        return outcome

    more |= {"budget": budget, "x0": start, "seed": seed, "device": settings.device}
    result, seconds = timed(minimize, fun, [(0, 1)] * len(start), jac=True, progress=False, **more)
    return result.y, seconds - sum(spent)


def ahead(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The share of all pairs of runs in which we are lower, at 1/4, 1/2 and all of the budget."""
    stops = [ours.shape[-1] // part - 1 for part in (4, 2, 1)]
    left, right = ours[:, None, stops], theirs[:, stops]
    is_tie = np.abs(left - right) <= _TIE * np.minimum(np.abs(left), np.abs(right))
    return np.where(is_tie, 0.5, left < right).mean()


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["race"]
    groups = rows.groupby(["problem", "method"], sort=False)["best"]
    curves, problems = (
        {key: np.array(each.tolist()) for key, each in groups},
        rows["problem"].unique(),
    )
    shares = {peer: [ahead(curves[p, OURS], curves[p, peer]) for p in problems] for peer in PEERS}
    table = 100 * pd.DataFrame(shares, index=pd.Index(problems, name="Problem"))
    table["Seconds a step"] = rows.groupby("problem")["step"].mean()
    table.loc["All"] = table.mean()
    yield "Ahead of each peer, in per cent", table

    basins = tables["one_basin"].assign(ratio=lambda rows: rows["ours"] / rows["peer"])
    summaries = {"peer": "mean", "ours": "mean", "ratio": ["mean", "max"], "step": "mean"}
    both = pd.concat([basins, basins.assign(d="All")])
    yield "Evaluations in one basin", both.groupby("d", sort=False).agg(summaries)
    losses = tables["batches"][[OURS, "L-BFGS-B"]].agg(["min", "median", "max"])
    losses.loc["Runs with a season"] = [
        tables["batches"][f"{m} has a season"].sum() for m in losses
    ]
    yield f"The airline loss in batches of {_CHAINS}", losses.T.rename_axis("Method")
    _plot(curves, list(problems), folder / "applied.png")


def _plot(curves: dict[tuple[str, str], np.ndarray], problems: list[str], picture: Path) -> None:
    figure, axes = plt.subplots(3, 4, figsize=(12, 7.5), layout="constrained")
    for panel, problem in zip(axes.flat, problems, strict=False):
        lowest = min(curves[problem, method].min() for method in (OURS, *PEERS))
        for method in (OURS, *PEERS):
            excess = curves[problem, method] - lowest + _TIE * abs(lowest)
            low, middle, high = np.quantile(excess, [0.25, 0.5, 0.75], axis=0)
            counts, style = 1 + np.arange(len(middle)), "-" if method == OURS else "--"
            panel.semilogy(counts, middle, style, label=method)
            panel.fill_between(counts, low, high, alpha=0.12)
        panel.set_title(f"{problem}, d = {TASKS[problem].d}")
    axes[0, 0].legend()
    figure.supxlabel("Evaluations")
    figure.supylabel("Excess over the lowest value that any run found, plus 0.1% of it")
    figure.savefig(picture, dpi=80)
    plt.close(figure)
