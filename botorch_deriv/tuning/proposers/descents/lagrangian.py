"""The function whose curvature a descent learns. Without constraints, it is f itself."""

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.proposers.descents.points import Point
from botorch_deriv.tuning.proposers.descents.tracking import Descent


class Lagrangian:
    """`f / unit − multipliers · margins` along a descent's axes, for its centre's multipliers.

    Attributes:
        unit: A slope of f, by which it is divided so that nothing overflows.
        modelled: How many of the first margins are expensive, and so need a model.
    """

    def __init__(self, descent: Descent, modelled: int) -> None:
        self.descent, self.modelled = descent, modelled
        centre, axes = descent.centre, descent.axes
        self.unit = np.abs(descent.downhill()).max() or np.abs(centre.gradient[axes]).max() or 1.0
        self.multipliers = centre.multipliers(axes, descent.reach) / self.unit

    def gradient(self, point: Point) -> Array:
        return (point.gradient / self.unit - self.multipliers @ point.jacobian)[self.descent.axes]

    def with_margins(self, point: Point) -> tuple[Array, Array]:
        """Its value, up to a constant, and then the modelled margins, with their gradients."""
        rise, rows = (point.value - self.descent.centre.value) / self.unit, slice(self.modelled)
        values = np.append(rise - self.multipliers @ point.margins, point.margins[rows])
        return values, np.vstack([self.gradient(point), point.jacobian[rows, self.descent.axes]])
