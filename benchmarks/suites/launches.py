"""What whole searches, fits and runs would ask of a GPU, counted on the tests' simulated device.

A launch is an operation that runs a kernel. A sync makes the host wait for the device, and an
upload copies from the host. The counts take in building the criterion, and not fitting its model.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

import pandas as pd
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, unit_box
from benchmarks.peers import RAW_SAMPLES, RESTARTS
from benchmarks.problems.osborne import PROBLEMS
from benchmarks.tables import Report, Tables
from botorch_deriv import (
    DerivGP,
    minimize,
    qLogAnalyticEI,
    qLogAnalyticNoisyEI,
    qLogDerivKG,
    suggest,
)
from tests.second_device.process import with_backend

Call = Callable[[], object]
_COSTS = {"launch": "Launches", "sync": "Syncs", "upload": "Uploads"}
_CPU, _NOISE = Settings(torch.device("cpu")), 0.1


def search(on: Settings, seed: int, criterion: str, q: int, method: str) -> Call:
    """On the models of the suites `suggest` and `knowledge_gradient`."""
    n = on.pick({"qEI": 60, "noisy qEI": 100, "KG": 30}[criterion], 8)
    (X, Y, _), box = hartmann(n, seed, _CPU), unit_box(6, on)
    if criterion == "noisy qEI":
        model = SingleTaskGP(X, Y + _NOISE * torch.randn_like(Y), torch.full_like(Y, _NOISE**2))
    else:
        model = SingleTaskGP(X, Y)
    model = fitted(model).train().to(on.device)
    argument, ours, stock = {
        "qEI": (Y.max(), qLogAnalyticEI, qLogExpectedImprovement),
        "noisy qEI": (X, qLogAnalyticNoisyEI, qLogNoisyExpectedImprovement),
        "KG": (box, qLogDerivKG, None),
    }[criterion]
    build = partial(stock if method == "BoTorch" else ours, model, argument.to(on.device))
    if method == "suggest":
        return lambda: suggest(build(), box, q, **on.pick({}, {"options": {"maxiter": 1}}))
    effort = on.pick((RESTARTS, RAW_SAMPLES), (1, 2, {"maxiter": 1}))
    return lambda: optimize_acqf(build(), box, q, *effort, sequential=method == "BoTorch")


def fit(on: Settings, seed: int, jac: bool) -> Call:
    X, Y, dY = hartmann(on.pick(100, 4), seed, on)
    return lambda: fitted(DerivGP(X, Y, train_dY=dY if jac else None))


def run(on: Settings, seed: int, jac: bool) -> Call:
    problem = PROBLEMS["H6"]
    settings = {"budget": on.pick(20, 3), "seed": seed, "device": on.device, "progress": False}
    fun = problem.with_gradient if jac else problem
    return partial(minimize, fun, problem.bounds, jac=jac, **settings)


def cases(settings: Settings) -> Iterator[Case]:
    seeds = settings.seeds(2)
    for criterion, sizes, methods in (
        ("qEI", [4, 8], ["suggest", "BoTorch"]),
        ("noisy qEI", [4], ["suggest", "BoTorch"]),
        ("qEI", [4], ["optimize_acqf"]),
        ("KG", [1, 4], ["suggest", "optimize_acqf"]),
    ):
        sizes = settings.pick(sizes, [1])
        yield from grid(searches, criterion=[criterion], q=sizes, method=methods, seed=seeds)
    yield from grid(fits, jac=[True, False], seed=seeds)
    yield from grid(runs, jac=[True, False], seed=seeds)


def searches(settings: Settings, **labels: object) -> Row:
    return with_backend(_count, search, settings.quick, labels)


def fits(settings: Settings, **labels: object) -> Row:
    return with_backend(_count, fit, settings.quick, labels)


def runs(settings: Settings, **labels: object) -> Row:
    return with_backend(_count, run, settings.quick, labels)


def _count(backend: ModuleType, prepare: Callable[..., Call], quick: bool, labels: Row) -> Row:
    torch.manual_seed(labels["seed"])
    call = prepare(Settings(backend.DEVICE, quick=quick), **labels)
    with backend.counting() as costs:
        call()
    return {column: costs[kind] for kind, column in _COSTS.items()}


def report(tables: Tables, folder: Path) -> Report:
    def means(name: str, *by: str) -> pd.DataFrame:
        return tables[name].groupby([*by], sort=False)[[*_COSTS.values()]].mean().round().map(int)

    table = means("searches", "criterion", "q", "method")
    yield "Whole searches, where BoTorch's is sequential", table
    launches = table["Launches"].unstack()
    ratios = (launches["BoTorch"] / launches["suggest"]).dropna()
    yield "BoTorch's launches over those of suggest", ratios.to_frame("Ratio")
    yield "A fit to 100 points", means("fits", "jac")
    yield "minimize, for 20 evaluations", means("runs", "jac")
