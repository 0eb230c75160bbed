"""Perrin and Le Riche's experiment: EI against DerivEI on GP draws with an interior minimum."""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from scipy import stats

from benchmarks.harness import options
from benchmarks.problems import GPDraw
from botorch_deriv import LogDerivEI, qLogAnalyticEI, suggest

CRITERIA = {
    "EI": qLogAnalyticEI,
    "linear": partial(LogDerivEI, method="linear"),
    "quadrature": partial(LogDerivEI, method="quadrature"),
}
SETTINGS = list(product((2, 3, 5), (0.2, 0.5)))
BUDGET, INITIAL, RESTARTS = 100, 3, 12
SOLVED = 1e-4  # A run stops at this regret, and keeps it.
TARGETS = np.geomspace(1, SOLVED, 17)
FIGURE = Path(__file__).parents[1] / "docs" / "deriv-ei.png"


def best_so_far(
    function: GPDraw, criterion: Callable[..., AcquisitionFunction], seed: int, device: torch.device
) -> np.ndarray:
    design = stats.qmc.LatinHypercube(function.dim, optimization="random-cd", rng=seed)
    X, bounds = torch.from_numpy(design.random(INITIAL)).to(device), function.bounds.to(device)
    Y = function.evaluate_true(X.cpu()).to(X).unsqueeze(-1)
    while len(X) < BUDGET and Y.min() > SOLVED:
        acquisition = criterion(function.model(X, Y), Y.min(), maximize=False)
        x, _ = suggest(acquisition, bounds, seed=BUDGET * seed + len(X), num_restarts=RESTARTS)
        X, Y = torch.cat([X, x]), torch.cat([Y, function.evaluate_true(x.cpu()).to(X)[:, None]])
    regret = np.minimum.accumulate(Y.flatten().cpu().numpy()).clip(SOLVED)
    return np.pad(regret, (0, BUDGET - len(regret)), mode="edge")


def time_to_target(regret: np.ndarray, target: np.ndarray | float) -> np.ndarray:
    """The first evaluation that reaches each target. A miss counts as one past the budget."""
    return 1 + np.greater.outer(regret, target).sum(regret.ndim - 1)


def interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over the first axis, and the ends of its 95% bootstrap interval."""
    weights = np.random.default_rng(0).multinomial(
        len(samples), np.full(len(samples), 1 / len(samples)), size=4000
    )
    return samples.mean(0), *np.quantile(weights @ samples / len(samples), [0.025, 0.975], axis=0)


def compared(samples: np.ndarray, digits: int) -> str:
    """For `runs x criteria` figures: EI's mean, and the others' paired differences from it."""
    cells = [f"{samples[:, 0].mean():.{digits}f}"]
    for mean, low, high in zip(*interval(samples[:, 1:] - samples[:, :1]), strict=True):
        cells.append(f"{mean:+.{digits}f} ({low:+.{digits}f} to {high:+.{digits}f})")
    return " | ".join(cells)


def report(regrets: np.ndarray) -> None:
    """`regrets` is `runs x settings x criteria x BUDGET`."""
    figures = {
        "Best so far, averaged over the budget": (regrets.mean(-1), 3),
        "Best at the end": (regrets[..., -1], 3),
        "Evaluations to a regret of 0.1": (time_to_target(regrets, 0.1), 1),
        "Evaluations to a regret of 0.001": (time_to_target(regrets, 0.001), 1),
    }
    print(f"\n{len(regrets)} functions a setting: d | θ | {' | '.join(CRITERIA)}")
    for title, (samples, digits) in figures.items():
        print(title)
        for index, (d, theta) in enumerate(SETTINGS):
            print(f"| {d} | {theta} | {compared(samples[:, index], digits)} |")
        print(f"| All | | {compared(samples.mean(1), digits)} |", flush=True)


def plot(regrets: np.ndarray) -> None:
    figure, axes = plt.subplots(2, len(SETTINGS), figsize=(16, 6), layout="constrained")
    for (d, theta), (upper, lower), runs in zip(
        SETTINGS, axes.T, regrets.swapaxes(0, 1), strict=True
    ):
        for name, regret in zip(CRITERIA, runs.swapaxes(0, 1), strict=True):
            for panel, x, samples in (
                (upper, np.arange(1, BUDGET + 1), regret),
                (lower, TARGETS, time_to_target(regret, TARGETS)),
            ):
                mean, low, high = interval(samples)
                panel.plot(x, mean, label=name)
                panel.fill_between(x, low, high, alpha=0.2)
        upper.set(title=f"d = {d}, θ = {theta}", xlabel="Evaluations", yscale="log")
        lower.set(xlabel="Target regret", xscale="log", xlim=TARGETS[[0, -1]], ylim=(0, None))
    axes[0, 0].set_ylabel("Mean best so far")
    axes[1, 0].set_ylabel("Mean evaluations to the target")
    axes[0, 0].legend()
    figure.savefig(FIGURE, dpi=80)
    plt.close(figure)


def main() -> None:
    """Reports after each seed, so it can be stopped at any time."""
    arguments, regrets = options(__doc__, runs=30), []
    for seed in arguments.seeds:
        # Each setting has its own draws, so that the settings are independent.
        functions = [GPDraw(*s, seed=len(SETTINGS) * seed + i) for i, s in enumerate(SETTINGS)]
        regrets.append(
            [
                [best_so_far(f, c, seed, arguments.device) for c in CRITERIA.values()]
                for f in functions
            ]
        )
        report(np.array(regrets))
        plot(np.array(regrets))


if __name__ == "__main__":
    main()
