"""Logarithmic scales, whose knee is fitted along with the kernel.

Losses often span orders of magnitude, and a stationary GP then sees nothing but the peaks. Others
are wells in a plain, and it sees nothing but the deepest well. The logarithm of the distance from
the lowest value flattens peaks, and that of the distance from the highest flattens wells. A
constraint's margin may be vast on either side, and matters only near 0.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.settings import MODEL

_LARGEST_EXPONENT = 300.0  # Far from its data a model can predict anything.

_Values = TypeVar("_Values", Array, float)


class Warp(IntEnum):
    """What a logarithm flattens. As a number, it is the sign that keeps the values in order.

    `PEAKS` and `WELLS` take z from 0 to 1 to `±log(1 + distance / knee)`. `SIGNED` takes a z of
    typical size 1 to `asinh(z / knee)`, which keeps its sign.
    """

    PEAKS = 1
    WELLS = -1
    SIGNED = 0

    def distance(self, z: _Values) -> _Values:
        """From 0 or from 1, whichever the logarithm magnifies. This map is its own inverse."""
        return 1 - z if self is Warp.WELLS else z

    def applied(self, z: Array, knee: Array) -> tuple[Array, Array, Array]:
        """The warp of `... x n` values.

        Returns:
            The warped values stacked on their derivatives in the log knee, the divisors that are
            the reciprocals of the warp's slope, and the derivatives of their logarithms.
        """
        if self is Warp.SIGNED:
            divisor = np.hypot(knee, z)
            return np.array([np.arcsinh(z / knee), -z / divisor]), divisor, (knee / divisor) ** 2
        divisor = knee + (distance := self.distance(z))
        both = self * np.array([np.log1p(distance / knee), -distance / divisor])
        return both, divisor, knee / divisor

    def knees(self, z: Array) -> tuple[Array | float, float]:
        """The least knee, and the prior median of its excess over that, for `... x n` values."""
        if self is Warp.SIGNED:
            # Margins that are exactly 0 would reward a smaller knee without limit.
            return np.abs(z).min(-1, keepdims=True, initial=1.0, where=z != 0), MODEL.margin_knee
        # A run crowds its best well, so a median far from the top is no evidence against a plain.
        median = min(float(np.median(self.distance(z))), 0.5 if self is Warp.WELLS else 1 - 1e-6)
        return 0.0, median / (1 - median) / math.e  # Below the knee that centres the median.


@dataclass(frozen=True)
class Scale:
    """Maps the objective to `z = (y − lowest) / span`, and with a knee to a logarithm of that."""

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
