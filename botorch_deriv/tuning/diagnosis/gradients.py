"""Noticing gradients that plainly contradict the values.

Between two near points, `Δy ≈ Σ_k ḡ_k Δx_k` for their mean gradient ḡ, and exactly so on a
quadratic. The changes are regressed on those terms, whose coefficients should be 1. Noise, or
points too far apart, make the fit poor, and then nothing is said.

Ripples and steps between the points can still mislead that fit. So where a run can, it checks a
suspicion by one finite difference. Otherwise the fit must pass a much stricter significance level.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import stdtrit

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.table import Table

LAST_POINTS, _SPARE_PAIRS = 128, 4
_TOLERATED = (0.55, 1.8)  # The range of coefficients that count as 1.
_MISFIT = 0.3
_SUSPECT_LEVEL, _CERTAIN_LEVEL = 1e-4, 1e-6  # Significance levels of the t-test.
STEP = 1e-5  # The step of a finite difference, in the unit cube.


def gradient_errors(table: Table, stretch: Array) -> dict[int, float]:
    """For each axis whose partials are plainly wrong, the typical factor that corrects them."""
    if not (suspects := _regressed_factors(table, stretch, _SUSPECT_LEVEL)):
        return {}
    measured = [_differenced_factors(table, axis) for axis in range(table.U.shape[-1])]
    if any(_has_one(measured[axis] / factor) for axis, factor in suspects.items()):
        return {axis: c for axis, c in suspects.items() if not _has_one(measured[axis])}
    if any(map(_has_one, measured)):
        return {}  # This function has misled the fit before.
    return _regressed_factors(table, stretch, _CERTAIN_LEVEL)


def difference_point(table: Table, stretch: Array, is_real: Mask) -> Array | None:
    """The point of the cube whose value would check a suspect partial, if one is unchecked."""
    axes = [axis for axis in _regressed_factors(table, stretch, _SUSPECT_LEVEL) if is_real[axis]]
    if not axes or any(len(_differenced_factors(table, axis)) for axis in axes):
        return None
    if any(_has_one(_differenced_factors(table, axis)) for axis in range(len(is_real))):
        return None  # This function has misled the fit before.
    # The steepest slope stands out best from rounding.
    point = table.U[np.nanargmax(np.abs(table.slopes[:, axes[0]]))].copy()
    point[axes[0]] += STEP if point[axes[0]] < 0.5 else -STEP
    return point


def is_near_one(factors: Array) -> Mask:
    return (_TOLERATED[0] < factors) & (factors < _TOLERATED[1])


def _has_one(factors: Array) -> bool:
    return bool(is_near_one(factors).any())


def stepped_pairs(U: Array, steps: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows whose point plus its step is another row's, and those other rows."""
    gaps, ends = KDTree(U).query(U + steps, p=np.inf, distance_upper_bound=STEP / 10)
    return np.flatnonzero(np.isfinite(gaps)), ends[np.isfinite(gaps)]


def _differenced_factors(table: Table, axis: int) -> Array:
    """The finite difference over the partial, for each pair that is one step apart on the axis."""
    table = table.successes()
    i, j = stepped_pairs(table.U, STEP * (np.arange(table.U.shape[-1]) == axis))
    slopes, steps = (table.slopes[i] + table.slopes[j]) / 2, table.U[j] - table.U[i]
    with np.errstate(all="ignore"):
        return (table.y[j] - table.y[i]) / (slopes * steps)[:, axis]


def _regressed_factors(table: Table, stretch: Array, level: float) -> dict[int, float]:
    """The correcting factor of each axis whose partials are wrong, at this significance level.

    Args:
        stretch: What the chain rule has multiplied each partial by, for its log scale. A user who
            has applied that rule already is out by a factor that varies.
    """
    given = np.isfinite(table.slopes)
    axes = given.sum(0) > given.any(-1).sum() / 2
    rows = np.flatnonzero(given[:, axes].all(-1) & np.isfinite(table.y))[-LAST_POINTS:]
    U, y, slopes, stretch = table.U[rows], table.y[rows], table.slopes[rows], stretch[rows]
    # A constraint often depends on a few inputs, and the others have no factor to find.
    is_lacking, axes = ~axes, axes & (slopes != 0).any(0)
    if not axes.any() or len(rows) <= _SPARE_PAIRS:
        return {}
    i, j = near_pairs(U[:, axes | is_lacking])
    steps, variants = U[i] - U[j], (slopes, slopes * np.median(stretch, axis=0) / stretch)
    ends = np.sort([(slopes[end] * steps).sum(-1) for end in (i, j)], axis=0)
    if ((ends[0] <= y[i] - y[j]) & (y[i] - y[j] <= ends[1])).all():
        return {}  # As on any convex function, however far from a quadratic.
    # An axis with no partial is allowed a parabola.
    others = np.hstack([steps[:, is_lacking], (steps * (U[i] + U[j]))[:, is_lacking]])
    each = [(0.5 * (variant[i] + variant[j]) * steps)[:, axes] for variant in variants]
    for count in (len(i) // 4, len(i) // 2, len(i)):  # The closest pairs give the truest factors.
        # A factor for each axis, one for all, or a doubled chain rule: the first that fits decides.
        for terms in (each[0], each[0].sum(-1, keepdims=True), each[1]):
            factors = _wrong_factors((y[i] - y[j])[:count], terms[:count], others[:count], level)
            if factors is not None:
                named = zip(np.flatnonzero(axes), np.broadcast_to(factors, axes.sum()), strict=True)
                if errors := {int(axis): float(c) for axis, c in named if np.isfinite(c)}:
                    return errors
                break
    return {}


def near_pairs(U: Array) -> NDArray[np.int_]:
    """Each point with its nearest earlier one, closest first. The pairs form no cycle."""
    distances = np.where(np.tri(len(U), k=-1, dtype=bool), cdist(U, U), np.inf)
    shortest = distances.min(-1)
    later = [i for i in shortest.argsort(kind="stable") if 0 < shortest[i] < np.inf]
    return np.array([later, distances.argmin(-1)[later]], dtype=int)


def _wrong_factors(changes: Array, terms: Array, others: Array, level: float) -> Array | None:
    """The terms' coefficients where they are surely neither 1 nor 0, or None for a poor fit."""
    design, width = np.hstack([terms, others]), terms.shape[-1]
    if (freedom := len(design) - design.shape[-1]) < _SPARE_PAIRS:
        return None
    with np.errstate(all="ignore"):
        # Every pair counts alike, however small its changes. Each column's size is divided out.
        sizes = np.median(np.abs(design), axis=0)
        sizes = np.where(sizes > 0, sizes, np.abs(design).mean(0))
        weights = 1 / np.linalg.norm(design / sizes, axis=-1)
        design, changes = design / sizes * weights[:, None], changes * weights
        scale = np.abs(changes).max()
        changes = changes / scale
    if not (np.isfinite(design).all() and np.isfinite(changes).all()):
        return None
    inverse = np.linalg.pinv(design)
    fit = inverse @ changes
    misfit = np.linalg.norm(changes - design @ fit) / np.sqrt(freedom)
    if np.linalg.matrix_rank(design) < len(fit) or misfit > _MISFIT * np.median(np.abs(changes)):
        return None
    margins = -stdtrit(freedom, level) * misfit * np.linalg.norm(inverse, axis=-1)
    factors, margins = ((part * scale / sizes)[:width] for part in (fit, margins))
    is_off = (factors + margins < _TOLERATED[0]) | (factors - margins > _TOLERATED[1])
    return np.where(is_off & (np.abs(factors) > margins), factors, np.nan)
