"""Learn a two-component spectral mixture kernel for the airline passenger series.

The task is from Wu, Poloczek, Wilson and Frazier (2017), the kernel from Wilson and Adams
(2013), and the data from Box and Jenkins (series G). The likelihood has many local optima.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from numpy.typing import NDArray

from botorch_deriv import minimize

PASSENGERS = np.loadtxt(Path(__file__).with_suffix(".csv"), delimiter=",", skiprows=1, usecols=1)
SERIES = torch.from_numpy((PASSENGERS - PASSENGERS.mean()) / PASSENGERS.std())
YEARS = torch.arange(len(SERIES), dtype=torch.float64) / 12
NOISE = 0.01

# For each component: log10 of its weight, its mean frequency in cycles a year, up to the highest
# that monthly data can show, and log10 of its variance in frequency.
BOUNDS = [(-2.0, 1.0), (0.0, 6.0), (-4.0, 1.0)] * 2


def value(parameters: torch.Tensor) -> torch.Tensor:
    """The negative log marginal likelihood per month."""
    log_weight, frequency, log_variance = parameters.view(2, 3).T
    phase = 2 * math.pi * (YEARS[:, None] - YEARS).unsqueeze(-1)
    envelope = torch.exp(-0.5 * 10**log_variance * phase**2)
    kernel = (10**log_weight * envelope * torch.cos(frequency * phase)).sum(-1)
    covariance = kernel + NOISE * torch.eye(len(SERIES))
    law = torch.distributions.MultivariateNormal(torch.zeros_like(SERIES), covariance)
    return -law.log_prob(SERIES) / len(SERIES)


def loss(x: NDArray) -> tuple[float, NDArray]:
    """That, and its gradient."""
    result = value(parameters := torch.tensor(x, requires_grad=True))
    return result.item(), torch.autograd.grad(result, parameters)[0].numpy()


def restarted_lbfgsb(budget: int, seed: int) -> float:
    """The best of the first `budget` evaluations, restarting at random on convergence."""
    random, values = np.random.default_rng(seed), []

    def recorded(x: NDArray) -> tuple[float, NDArray]:
        result = loss(x)
        values.append(result[0])
        return result

    while len(values) < budget:
        start = random.uniform(*np.transpose(BOUNDS))
        limits = {"maxfun": budget - len(values), "ftol": 1e-5}
        scipy.optimize.minimize(recorded, start, jac=True, bounds=BOUNDS, options=limits)
    return min(values[:budget])


def random_search(budget: int, seed: int) -> float:
    points = np.random.default_rng(seed).uniform(*np.transpose(BOUNDS), (budget, len(BOUNDS)))
    return min(loss(x)[0] for x in points)


def compare(budget: int, seed: int, device: str) -> list[float]:
    start = time.perf_counter()
    result = minimize(loss, BOUNDS, budget=budget, jac=True, batch_size=8, seed=seed, device=device)
    print(f"Seed {seed}, {time.perf_counter() - start:.0f} s:")
    for log_weight, frequency, log_variance in result.x.reshape(2, 3):
        print(
            f"  weight {10**log_weight:.3f}, {frequency:.3f} cycles a year, "
            f"variance {10**log_variance:.1e}"
        )
    return [result.fun, restarted_lbfgsb(budget, seed), random_search(budget, seed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=96)
    parser.add_argument("--runs", type=int, default=3, help="how many seeds")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    losses = [compare(arguments.budget, seed, arguments.device) for seed in range(arguments.runs)]
    print(f"\nNegative log likelihood per month after {arguments.budget} evaluations")
    print(f"{'(lower is better)':28}    best  median    mean   worst")
    names = ("botorch_deriv, batches of 8", "L-BFGS-B, restarted", "random search")
    for name, runs in zip(names, np.transpose(losses), strict=True):
        print(f"{name:28}", *(f"{f(runs):7.3f}" for f in (min, np.median, np.mean, max)))


if __name__ == "__main__":
    main()
