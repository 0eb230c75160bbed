"""`least_squares` against SciPy's: on CUTEst's residuals, on NIST's regressions, and at scale.

Of NIST's 27 regressions it has 20. CUTEst has the others in no such form, or with other values. The
residuals of Lanczos1 are only rounding, so no method gets its standard errors.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.optimize

from benchmarks import profiles
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import timed
from benchmarks.peers import restarts
from benchmarks.problems.cutest import RESIDUALS, Cutest, source_of
from benchmarks.profiles import LOCAL, OURS
from benchmarks.tables import Report, Tables
from botorch_deriv import least_squares

Fit = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
PEER, WITH, WITHOUT = "SciPy", "Jacobians", "No Jacobians"
_NIST = json.loads((Path(__file__).parents[1] / "problems" / "nist.json").read_text())["problems"]
_FAILED = 1e50  # What the peer is told of a residual that is not finite.
_MOST_DIGITS = 11  # NIST certifies no more.


def cases(settings: Settings) -> Iterator[Case]:
    problems, tracks = settings.pick(RESIDUALS, ["RSNBRNE"]), (WITH, WITHOUT)
    methods = OURS, LOCAL, PEER
    yield from grid(race, seed=settings.seeds(1), track=tracks, problem=problems, method=methods)
    names = settings.pick(_NIST, ["MISRA1A"])
    yield from grid(certified, track=tracks, problem=names, start=(0, 1), method=(OURS, PEER))
    yield from grid(step, residuals=settings.pick((10_000, 100_000), (200,)), track=tracks)


def race(settings: Settings, seed: int, track: str, problem: str, method: str) -> Row:
    """The lowest cost after each evaluation. One gives the Jacobian too, if the track has them."""
    task, has_jacobian, costs, spent = Cutest(problem, seed), track == WITH, [], []
    budget = settings.pick(60 if has_jacobian else 20 * (task.d + 1), 6)

    def fit(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(costs) == budget:
            raise TimeoutError
        (values, jacobian), seconds = timed(task.residuals, u.clip(0, 1))
        with np.errstate(all="ignore"):
            costs.append(values @ values / 2)
        spent.append(seconds)
        return values, jacobian

    seconds = np.nan
    if method == PEER:
        with suppress(TimeoutError):
            for start in restarts(task.start, seed):
                with suppress(ValueError):  # It refuses a start that is not finite.
                    _scipy(fit, start, has_jacobian, 1e-12, bounds=(0, 1))
    else:
        more = {"x0": task.start, "budget": budget, "scope": "local" if method == LOCAL else None}
        seconds = timed(_ours, fit, has_jacobian, settings, bounds=task.bounds, seed=seed, **more)[
            1
        ]
    best = np.pad(np.fmin.accumulate(costs), (0, budget - len(costs)), "edge")
    row = {"best": best, "first": costs[0], "step": (seconds - sum(spent)) / len(costs)}
    return row | {"d": task.d, "is_boxed": True}


def certified(settings: Settings, track: str, problem: str, start: int, method: str) -> Row:
    """The fewest correct digits of any parameter, and of any standard error. There is no box."""
    source, (*starts, truth, stds), count = source_of(problem), np.array(_NIST[problem]), [0]

    @np.errstate(all="ignore")
    def fit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count[0] += 1
        if not has_jacobian:
            return (source.cx(x[:, None]) - source.clower).ravel(), np.empty(0)
        values, jacobian = source.cJx(x[:, None])
        return (values - source.clower).ravel(), jacobian.toarray()

    has_jacobian = track == WITH
    budget = settings.pick(100 * len(truth), 8)  # SciPy's own limit, which it counts in iterations.
    if method == OURS:
        found = _ours(fit, has_jacobian, settings, x0=starts[start], budget=budget, seed=0)
        x, errors = found.x, found.x_std
    else:
        found = _scipy(fit, starts[start], has_jacobian, 1e-15, max_nfev=100 * len(truth))
        _, sizes, axes = np.linalg.svd(found.jac, full_matrices=False)
        variance = 2 * found.cost / (len(found.fun) - len(truth))
        x, errors = found.x, np.linalg.norm(axes.T / sizes, axis=-1) * variance**0.5
    misses = (
        np.nan_to_num(np.abs(a / b - 1), nan=1).max() for a, b in [(x, truth), (errors, stds)]
    )
    digits = (-np.log10(np.clip(miss, 10.0**-_MOST_DIGITS, 1)) for miss in misses)
    return dict(zip(("parameters", "errors"), digits, strict=True)) | {"evaluations": count[0]}


def step(settings: Settings, residuals: int, track: str) -> Row:
    """A local fit of ten peaks' heights and places, and what its journal takes."""
    t, places = np.linspace(0, 1, residuals), np.linspace(0.05, 0.95, 10)
    random, spent = np.random.default_rng(0), []

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lags = (t[:, None] - x[10:]) / 0.03
        peaks = np.exp(-(lags**2) / 2)
        return peaks @ x[:10], np.hstack([peaks, peaks * lags * x[:10] / 0.03])

    truth = np.append(random.uniform(1, 2, 10), places + random.uniform(-0.02, 0.02, 10))
    data = model(truth)[0] + 0.1 * random.normal(size=residuals)

    def fit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, jacobian), seconds = timed(model, x)
        spent.append(seconds)
        return values - data, jacobian

    more = {"x0": np.append(np.ones(10), places), "max_step": np.repeat([1, 0.02], 10), "seed": 0}
    with TemporaryDirectory() as folder:
        more |= {"journal": (journal := Path(folder, "fit.jsonl")), "budget": settings.pick(60, 3)}
        found, seconds = timed(_ours, fit, track == WITH, settings, **more)
        row = {"Evaluations": found.nfev, "Seconds a step": (seconds - sum(spent)) / found.nfev}
        return row | {"Journal, MB a line": journal.stat().st_size / 1e6 / found.nfev}


def _ours(
    fit: Fit, has_jacobian: bool, on: Settings, **more: object
) -> scipy.optimize.OptimizeResult:
    fun = fit if has_jacobian else lambda x: fit(x)[0]
    return least_squares(fun, jac=has_jacobian, device=on.device, progress=False, **more)


def _scipy(
    fit: Fit, start: np.ndarray, has_jacobian: bool, tolerance: float, **more: object
) -> scipy.optimize.OptimizeResult:
    """Its default method. A Jacobian at a point that it has evaluated costs it nothing."""

    @lru_cache(maxsize=1)
    def both(point: bytes) -> list[np.ndarray]:
        parts = fit(np.frombuffer(point))
        return [np.nan_to_num(part, nan=_FAILED).clip(-_FAILED, _FAILED) for part in parts]

    jac = (lambda x: both(x.tobytes())[1]) if has_jacobian else "2-point"
    more |= {"ftol": tolerance, "xtol": 1e-15, "gtol": None}
    return scipy.optimize.least_squares(lambda x: both(x.tobytes())[0], start, jac, **more)


def report(tables: Tables, folder: Path) -> Report:
    yield from profiles.report(tables["race"], folder / "fits.png")
    rows = tables["certified"]
    rows = rows.assign(Certified=(rows["parameters"] >= 6) & (rows["errors"] >= 3), Runs=1)
    summaries = {"Runs": "sum", "Certified": "sum", "evaluations": "median"}
    yield "NIST's regressions", rows.groupby(["track", "method"], sort=False).agg(summaries)
    yield "A step with 20 inputs", tables["step"].set_index(["residuals", "track"])
