"""Table 1 of Osborne, Garnett and Roberts (2009): mean gaps, from the centres of shifted boxes."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel

from benchmarks.harness import options
from benchmarks.osborne import PROBLEMS, Problem
from botorch_deriv import DerivGP, ExpectedLoss, fit_quadrature, minimize, recommend, suggest

NOISE = 0.2


def observer(problem: Problem, noise: float, seed: int) -> tuple[Callable[..., float], int]:
    """The objective, and its budget."""
    random = np.random.default_rng(seed)
    return lambda x: problem(x) + random.normal(0, noise), (20 if noise else 10) * len(
        problem.bounds
    )


def ours(problem: Problem, seed: int, device: torch.device, noise: float = 0.0) -> np.ndarray:
    fun, budget = observer(problem, noise, seed)
    settings = {"x0": problem.centre, "seed": seed, "device": device, "progress": False}
    return minimize(fun, problem.bounds, budget=budget, acquisition="gpgo", **settings).x


def papers(
    problem: Problem,
    seed: int,
    device: torch.device,
    noise: float = 0.0,
    is_periodic: bool = False,
    lookahead: int = 1,
) -> np.ndarray:
    """The paper's own model and grid, in raw units, with one update for each evaluation."""
    fun, budget = observer(problem, noise, seed)
    box, confidence = torch.tensor(problem.bounds.T, device=device), 1.0 if noise else None
    X = box.mean(0, keepdim=True)
    Y = X.new_tensor([[fun(X[0].cpu())]])
    kernel = ScaleKernel(RBFKernel())
    if is_periodic:
        kernel += ScaleKernel(PeriodicKernel().initialize(lengthscale=4.0))
    settings = {"covar_module": kernel, "outcome_transform": None, "ordinary_kriging": True}
    model = fit_quadrature(DerivGP(X, Y, None if noise else 0 * Y, **settings), box)
    for step in range(1, budget):
        loss = ExpectedLoss(model, box, lookahead=lookahead, confidence=confidence, maximize=False)
        x, _ = suggest(loss, box, seed=seed * budget + step, raw_samples=256)
        y = x.new_tensor([[fun(x[0].cpu())]])
        X, Y, model = torch.cat([X, x]), torch.cat([Y, y]), model.condition_on_observations(x, y)
    if noise:
        with suppress(ValueError):  # No point may be known to within ε.
            return recommend(model, box, maximize=False, confidence=confidence)[0].cpu().numpy()
    return X[Y.argmin()].cpu().numpy()


# Each column's method, its functions and its number of boxes.
COLUMNS = {
    "minimize": (ours, PROBLEMS, 10),
    "paper": (papers, PROBLEMS, 10),
    "periodic": (partial(papers, is_periodic=True), ("Shu", "G2", "G5", "A2", "A5", "R"), 3),
    "two-step": (partial(papers, lookahead=2), ("C6", "G-P", "Shu", "A2"), 3),
    "noisy-minimize": (partial(ours, noise=NOISE), PROBLEMS, 3),
    "noisy-paper": (partial(papers, noise=NOISE), PROBLEMS, 3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    arguments = options(parser)
    for column in arguments.columns:
        (method, names, boxes), table = COLUMNS[column], []
        for index, name in enumerate(names):
            # Seeds differ between functions, or those with one box would share their luck.
            seeds = range(index * boxes, (index + 1) * boxes)
            problems = [(PROBLEMS[name].shifted(seed), seed) for seed in seeds]
            table.append([p.gap(method(p, seed, arguments.device)) for p, seed in problems])
            print(f"{column:15} {name:5} {np.mean(table[-1]):.3f}", flush=True)
        error = np.sqrt(np.var(table, axis=1, ddof=1).sum() / boxes) / len(table)
        print(f"{column:15} mean  {np.mean(table):.3f}, standard error {error:.3f}", flush=True)


if __name__ == "__main__":
    main()
