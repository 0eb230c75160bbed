"""Batches on Borehole: DiceOptim's case, and Table 2 and Figure 4 of Marmin et al. (2016)."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from scipy.stats import qmc
from torch import Tensor

from benchmarks.harness import fitted, options, timed, unit_box
from benchmarks.problems import Borehole
from botorch_deriv import DerivGP, TensorMaternKernel, constant_liar, qAnalyticEI, suggest
from tests.oracles.dice import BOREHOLE, kriging_model

INITIAL, ADDED, SIZES = 80, 80, (4, 8)
SOLVED = 1e-6  # A run stops at this regret, and keeps it.
FIGURE = Path(__file__).parents[1] / "docs" / "borehole.png"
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


def run(strategy: Strategy, q: int, seed: int, device: torch.device) -> tuple[np.ndarray, ...]:
    """The first batch's qEI and seconds, and the regret and total seconds after each batch."""
    function, bounds = Borehole().to(device), unit_box(8, device)
    design = qmc.LatinHypercube(8, optimization="random-cd", rng=seed).random(INITIAL)
    X, first, history = torch.from_numpy(design).to(device), None, []
    torch.manual_seed(seed)
    for _ in range(ADDED // q):
        Y, seconds = function(X).unsqueeze(-1), 0.0
        if Y.min() - function.optimal_value > SOLVED:
            model, fitting = timed(kriging, X, Y)
            batch, choosing = timed(strategy, model, Y.min(), bounds, q)
            first = first or (qAnalyticEI(model, Y.min(), maximize=False)(batch).item(), choosing)
            X, seconds = torch.cat([X, batch]), fitting + choosing
        history.append((max(SOLVED, function(X).min().item() - function.optimal_value), seconds))
    regret, times = np.array(history).T
    return np.array(first), regret, times.cumsum()


def reference_case(device: torch.device) -> None:
    model, bounds = kriging_model(BOREHOLE, device), unit_box(8, device)
    best = bounds.new_tensor(BOREHOLE["threshold"])
    judge = qAnalyticEI(model, best, num_points=2**16, maximize=False)
    for q in SIZES:
        for name in ("exact", "CL-mix"):
            torch.manual_seed(0)
            found = [timed(STRATEGIES[name], model, best, bounds, q) for _ in range(10)]
            values, times = np.array([(judge(X).item(), time) for X, time in found]).T
            summary = f"{values.min():.2f} to {values.max():.2f}, median {np.median(values):.2f}"
            print(f"DiceOptim's case, q = {q}, {name}: {summary}, {np.median(times):.2f} s")


def main() -> None:
    arguments = options(__doc__, runs=3)
    warnings.simplefilter("ignore")
    reference_case(arguments.device)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharey=True)
    print("q | strategy | first qEI | seconds | mean regret after 16, 40 and 80 more points")
    for q, (upper, lower) in zip(SIZES, axes.T, strict=True):
        for name, strategy in STRATEGIES.items():
            runs = [run(strategy, q, seed, arguments.device) for seed in arguments.seeds]
            first, regret, times = (np.mean(each, 0) for each in zip(*runs, strict=True))
            later = " | ".join(f"{regret[added // q - 1]:.0e}" for added in (16, 40, ADDED))
            print(f"| {q} | {name} | {first[0]:.2f} | {first[1]:.2f} | {later} |", flush=True)
            upper.semilogy(1 + np.arange(len(regret)), regret, ".-", label=name)
            lower.semilogy(times, regret, ".-")
        upper.set(title=f"q = {q}", xlabel="Batches", ylabel="Mean regret")
        lower.set(xlabel="Mean seconds of fitting and choosing", ylabel="Mean regret")
    axes[0, 0].legend()
    figure.savefig(FIGURE, dpi=80)


if __name__ == "__main__":
    main()
