"""The test functions of Osborne, Garnett and Roberts (2009) but GKLS."""

import math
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
)
from torch import Tensor

from benchmarks.problems.problem import Problem, cube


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


PROBLEMS = {
    "Br": Problem.of(Branin()),
    "C6": Problem.of(SixHumpCamel(), 5.0),
    "G-P": Problem(_goldstein_price, cube(5, 2), np.array([[0.0, -1.0]])),
    "H3": Problem.of(Hartmann(3)),
    "H6": Problem.of(Hartmann(6)),
    "Sh5": Problem.of(Shekel(5)),
    "Sh7": Problem.of(Shekel(7)),
    "Sh10": Problem.of(Shekel(10)),
    "Shu": Problem(_shubert, cube(10, 2), _shubert_minimisers()),
    "G2": Problem.of(Griewank(2)),
    "G5": Problem.of(Griewank(5)),
    "A2": Problem.of(Ackley(2), 32.8),
    "A5": Problem.of(Ackley(5), 32.8),
    "R": Problem.of(Rastrigin(2)),
}
