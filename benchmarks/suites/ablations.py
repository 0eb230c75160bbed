"""What each of a run's heuristics gains, on problems where it could matter."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import ortho_group, sem

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.gaps import OURS_WITH_GRADIENTS, gaps
from benchmarks.problems.applied.basins import BASINS
from benchmarks.problems.osborne import PROBLEMS
from benchmarks.problems.rival_fits import CURVES, rival_fit
from benchmarks.problems.tuning import tuning_task
from benchmarks.suites.applied import one_basin
from benchmarks.tables import Report, Tables
from botorch_deriv import least_squares, minimize
from botorch_deriv.tuning.data import exploding
from botorch_deriv.tuning.proposers.criteria import improvement
from botorch_deriv.tuning.proposers.criteria.tries import Tries
from botorch_deriv.tuning.proposers.descents.curvature import Curvature
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.schedule.bids import Bids
from botorch_deriv.tuning.settings import OUTLIERS
from botorch_deriv.tuning.surrogate import fit, regression

_NOTHING = "Nothing"


def standard_functions(settings: Settings, seed: int) -> list[float]:
    """The gap, averaged over each run of `osborne` with gradients."""
    names = settings.pick(PROBLEMS, ["Br"])
    return [gaps(settings, PROBLEMS, n, OURS_WITH_GRADIENTS, seed)["gaps"].mean() for n in names]


def single_basins(settings: Settings, seed: int) -> list[float]:
    """The evaluations that solve each basin, over L-BFGS-B's."""
    sizes, names = settings.pick((8, 40), (3,)), settings.pick(BASINS, BASINS[:1])
    rows = [one_basin(settings, seed, d, name) for d in sizes for name in names]
    return [row["ours"] / row["peer"] for row in rows]


def _hidden_well(jac: bool) -> Callable[[Settings, int], list[float]]:
    """The depth that is reached in a narrow well, in the side of a bowl where the run starts."""

    def depth(settings: Settings, seed: int) -> float:
        bottom, well = np.random.default_rng(seed).uniform(0.15, 0.85, (2, 2))

        def fun(x: np.ndarray) -> Any:
            dip = np.exp(-(x - well) @ (x - well) / 0.003)
            value = (x - bottom) @ (x - bottom) - dip
            return (value, 2 * (x - bottom) + dip * (x - well) / 0.0015) if jac else value

        more = {"jac": jac, "x0": bottom + 0.02}
        return -_run(settings, seed, fun, [(0, 1)] * 2, 30 if jac else 45, **more).fun

    return lambda settings, seed: [depth(settings, each) for each in _several(settings, seed, 4)]


def many_wells(settings: Settings, seed: int) -> list[float]:
    """The lowest value of a sum of tilted double wells, as a share of the least possible."""

    def depth(seed: int, d: int) -> float:
        random = np.random.default_rng(seed)
        Q, tilt = ortho_group.rvs(d, random_state=random), random.uniform(0.1, 0.5, d)

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            z = Q @ x
            return ((z**2 - 1) ** 2 + tilt * z).sum(), (4 * z * (z**2 - 1) + tilt) @ Q

        return -_run(settings, seed, fun, [(-2.5, 2.5)] * d, 160, jac=True).fun / tilt.sum()

    return [depth(seed, d) for d in settings.pick((10, 16, 24), (3,))]


def rival_fits(settings: Settings, seed: int) -> list[float]:
    """The evaluations, with Jacobians and up to 40, that find the true basin of each curve."""
    more = {"budget": settings.pick(40, 6), "seed": seed, "device": settings.device}
    return [
        least_squares(fun, [(0, 1)] * d, jac=jac, target=3 * cost, progress=False, **more).nfev
        for fun, jac, d, cost in (rival_fit(name, seed) for name in settings.pick(CURVES, ["Wave"]))
    ]


def network(settings: Settings, seed: int) -> list[float]:
    """The loss that `tuning`'s network reaches. Its training is chaotic at the best rates."""
    task = tuning_task(settings.pick("Network", "Airline"))
    return [_run(settings, seed, task.loss, task.bounds, task.budget, jac=True).fun]


_TRACKS = {
    "Network": network,
    "Standard functions": standard_functions,
    "Single basins": single_basins,
    "Hidden well, values": _hidden_well(jac=False),
    "Hidden well, gradients": _hidden_well(jac=True),
    "Many wells": many_wells,
    "Rival fits": rival_fits,
}
_BASINS, _STANDARD = "Single basins", "Standard functions"
# For each heuristic: its track, and the object, attribute and stand-in that switch it off.
_HEURISTICS: dict[str, tuple[str, Any, str, Any]] = {
    "The model of a trend": (_STANDARD, regression, "_TREND", regression._SMOOTH),
    "The logarithm for wells": (_STANDARD, regression, "_WELLS", regression._ROUGH_LOG),
    "More tries among basins": (_STANDARD, Bids, "_may_have_other_basins", False),
    "Few tries in a bowl": (_BASINS, Bids, "_may_have_other_basins", True),
    "Remembered curvature": (_BASINS, Curvature, "_with", lambda self, *_: self),
    "A lower incumbent at a minimum": (
        "Hidden well, values",
        improvement,
        "_has_converged",
        lambda _: False,
    ),
    "No tries that promise nothing": (
        "Hidden well, gradients",
        Tries,
        "propose",
        lambda self, turn, n: self.rule.propose(turn, n),
    ),
    "No exploded gradients": ("Network", exploding, "OUTLIERS", replace(OUTLIERS, exploded=np.inf)),
    "A global model of the residuals": ("Rival fits", fit, "fit_residuals", lambda *_: None),
    "Dropping hopeless descents": ("Many wells", Descents, "_drop_hopeless", lambda _: None),
}


def cases(settings: Settings) -> Iterator[Case]:
    for track in _TRACKS:
        names = [name for name, (own, *_) in _HEURISTICS.items() if own == track]
        yield from grid(run, seed=settings.seeds(5), track=[track], without=[_NOTHING, *names])


def run(settings: Settings, seed: int, track: str, without: str) -> Row:
    regression._starts.cache_clear()  # Its fits would outlast the heuristic that made them.
    with nullcontext() if without == _NOTHING else patch.object(*_HEURISTICS[without][1:]):
        return {"scores": _TRACKS[track](settings, seed)}


def report(tables: Tables, folder: Path) -> Report:
    scores, rows = tables["run"].groupby(["track", "without"])["scores"].sum().map(np.array), {}
    for name, (track, *_) in _HEURISTICS.items():
        whole, ablated = scores[track, _NOTHING], scores[track, name]
        error = sem(whole - ablated) if len(whole) > 1 else np.nan
        rows[name] = track, len(whole), whole.mean(), ablated.mean(), error
    columns = ["Track", "Runs", "With", "Without", "Standard error of the difference"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("Heuristic")
    yield "The mean score with and without each heuristic", table


def _several(settings: Settings, seed: int, count: int) -> range:
    return range(count * seed, count * seed + settings.pick(count, 1))


def _run(settings: Settings, seed: int, fun: Any, bounds: Any, budget: int, **more: Any) -> Any:
    more |= {"seed": seed, "device": settings.device, "progress": False}
    return minimize(fun, bounds, budget=settings.pick(budget, 8), **more)
