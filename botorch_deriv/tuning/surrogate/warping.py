"""Logarithmic scales for values from 0 to 1, whose knee is fitted along with the kernel.

Losses often span orders of magnitude, and a stationary GP then sees nothing but the peaks. Others
are wells in a plain, and it sees nothing but the deepest well. The logarithm of the distance from
the lowest value flattens peaks, and that of the distance from the highest flattens wells.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np
from torch import Tensor

from botorch_deriv.tuning.arrays import Array

_LARGEST_EXPONENT = 300.0  # Far from its data a model can predict anything.

_Values = TypeVar("_Values", Array, Tensor, float)


class Warp(IntEnum):
    """What a logarithm flattens. As a number, it is the sign that keeps the values in order."""

    PEAKS = 1
    WELLS = -1

    def distance(self, z: _Values) -> _Values:
        """From 0 or from 1, whichever the logarithm magnifies. This map is its own inverse."""
        return z if self is Warp.PEAKS else 1 - z


@dataclass(frozen=True)
class Scale:
    """Maps a value to `z = (y − lowest) / span`, or with a knee to `±log(1 + distance / knee)`."""

    lowest: float
    span: float
    knee: float | None = None
    warp: Warp = Warp.PEAKS

    def modelled(self, y: Array) -> Array:
        """Values on this scale. One that is too far out to have a logarithm is infinite."""
        z = (y - self.lowest) / self.span
        if self.knee is None:
            return z
        with np.errstate(divide="ignore"):
            return self.warp * np.log1p(np.maximum(self.warp.distance(z) / self.knee, -1))

    def stretch(self, modelled: float) -> float:
        """The derivative of the map to this scale, at the point where it gives `modelled`."""
        if self.knee is None:
            return 1 / self.span
        return math.exp(min(-self.warp * modelled, _LARGEST_EXPONENT)) / self.knee / self.span

    def expected(self, mean: float, std: float, noise: float) -> tuple[float, float]:
        """The mean of an evaluation in the user's units, and the standard deviation of that mean.

        Args:
            mean: The posterior mean of f, on this scale.
            std: Its posterior standard deviation.
            noise: The noise's standard deviation, which raises the mean of an exponential.
        """
        if self.knee is None:
            return self.lowest + self.span * mean, self.span * std
        excess = math.expm1(min(self.warp * mean + (std**2 + noise**2) / 2, _LARGEST_EXPONENT))
        spread = math.expm1(min(std**2, _LARGEST_EXPONENT)) ** 0.5
        z, z_std = self.warp.distance(self.knee * excess), self.knee * (1 + excess) * spread
        return self.lowest + self.span * z, self.span * z_std
