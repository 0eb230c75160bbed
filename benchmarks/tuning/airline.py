"""Learn a two-component spectral mixture kernel for the airline passenger series.

The task is from Wu, Poloczek, Wilson and Frazier (2017), the kernel from Wilson and Adams
(2013), and the data from Box and Jenkins (series G). The likelihood has many local optima.
"""

import argparse
import math
from pathlib import Path

import numpy as np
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


def has_season(x: NDArray) -> bool:
    """Whether a component is a narrow line at the yearly cycle, or at one of its harmonics.

    The likelihood is highest with one at the second harmonic.
    """
    _, frequency, log_variance = x.reshape(2, 3).T
    is_harmonic = (frequency > 0.5) & (np.abs(frequency - frequency.round()) < 0.05)
    return bool((is_harmonic & (log_variance < -2)).any())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=96)
    parser.add_argument("--journal")
    arguments = parser.parse_args()
    settings = {"budget": arguments.budget, "journal": arguments.journal}
    result = minimize(loss, BOUNDS, jac=True, batch_size=8, seed=0, **settings)
    print(f"Negative log likelihood {result.fun:.3f} a month, with the components")
    for log_weight, frequency, log_variance in result.x.reshape(2, 3):
        print(
            f"  weight {10**log_weight:.3f}, {frequency:.3f} cycles a year, "
            f"variance {10**log_variance:.1e}"
        )


if __name__ == "__main__":
    main()
