"""A logarithmic scale for values from 0 to 1, whose knee is fitted along with the kernel.

Losses often span orders of magnitude, and a stationary GP then sees nothing but the peaks.
"""

import math
from dataclasses import dataclass

import numpy as np

from botorch_deriv.tuning.arrays import Array

_LARGEST_EXPONENT = 300.0  # Far from its data a model can predict anything.


@dataclass(frozen=True)
class Scale:
    """Maps a value to `z = (y − lowest) / span` or, if there is a knee, to `log(1 + z / knee)`."""

    lowest: float
    span: float
    knee: float | None = None

    def modelled(self, y: Array) -> Array:
        """Values on this scale. One that is too low to have a logarithm is at −∞."""
        z = (y - self.lowest) / self.span
        with np.errstate(divide="ignore"):
            return z if self.knee is None else np.log1p(np.maximum(z / self.knee, -1))

    def stretch(self, modelled: float) -> float:
        """The derivative of the map to this scale, at the point where it gives `modelled`."""
        return (
            1 if self.knee is None else math.exp(min(-modelled, _LARGEST_EXPONENT)) / self.knee
        ) / self.span

    def expected(self, mean: float, std: float, noise: float) -> tuple[float, float]:
        """The mean of an evaluation in the user's units, and the standard deviation of that mean.

        Args:
            mean: The posterior mean of f, on this scale.
            std: Its posterior standard deviation.
            noise: The noise's standard deviation, which raises the mean of an exponential.
        """
        if self.knee is None:
            return self.lowest + self.span * mean, self.span * std
        excess = math.expm1(min(mean + (std**2 + noise**2) / 2, _LARGEST_EXPONENT))
        unit, spread = self.span * self.knee, math.expm1(min(std**2, _LARGEST_EXPONENT)) ** 0.5
        return self.lowest + unit * excess, unit * (1 + excess) * spread
