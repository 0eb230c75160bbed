"""A test function on a box."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.test_functions import SyntheticTestFunction
from torch import Tensor


@dataclass(frozen=True)
class Problem:
    """A differentiable function to minimise, its `d x 2` box, and all its global minimisers."""

    formula: Callable[[Tensor], Tensor]
    bounds: np.ndarray
    minimisers: np.ndarray

    @staticmethod
    def of(function: SyntheticTestFunction, half_width: float | None = None) -> "Problem":
        """One of BoTorch's, on its own box or on a cube about the origin."""
        bounds = function.bounds.T.numpy() if half_width is None else cube(half_width, function.dim)
        # The public call refuses points outside the usual box.
        return Problem(function._evaluate_true, bounds, function.optimizers.numpy())

    def __call__(self, x: np.ndarray) -> float:
        return self.formula(torch.as_tensor(x, dtype=torch.float64)).item()

    @torch.enable_grad()
    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self.formula(point := torch.tensor(x, dtype=torch.float64, requires_grad=True))
        return value.item(), torch.autograd.grad(value, point)[0].nan_to_num(0.0).numpy()

    @property
    def centre(self) -> np.ndarray:
        return self.bounds.mean(-1)

    @property
    def minimum(self) -> float:
        return min(map(self, self.minimisers))

    def shifted(self, seed: int) -> "Problem":
        """On a box moved at random, by any amount that keeps every minimiser inside."""
        least = self.minimisers.max(0) - self.bounds[:, 1]
        most = self.minimisers.min(0) - self.bounds[:, 0]
        shift = np.random.default_rng(seed).uniform(least, most)
        return replace(self, bounds=self.bounds + shift[:, None])

    def nudged(self, seed: int, share: float) -> "Problem":
        """On a box moved by up to this share of each side, with some minimiser still inside."""
        random, width = np.random.default_rng(seed), np.diff(self.bounds)
        while True:
            low, high = (self.bounds + width * random.uniform(-share, share, width.shape)).T
            if ((low <= self.minimisers) & (self.minimisers <= high)).all(-1).any():
                return replace(self, bounds=np.column_stack([low, high]))

    def gap(self, value: float | np.ndarray) -> float | np.ndarray:
        """The share of the way from the centre's value to the minimum that a value has come."""
        first = self(self.centre)
        return (first - value) / (first - self.minimum)


def cube(half_width: float, d: int) -> np.ndarray:
    return np.tile([-half_width, half_width], (d, 1)).astype(float)
