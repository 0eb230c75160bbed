"""Finishing a fit by BFGS, from the optimum and the curvature of an approximation to its loss.

Losses are in nats, and each variable is in units of roughly its posterior standard deviation.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Loss = Callable[[Vector], tuple[float, Vector]]

_DIFFERENCE = 0.1  # Wide, so as to step over the likelihood's rounding error.
_LEAST_CURVATURE, _LONGEST_STEP = 0.5, 4.0
_TOLERANCE, _MAX_STEPS, _BACKTRACKS = 0.05, 25, 4


def inverse_hessian(loss: Loss, point: Vector, gradient: Vector) -> Vector:
    """From forward differences of the gradient, made positive definite."""
    steps = _DIFFERENCE * np.eye(len(point))
    hessian = np.array([loss(point + step)[1] - gradient for step in steps]) / _DIFFERENCE
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    return axes / np.abs(curvatures).clip(_LEAST_CURVATURE) @ axes.T


def bfgs_descent(
    loss: Loss, point: Vector, value: float, gradient: Vector, inverse: Vector
) -> tuple[Vector, float, bool]:
    """Descend from a point whose loss and gradient are known, given an inverse Hessian there.

    Returns:
        The last point, its loss, and whether a further step promises less than the tolerance.
    """
    for _ in range(_MAX_STEPS):
        step = -inverse @ gradient
        if -0.5 * step @ gradient < _TOLERANCE:
            return point, value, True
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        for _ in range(_BACKTRACKS):
            new_value, new_gradient = loss(point + step)
            if new_value < value:
                break
            step /= 3
        else:
            break
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            projection = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        point, value, gradient = point + step, new_value, new_gradient
    return point, value, False
