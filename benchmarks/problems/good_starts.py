"""Generated losses over many decades, with noise in proportion and a start near the minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

FAMILIES = ("decay fit", "valley", "steep bowl", "quartic")


@dataclass(frozen=True)
class GoodStart:
    """A loss whose minimum is 1.

    Attributes:
        share: The standard deviation of a value's noise, over that value. A partial's is threefold.
    """

    loss: Callable[[Tensor], Tensor]
    bounds: np.ndarray
    x0: np.ndarray
    share: float

    def truth(self, x: np.ndarray) -> float:
        return self.loss(torch.from_numpy(x)).item()

    @torch.enable_grad()
    def observe(self, x: np.ndarray, random: np.random.Generator) -> tuple[float, np.ndarray]:
        value = self.loss(point := torch.from_numpy(x).requires_grad_())
        gradient = torch.autograd.grad(value, point)[0].numpy()
        errors = self.share * random.normal(size=1 + len(x))
        return value.item() * (1 + errors[0]), gradient * (1 + 3 * errors[1:])


def good_start(family: str, seed: int) -> GoodStart:
    random = np.random.default_rng([seed, 22])
    d = 3 if family == "decay fit" else int(random.integers(2, 6))
    bounds, best = np.tile([-5.0, 5.0], (d, 1)), random.uniform(-2, 2, d)
    if family == "decay fit":
        bounds, best = (
            np.array([[0, 20], [-0.5, 3], [-20, 20]]),
            random.uniform([2, 0.2, 0], [5, 1, 2]),
        )
    centre, axes = torch.from_numpy(best), torch.from_numpy(random.normal(size=(d, d)))
    times = torch.linspace(0, 10, 40, dtype=torch.float64)

    def loss(x: Tensor) -> Tensor:
        z = x - centre
        if family == "decay fit":
            fitted, true = (a * (-b * times).exp() + c for a, b, c in (x, centre))
            return 1 + (fitted - true).square().sum()
        if family == "valley":
            return 1 + z @ z + 100 * (z[1:] - z[:-1].square()).square().sum()
        squares = (z @ axes).square().mean()
        return (
            (2 * (1 + squares).sqrt() - 2).exp() if family == "steep bowl" else (1 + squares) ** 2
        )

    # The start is moved towards the minimum until its loss is under this.
    step, most = 0.1 * np.ptp(bounds, axis=1) * random.uniform(-1, 1, d), random.uniform(1.1, 2)
    while loss(torch.from_numpy(x0 := (best + step).clip(*bounds.T))) > most:
        step *= 0.8
    return GoodStart(loss, bounds, x0, 10 ** random.uniform(-2, -1))
