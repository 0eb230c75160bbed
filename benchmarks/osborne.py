"""The test functions of Osborne, Garnett and Roberts (2009) but GKLS, and their protocol."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from botorch.test_functions import (
    Ackley,
    Branin,
    Griewank,
    Hartmann,
    Rastrigin,
    Shekel,
    SixHumpCamel,
    SyntheticTestFunction,
)
from torch import Tensor


@dataclass(frozen=True)
class Problem:
    """A differentiable function to minimise, its `d x 2` box, and all its global minimisers."""

    formula: Callable[[Tensor], Tensor]
    bounds: np.ndarray
    minimisers: np.ndarray

    def __call__(self, x: np.ndarray) -> float:
        return self.formula(torch.as_tensor(x, dtype=torch.float64)).item()

    @property
    def centre(self) -> np.ndarray:
        return self.bounds.mean(-1)

    def shifted(self, seed: int) -> "Problem":
        """On a box moved at random, by any amount that keeps every minimiser inside."""
        least = self.minimisers.max(0) - self.bounds[:, 1]
        most = self.minimisers.min(0) - self.bounds[:, 0]
        shift = np.random.default_rng(seed).uniform(least, most)
        return replace(self, bounds=self.bounds + shift[:, None])

    def gap(self, x: np.ndarray) -> float:
        """The share of the way from the centre's value to the minimum that x has come."""
        first = self(self.centre)
        return (first - self(x)) / (first - min(map(self, self.minimisers)))


def _goldstein_price(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    rest = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return first * (30 + (2 * x - 3 * y) ** 2 * rest)


def _shubert(X: Tensor) -> Tensor:
    i = torch.arange(1, 6).to(X)
    return (i * ((i + 1) * X.unsqueeze(-1) + i).cos()).sum(-1).prod(-1)


def _shubert_minimisers() -> np.ndarray:
    """One factor is at one of its three tops, and the other at one of its three bottoms."""
    tops, bottoms = (x + 2 * math.pi * np.arange(-1, 2) for x in (-0.8003211, -1.4251284))
    return np.array([*product(tops, bottoms), *product(bottoms, tops)])


def _stock(function: SyntheticTestFunction, half_width: float | None = None) -> Problem:
    bounds = function.bounds.T.numpy()
    if half_width is not None:
        bounds = np.tile([-half_width, half_width], (function.dim, 1))
    # The public call refuses points outside the usual box.
    return Problem(function._evaluate_true, bounds, function.optimizers.numpy())


PROBLEMS = {
    "Br": _stock(Branin()),
    "C6": _stock(SixHumpCamel(), 5.0),
    "G-P": Problem(_goldstein_price, np.tile([-5.0, 5.0], (2, 1)), np.array([[0.0, -1.0]])),
    "H3": _stock(Hartmann(3)),
    "H6": _stock(Hartmann(6)),
    "Sh5": _stock(Shekel(5)),
    "Sh7": _stock(Shekel(7)),
    "Sh10": _stock(Shekel(10)),
    "Shu": Problem(_shubert, np.tile([-10.0, 10.0], (2, 1)), _shubert_minimisers()),
    "G2": _stock(Griewank(2)),
    "G5": _stock(Griewank(5)),
    "A2": _stock(Ackley(2), 32.8),
    "A5": _stock(Ackley(5), 32.8),
    "R": _stock(Rastrigin(2)),
}
