"""Finishing a fit by SciPy's dogleg method, from near the optimum and with a known curvature.

Losses are in nats, and each variable is in units of roughly its posterior standard deviation.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import BFGS, minimize

Vector = NDArray[np.float64]
Loss = Callable[[Vector], tuple[float, Vector]]

# Both are in raw parameters, most of which are logarithms with a prior about a unit wide.
_PRIOR_CURVATURE, _RADIUS = 1.0, 4.0
_TOLERANCE, _MAX_STEPS, _MAX_FAILURES = 0.08, 30, 4


def bfgs_descent(
    loss: Loss, point: Vector, value: float, gradient: Vector, information: Vector, unit: Vector
) -> tuple[Vector, float, bool]:
    """Descend in a trust region, from a point whose loss and gradient are known.

    Args:
        information: An estimate of the likelihood's curvature there, without the prior's.
        unit: The size of each variable's unit in its raw parameter.

    Returns:
        The last point, its loss, and whether a further step promises less than the tolerance.
    """
    if not np.isfinite(value + gradient.sum() + information.sum()):
        return point, value, False
    # The search is over offsets of the raw parameters, in which the trust region is round.
    best, slopes, failures = np.zeros_like(point), gradient / unit, 0
    hessian = _bfgs_from(information / np.outer(unit, unit) + _PRIOR_CURVATURE * np.eye(len(unit)))

    def recorded(offset: Vector) -> tuple[float, Vector]:
        nonlocal best, value, slopes, failures
        if (offset == best).all():
            return value, slopes
        new_value, new_gradient = loss(point + offset / unit)
        new_slopes, failures = new_gradient / unit, failures + 1
        if not np.isfinite(new_value + new_slopes.sum()):
            return np.inf, slopes
        if (new_slopes != slopes).any():  # A step that fails still measures the curvature.
            hessian.update(offset - best, new_slopes - slopes)
        if new_value < value:
            best, value, slopes, failures = offset.copy(), new_value, new_slopes, 0
        return new_value, new_slopes

    def has_converged() -> bool:
        return bool(0.5 * slopes @ np.linalg.lstsq(hessian.get_matrix(), slopes)[0] < _TOLERANCE)

    def stop_when_done(_: Vector) -> None:
        if failures == _MAX_FAILURES or has_converged():
            raise StopIteration

    if not has_converged():
        # SciPy refuses a first radius that is not below the largest.
        radii = {"initial_trust_radius": _RADIUS, "max_trust_radius": 1.01 * _RADIUS}
        minimize(
            recorded,
            best,
            method="dogleg",
            jac=True,
            hess=lambda _: hessian.get_matrix(),
            callback=stop_when_done,
            options={**radii, "eta": 0.0, "maxiter": _MAX_STEPS},
        )
    return point + best / unit, value, has_converged()


def _bfgs_from(matrix: Vector) -> BFGS:
    """SciPy takes up a first matrix only at an update, so it gets one that changes nothing."""
    hessian, step = BFGS(init_scale=(matrix + matrix.T) / 2), np.ones(len(matrix))
    hessian.initialize(len(matrix), "hess")
    hessian.update(step, matrix @ step)
    return hessian
