"""Finding out whether an objective is noisy.

To a GP, a rough function looks like a smooth one with noise. Only two evaluations at nearly one
point tell them apart, so a model's suspicion asks for such a pair, and the pair decides.
"""

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.surrogate import Table, exact_twin, fit_likelihood

_PROBE_STEP, _TWIN_DISTANCE = 1e-6, 2e-6  # In shares of the box.
_STEEPEST, _ROUNDING = 300.0, 1e-6  # Of an exact function, in its typical range.
_FEWEST_VALUES = 8
_LEAST_NOISE = 1e-5  # Of the values' variance.
_SUSPECT, _CONVICT = 2.0, 4.0  # In nats.


def twins_disagree(table: Table) -> bool | None:
    """Whether most values at nearly one point differ. None if there are no such values."""
    U, y = (part[np.isfinite(table.y)] for part in (table.U, table.y))
    if len(y) < 2:
        return None
    distances, nearest = KDTree(U).query(U, k=2, p=np.inf, distance_upper_bound=_TWIN_DISTANCE)
    i = np.flatnonzero(np.isfinite(distances[:, 1]))
    if not len(i):
        return None
    j = np.where(nearest[i, 0] == i, nearest[i, 1], nearest[i, 0])
    ranges = np.maximum(table.typical, np.maximum(y[i], y[j])) - y.min()
    allowed = (_STEEPEST * distances[i, 1] + _ROUNDING) * ranges + 4 * np.spacing(np.abs(y[i]))
    return bool((np.abs(y[i] - y[j]) > allowed).mean() > 0.5)


def probe(history: History, model: DerivGP) -> Array | None:
    """`1 x d`: a twin for the best point, if the model suspects noise and none has been tried."""
    space = history.space
    U = space.to_cube(history.taken)
    has_twins = (KDTree(U).query(U, k=2, p=np.inf)[0][:, 1] < _TWIN_DISTANCE).any()
    if has_twins or space.integer_axes.all() or not looks_noisy(model, beyond_doubt=False):
        return None
    best = U[np.nanargmin(history.y)]
    twin = space.from_cube((best + _PROBE_STEP * np.where(best < 0.5, 1, -1))[None])
    # Bounds may be too narrow for their size to hold such a point.
    return twin if 0 < np.abs(space.to_cube(twin) - best).max() < _TWIN_DISTANCE else None


def looks_noisy(model: DerivGP, beyond_doubt: bool) -> bool:
    """Whether the fitted noise explains the data better than exact values can.

    Args:
        model: A single fitted model.
        beyond_doubt: Ask for more evidence, and try a rough kernel too.
    """
    if len(model._data.X) < _FEWEST_VALUES or model.likelihood.noise.item() < _LEAST_NOISE:
        return False
    with torch.no_grad():
        bar = model._log_likelihood().item() - (_CONVICT if beyond_doubt else _SUSPECT)
        if (twin := exact_twin(model, is_rough=False))._log_likelihood() >= bar:
            return False  # It needs no fit to explain them as well.
    if fit_likelihood(twin) >= bar:
        return False
    return not beyond_doubt or fit_likelihood(exact_twin(model, is_rough=True)) < bar
