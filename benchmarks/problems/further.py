"""Functions unlike Osborne's: valleys, unequal scales, idle inputs, and kinks."""

from dataclasses import replace

import numpy as np
import torch
from botorch.test_functions import (
    Beale,
    Branin,
    DixonPrice,
    DropWave,
    Hartmann,
    Levy,
    Michalewicz,
    Powell,
    Rosenbrock,
    StyblinskiTang,
)
from torch import Tensor

from benchmarks.problems.problem import Problem, cube


def _padded(problem: Problem, idle: int) -> Problem:
    """With inputs that do nothing."""
    d = len(problem.bounds)
    return Problem(
        lambda X: problem.formula(X[..., :d]),
        np.vstack([problem.bounds, cube(1, idle)]),
        np.pad(problem.minimisers, ((0, 0), (0, idle))),
    )


def _ellipsoid(X: Tensor) -> Tensor:
    return (X * torch.logspace(0, 2, X.shape[-1], dtype=X.dtype)).square().sum(-1)


def _plateau(X: Tensor) -> Tensor:
    """Like a training loss: flat where the rate is too low, and exploding where it is too high."""
    rate, decay, size, _ = X.unbind(-1)
    shortfall = (rate - 0.3 * size).square() * 2 + decay.relu().square() + 0.2 * size.square()
    return 0.3 + 2 * shortfall / (1 + shortfall) + (4 * (rate - 0.7).relu()).square()


def _kinked(X: Tensor) -> Tensor:
    return (X.cumsum(-1).abs() * X.new_tensor([1.0, 3.0, 0.3])).sum(-1)


PROBLEMS = {
    "Beale": Problem.of(Beale()),
    "DropWave": Problem.of(DropWave()),
    "Michalewicz": replace(Problem.of(Michalewicz(2)), minimisers=np.array([[2.202906, 1.570796]])),
    "Kinked": Problem(_kinked, cube(1, 3), np.zeros((1, 3))),
    "Rosenbrock": Problem.of(Rosenbrock(3)),
    "Styblinski": Problem.of(StyblinskiTang(3)),
    "DixonPrice": Problem.of(DixonPrice(4)),
    "Levy": Problem.of(Levy(4)),
    "Powell": Problem.of(Powell(4)),
    "Plateau": Problem(_plateau, cube(2, 4), np.zeros((1, 4))),
    "Ellipsoid": Problem(_ellipsoid, cube(1, 5), np.zeros((1, 5))),
    "Branin, 2 idle": _padded(Problem.of(Branin()), 2),
    "Hartmann, 2 idle": _padded(Problem.of(Hartmann(3)), 2),
}
