"""Batches on Borehole: DiceOptim's case, and Table 2 and Figure 4 of Marmin et al. (2016).

The plot leaves out the paper's panels for a slow objective, since every strategy here would take
only the objective's time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from scipy.stats import qmc
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, timed, unit_box
from benchmarks.problems.kriging import Borehole
from benchmarks.tables import Report, Tables
from botorch_deriv import DerivGP, TensorMaternKernel, constant_liar, qAnalyticEI, suggest
from tests.oracles.dice import BOREHOLE, kriging_model

INITIAL, ADDED, SIZES = 80, 80, (4, 8)
SOLVED = 1e-6  # A run stops at this regret, and keeps it.
Strategy = Callable[[DerivGP, Tensor, Tensor, int], Tensor]


def analytic(model: DerivGP, best: Tensor, bounds: Tensor, q: int, method: str) -> Tensor:
    return suggest(qAnalyticEI(model, best, method=method, maximize=False), bounds, q)[0]


def mix(model: DerivGP, best: Tensor, bounds: Tensor, q: int) -> Tensor:
    return constant_liar(model, bounds, q, "mix", maximize=False)


def stock(model: DerivGP, best: Tensor, bounds: Tensor, q: int) -> Tensor:
    negated = ScalarizedPosteriorTransform(-bounds.new_ones(1))
    criterion = qLogExpectedImprovement(model, -best, posterior_transform=negated)
    return optimize_acqf(criterion, bounds, q, 10, 256, sequential=True)[0]


STRATEGIES: dict[str, Strategy] = {
    **{method: partial(analytic, method=method) for method in ("exact", "tangent", "proxy")},
    "CL-mix": mix,
    "sequential qLogEI": stock,
}


def kriging(X: Tensor, Y: Tensor) -> DerivGP:
    """By maximum likelihood, with DiceKriging's upper bound on the lengthscales."""
    kernel = TensorMaternKernel(1.5, ard_num_dims=8, lengthscale_constraint=Interval(0.01, 2.0))
    return fitted(DerivGP(X, Y, 0 * Y, covar_module=ScaleKernel(kernel), ordinary_kriging=True))


def cases(settings: Settings) -> Iterator[Case]:
    sizes = settings.pick(SIZES, [2])
    yield from grid(reference, q=sizes, strategy=["exact", "CL-mix"], seed=settings.seeds(10))
    yield from grid(run, q=sizes, strategy=STRATEGIES, seed=settings.seeds(3))


def reference(settings: Settings, q: int, strategy: str, seed: int) -> Row:
    """On the model that DiceKriging fitted."""
    model, bounds = kriging_model(BOREHOLE, settings.device), unit_box(8, settings)
    best = bounds.new_tensor(BOREHOLE["threshold"])
    X, seconds = timed(STRATEGIES[strategy], model, best, bounds, q)
    judge = qAnalyticEI(model, best, num_points=2**16, maximize=False)
    return {"qEI": judge(X).item(), "seconds": seconds}


def run(settings: Settings, q: int, strategy: str, seed: int) -> Row:
    """The first batch's qEI and seconds, and the regret and total seconds after each batch."""
    function, bounds = Borehole().to(settings.device), unit_box(8, settings)
    design = qmc.LatinHypercube(8, optimization="random-cd", rng=seed)
    X, first, history = bounds.new_tensor(design.random(settings.pick(INITIAL, 10))), None, []
    for _ in range(settings.pick(ADDED // q, 1)):
        Y, seconds = function(X).unsqueeze(-1), 0.0
        if Y.min() - function.optimal_value > SOLVED:
            model, fitting = timed(kriging, X, Y)
            batch, choosing = timed(STRATEGIES[strategy], model, Y.min(), bounds, q)
            first = first or (qAnalyticEI(model, Y.min(), maximize=False)(batch).item(), choosing)
            X, seconds = torch.cat([X, batch]), fitting + choosing
        history.append((max(SOLVED, function(X).min().item() - function.optimal_value), seconds))
    regrets, times = np.array(history).T
    return {"qEI": first[0], "seconds": first[1], "regrets": regrets, "times": times.cumsum()}


def report(tables: Tables, folder: Path) -> Report:
    figures = {"qEI": ["median", "min", "max"], "seconds": "median"}
    found = tables["reference"].groupby(["q", "strategy"], sort=False).agg(figures)
    yield "DiceOptim's case", found.map("{:.2f}".format)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharey=True)
    summary = []
    for (q, rows), (upper, lower) in zip(tables["run"].groupby("q"), axes.T, strict=False):
        for name, runs in rows.groupby("strategy", sort=False):
            regret, times = (np.mean([*runs[column]], 0) for column in ("regrets", "times"))
            first = {"First qEI": f"{runs['qEI'].mean():.2f}", "Seconds": runs["seconds"].mean()}
            later = {"Regret halfway": regret[len(regret) // 2 - 1], "At the end": regret[-1]}
            summary.append({"q": q, "strategy": name} | first | later)
            upper.semilogy(1 + np.arange(len(regret)), regret, ".-", label=name)
            lower.semilogy(times, regret, ".-")
        upper.set(title=f"q = {q}", xlabel="Batches", ylabel="Mean regret")
        lower.set(xlabel="Mean seconds of fitting and choosing", ylabel="Mean regret")
    axes[0, 0].legend()
    figure.savefig(folder / "borehole.png", dpi=80)
    plt.close(figure)
    yield "Means", pd.DataFrame(summary)
