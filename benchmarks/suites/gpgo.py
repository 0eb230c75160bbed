"""Table 1 of Osborne, Garnett and Roberts (2009): mean gaps, from the centres of shifted boxes.

A box is shifted by any amount that keeps every minimum inside. Away from their wells, Hartmann-6
and Shekel's functions vary less than the noise. So a noisy run on them either finds a deep well or
gains almost nothing, and they are also run on the usual boxes, whose centres are on a well's slope.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.problems.osborne import PROBLEMS
from benchmarks.problems.problem import Problem
from benchmarks.tables import GAP, Report, Tables
from botorch_deriv import DerivGP, ExpectedLoss, fit_quadrature, minimize, recommend, suggest

NOISE = 0.2


def observer(
    problem: Problem, noise: float, seed: int, on: Settings
) -> tuple[Callable[..., float], int]:
    """The objective, and its budget."""
    random = np.random.default_rng(seed)
    budget = on.pick((20 if noise else 10) * len(problem.bounds), 5)
    return lambda x: problem(x) + random.normal(0, noise), budget


def ours(problem: Problem, seed: int, on: Settings) -> np.ndarray:
    fun, budget = observer(problem, 0.0, seed, on)
    settings = {"x0": problem.centre, "seed": seed, "device": on.device, "progress": False}
    return minimize(fun, problem.bounds, budget=budget, acquisition="gpgo", **settings).x


def papers(
    problem: Problem,
    seed: int,
    on: Settings,
    noise: float = 0.0,
    is_periodic: bool = False,
    lookahead: int = 1,
    method: str = "latent",
) -> np.ndarray:
    """The paper's own model and grid, in raw units, with one update for each evaluation."""
    fun, budget = observer(problem, noise, seed, on)
    box, confidence = torch.tensor(problem.bounds.T, device=on.device), 1.0 if noise else None
    X = box.mean(0, keepdim=True)
    Y = X.new_tensor([[fun(X[0].cpu())]])
    kernel = ScaleKernel(RBFKernel())
    if is_periodic:
        kernel += ScaleKernel(PeriodicKernel().initialize(lengthscale=4.0))
    settings = {"covar_module": kernel, "outcome_transform": None, "ordinary_kriging": True}
    model = fit_quadrature(DerivGP(X, Y, None if noise else 0 * Y, **settings), box)
    criterion = partial(ExpectedLoss, lookahead=lookahead, confidence=confidence, method=method)
    for step in range(1, budget):
        loss = criterion(model, box, maximize=False)
        x, _ = suggest(loss, box, seed=seed * budget + step, raw_samples=256)
        y = x.new_tensor([[fun(x[0].cpu())]])
        X, Y, model = torch.cat([X, x]), torch.cat([Y, y]), model.condition_on_observations(x, y)
    if noise:
        with suppress(ValueError):  # No point may be known to within ε.
            return recommend(model, box, maximize=False, confidence=confidence)[0].cpu().numpy()
    return X[Y.argmin()].cpu().numpy()


_noisy, _WELLS = partial(papers, noise=NOISE), ("H6", "Sh7")
# Each column's method, its functions and its number of runs.
COLUMNS = {
    "minimize": (ours, PROBLEMS, 4),
    "paper": (papers, PROBLEMS, 10),
    "periodic": (partial(papers, is_periodic=True), ("Shu", "G2", "G5", "A2", "A5", "R"), 3),
    "two-step": (partial(papers, lookahead=2), ("C6", "G-P", "Shu", "A2"), 2),
    "noisy": (_noisy, PROBLEMS, 3),
    "outcome": (partial(_noisy, method="outcome"), _WELLS, 3),
    "unshifted-latent": (_noisy, _WELLS, 3),
    "unshifted-outcome": (partial(_noisy, method="outcome"), _WELLS, 3),
}


def cases(settings: Settings) -> Iterator[Case]:
    for column, (_, names, boxes) in COLUMNS.items():
        functions = settings.pick(names, ["Br"])
        yield from grid(run, column=[column], function=functions, seed=settings.seeds(boxes))


def run(settings: Settings, column: str, function: str, seed: int) -> Row:
    # Seeds differ between functions, or those with one box would share their luck.
    method, _, boxes = COLUMNS[column]
    seed += boxes * list(PROBLEMS).index(function)
    problem = PROBLEMS[function]
    problem = problem if column.startswith("unshifted") else problem.shifted(seed)
    return {"gap": problem.gap(problem(method(problem, seed, settings)))}


def report(tables: Tables, folder: Path) -> Report:
    gaps = tables["run"].groupby(["function", "column"], sort=False)["gap"]
    table, variances = gaps.mean().unstack(sort=False), (gaps.sem() ** 2).unstack(sort=False)
    mean, error = table.mean(), variances.sum() ** 0.5 / table.count()
    table.loc["Mean"], table.loc["Standard error"] = mean, error
    yield f"Mean gap: {GAP}", table.round(3)
