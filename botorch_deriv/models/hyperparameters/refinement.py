"""Finishing a fit by BFGS, from near the optimum and with the likelihood's average information.

Losses are in nats, and each variable is in units of roughly its posterior standard deviation.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Loss = Callable[[Vector], tuple[float, Vector]]

# Both are in raw parameters, most of which are logarithms with a prior about a unit wide.
_PRIOR_CURVATURE, _LONGEST_STEP = 1.0, 2.5
_TOLERANCE, _MAX_STEPS, _MAX_FAILURES = 0.08, 30, 4


def bfgs_descent(
    loss: Loss, point: Vector, value: float, gradient: Vector, information: Vector, unit: Vector
) -> tuple[Vector, float, bool]:
    """Descend from a point whose loss and gradient are known.

    Args:
        information: An estimate of the likelihood's curvature there, without the prior's.
        unit: The size of each variable's unit in its raw parameter.

    Returns:
        The last point, its loss, and whether a further step promises less than the tolerance.
    """
    hessian = information + _PRIOR_CURVATURE * np.diag(unit**2)
    longest, failures = _LONGEST_STEP, 0
    for _ in range(_MAX_STEPS):
        if failures == _MAX_FAILURES or not np.isfinite(value + gradient.sum() + hessian.sum()):
            break
        step = -np.linalg.lstsq(hessian, gradient)[0]
        if -0.5 * step @ gradient < _TOLERANCE:
            return point, value, True
        step /= max(1.0, np.abs(step * unit).max() / longest)
        new_value, new_gradient = loss(point + step)
        # A step that fails still measures the curvature.
        if (curvature := step @ (change := new_gradient - gradient)) > 0:
            expected = hessian @ step
            hessian += np.outer(change, change) / curvature
            hessian -= np.outer(expected, expected) / (step @ expected)
        if new_value < value:
            point, value, gradient = point + step, new_value, new_gradient
            longest, failures = _LONGEST_STEP, 0
        else:
            longest, failures = np.abs(step * unit).max() / 2, failures + 1
    return point, value, False
