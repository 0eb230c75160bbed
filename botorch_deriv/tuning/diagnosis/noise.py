"""Finding out whether an objective is noisy.

To a GP, a rough function looks like a smooth one with noise. Only a replicate tells them apart, so
the model's suspicion asks for one, and the replicate decides.
"""

import numpy as np
from scipy.spatial import KDTree

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.surrogate.default_model import evidence_of
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.outliers import above_gaps
from botorch_deriv.tuning.table import Table

_NEAR = 2e-6  # In the unit cube.
_STEEPEST, _ROUNDING = 300.0, 1e-6  # A noise-free function's, relative to its typical range.
_LAST_PLACES = 4 * np.finfo(float).eps
_FEWEST_VALUES = 8
_LEAST_NOISE = 1e-7  # As a fraction of the values' variance.
_SUSPICIOUS = 2.0  # The gain in log likelihood at which noise is suspected.
_PATIENCE, _NOTABLE_NOISE = 20, 1e-4  # Evaluations, and a fraction of the values' variance.


def replicates_disagree(table: Table) -> bool | None:
    """Whether values at one point differ by more than rounding. None if that is yet to be seen."""
    table = table.successes()
    # Rows compare far faster as bytes. Adding 0 makes the two zeros one.
    rows = np.ascontiguousarray(table.U + 0.0).view(f"V{table.U.itemsize * table.U.shape[-1]}")
    _, first, place = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if len(first) == len(table.y):
        return None
    y, original = table.y, table.y[first[place]]
    allowed = _ROUNDING * np.minimum(np.abs(y), _ranges(table, y)) + _LAST_PLACES * np.abs(y)
    if (np.abs(y - original) > allowed).any():
        return True
    # A penalty repeats exactly despite noise. And if values tie, as counts do, so may a replicate.
    is_ordinary = _is_ordinary(table)
    values = y[first[is_ordinary[first]]]
    is_coarse = len(np.unique(values)) < len(values)
    return False if is_ordinary.sum() - len(values) >= (2 if is_coarse else 1) else None


def near_replicates_disagree(table: Table) -> bool:
    """Whether most values at nearly one point differ. They may only straddle a step, however."""
    table = table.successes()
    if len(y := table.y) < 2:
        return False
    distances, nearest = KDTree(table.U).query(table.U, k=2, p=np.inf, distance_upper_bound=_NEAR)
    i = np.flatnonzero(np.isfinite(distances[:, 1]))
    j = np.where(nearest[i, 0] == i, nearest[i, 1], nearest[i, 0])
    allowed = (_STEEPEST * distances[i, 1] + _ROUNDING) * _ranges(table, np.maximum(y[i], y[j]))
    # A minimum on a constraint keeps its slope, and the first values may all be near it.
    allowed += 2 * np.nansum(np.abs(table.slopes[i] * (table.U[i] - table.U[j])), -1)
    differs = np.abs(y[i] - y[j]) > allowed + _LAST_PLACES * np.abs(y[i])
    is_ordinary = _is_ordinary(table)
    return 2 * int((differs & is_ordinary[i] & is_ordinary[j]).sum()) > len(i)


def may_be_noisy(model: DerivGP, evaluations: int) -> bool:
    """Whether a fitted model suspects noise, or has not ruled it out after many evaluations.

    A rough kernel can pass through noisy values for a long time, and is no less likely for it.
    """
    if model._knows_value_noise:
        return False
    is_overdue = evaluations >= _PATIENCE and model.likelihood.noise.item() > _NOTABLE_NOISE
    return is_overdue or looks_noisy(model)


def looks_noisy(model: DerivGP) -> bool:
    """Whether a fitted model's noise explains the data better than exact values can."""
    if model._knows_value_noise or len(model._data.X) < _FEWEST_VALUES:
        return False
    if model.likelihood.noise.item() < _LEAST_NOISE:
        return False
    (noisy, fitted), (exact, _) = (evidence_of(model, is_exact) for is_exact in (False, True))
    threshold = noisy.log_likelihood(noisy.vector(fitted))[0] - _SUSPICIOUS
    if exact.log_likelihood(exact.vector(fitted))[0] >= threshold:
        return False  # It needs no fit to explain them as well.
    return bool(exact.log_likelihood(exact.vector(maximized(exact, fitted)[1]))[0] < threshold)


def _is_ordinary(table: Table) -> Mask:
    """Which values are below every wide gap, and so cannot be a penalty."""
    return ~np.any([np.zeros(len(table.y), bool), *above_gaps(table)], axis=0)


def _ranges(table: Table, y: Array) -> Array:
    """The distance from the lowest value to the typical one, or to each y if that is higher."""
    return np.maximum(table.typical, y) - table.y.min()
