"""Moving on from a minimum that has been found.

The nugget leaves a trace of doubt at the best point. A model that expects nothing elsewhere would
spend the rest of the budget on it, and never find a deeper minimum.
"""

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from botorch_deriv.models.defaults import NOISE_FLOOR
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.snapshot import snapshot
from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.design import design
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.surrogate import Table

_WITNESSES, _NEAR, _TIED = 3, 1e-3, 1e-5  # In shares of the box, and of the typical range.
_NUGGET_DEVIATIONS, _LEAST_MARGIN = 30.0, 1e-3  # The second is in deviations of the values.
_SPARES = 32


def has_converged(table: Table) -> bool:
    """Whether the best few evaluations are nearly one point, with nearly one value."""
    best = table.y.argsort()[:_WITNESSES]
    if np.isfinite(table.y[best]).sum() < _WITNESSES:
        return False
    tolerance = _TIED * (table.typical - table.y[best[0]])
    return bool(np.ptp(table.U[best], axis=0).max() < _NEAR and np.ptp(table.y[best]) <= tolerance)


def margin(model: DerivGP) -> Tensor:
    """An improvement that the nugget cannot promise, in the units of the model's outcomes."""
    factor = snapshot(model)
    prior = factor.members.mean(factor.prior.kernel.variance[..., 0, 0], 1)[0]
    doubt = (smallest_nugget(prior.dtype) * prior + NOISE_FLOOR).sqrt()
    return factor.units.y_scale[0, 0] * (_NUGGET_DEVIATIONS * doubt).clamp_min(_LEAST_MARGIN)


def clear_of_failures(history: History, X: Array, seed: int) -> Array:
    """Once a run only explores, swap each point nearest to a failure for a space-filling one.

    A failure is a cliff to the model, and what lies behind it looks the least known.
    """
    space, has_failed = history.space, np.isnan(history.y)
    if not (has_failed.any() and has_converged(table := history.table())):
        return X
    spares = design(space, np.vstack([history.taken, X]), _SPARES + len(X), seed, may_repeat=False)
    points = np.vstack([X, spares])
    is_clear = ~has_failed[KDTree(table.U).query(space.to_cube(points))[1]]
    swapped = np.flatnonzero(~is_clear[: len(X)])[: is_clear[len(X) :].sum()]
    points[swapped] = spares[is_clear[len(X) :]][: len(swapped)]
    return points[: len(X)]
