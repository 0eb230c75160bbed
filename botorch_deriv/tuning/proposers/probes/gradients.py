"""Noticing gradients that plainly contradict the values.

Between two near points, `Δy ≈ Σ_k ḡ_k Δx_k` for their mean gradient ḡ, and exactly so on a
quadratic. The changes are regressed on those terms, whose coefficients should be 1. Noise, or
points too far apart, make the fit poor, and then nothing is said.

Ripples and steps between the points can still mislead that fit. So where a run can, it checks a
suspicion by one finite difference. Otherwise the fit must pass a much stricter significance level.
"""

import numpy as np
from scipy.special import stdtrit

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.constraints import Nonlinear
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.proposers.probes.columns import (
    STEP,
    Column,
    is_near_one,
    near_pairs,
    stepped_pairs,
)
from botorch_deriv.tuning.settings import PROBES, SHARED

Factors = dict[int, float]  # For each axis whose partials are wrong, what would correct them.
_SPARE_PAIRS = SHARED.fewest_values // 2  # A regression needs so many degrees of freedom.


def gradient_errors(column: Column) -> Factors:
    """The axes whose partials are plainly wrong, if any."""
    if not (suspects := _regressed_factors(column, PROBES.suspect_level)):
        return {}
    measured = _differenced_factors(column)
    if any(is_near_one(measured[axis] / factor).any() for axis, factor in suspects.items()):
        return {axis: c for axis, c in suspects.items() if not is_near_one(measured[axis]).any()}
    if is_near_one(np.concatenate(measured)).any():
        return {}  # This function has misled the fit before.
    return _regressed_factors(column, PROBES.certain_level)


def difference_point(column: Column, is_real: Mask) -> Array | None:
    """The point of the cube whose value would check a suspect partial, if one is unchecked."""
    if not (axes := [i for i in _regressed_factors(column, PROBES.suspect_level) if is_real[i]]):
        return None
    measured = _differenced_factors(column)
    if any(len(measured[axis]) for axis in axes) or is_near_one(np.concatenate(measured)).any():
        return None
    # The steepest slope stands out best from rounding.
    point = column.U[np.nanargmax(np.abs(column.slopes[:, axes[0]]))].copy()
    point[axes[0]] += STEP if point[axes[0]] < 0.5 else -STEP
    return point


@np.errstate(all="ignore")
def known_errors(known: KnownConstraints) -> tuple[str | None, Factors]:
    """The first known constraint whose given Jacobian is wrong. They are cheap to difference."""
    if not any(isinstance(each, Nonlinear) and each.jac for each in known.forms):
        return None, {}
    space = known.space
    U = space.to_cube(space.spread(SHARED.fewest_values, 0))
    given, differenced = known.jacobian(U), np.zeros((len(U), len(known.scales), space.num_axes))
    for axis in np.flatnonzero(~space.integer_axes):
        step = SHARED.near * (np.arange(space.num_axes) == axis)  # Far above single precision.
        above, below = (U + step).clip(0, 1), (U - step).clip(0, 1)
        rise = known.margins(above) - known.margins(below)
        differenced[..., axis] = rise / (above - below)[:, axis, None]
    factors = differenced / given
    is_notable = np.abs(differenced - given) > PROBES.precision * known.scales[:, None]
    is_live = space.live_axes(U)[:, None]
    shares = (is_notable & ~is_near_one(factors)).sum(0) / is_live.sum(0)
    is_wrong = shares >= 1 - PROBES.misfit  # A few points may disagree, as they would at kinks.
    for m in np.flatnonzero(is_wrong.any(-1)):
        axes = np.flatnonzero(is_wrong[m]).tolist()
        errors = {axis: float(np.nanmedian(factors[:, m, axis])) for axis in axes}
        return known.sides.names[known.sides.component[m]], errors
    return None, {}


@np.errstate(all="ignore")
def _differenced_factors(column: Column) -> list[Array]:
    """For each axis, the finite difference over the partial, at the pairs that are a step apart."""
    (_, U, y, slopes, *_), factors = column, []
    for axis, step in enumerate(STEP * np.eye(U.shape[-1])):
        i, j = stepped_pairs(U, step)
        factors.append((y[j] - y[i]) / ((slopes[i] + slopes[j]) / 2 * (U[j] - U[i]))[:, axis])
    return factors


def _regressed_factors(column: Column, level: float) -> Factors:
    """The axes whose partials are wrong at this significance level of a t-test."""
    if not column.is_live.all():
        column = column.in_busiest_branch()
    given = np.isfinite(column.slopes)
    axes = given.sum(0) > given.any(-1).sum() / 2
    rows = np.flatnonzero(given[:, axes].all(-1))[-PROBES.recent_points :]
    U, y, slopes, stretch = (part[rows] for part in column[1:5])
    # A constraint often depends on a few inputs, and the others have no factor to find.
    is_lacking, axes = ~axes, axes & (slopes != 0).any(0)
    if not axes.any() or len(rows) <= _SPARE_PAIRS:
        return {}
    is_lacking &= np.ptp(U, axis=0) > 0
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


def _wrong_factors(changes: Array, terms: Array, others: Array, level: float) -> Array | None:
    """The terms' coefficients where they are surely neither 1 nor 0, or None for a poor fit."""
    design, width = np.hstack([terms, others]), terms.shape[-1]
    # A category's axes repeat each other, which does not hide the terms' coefficients.
    rank = width + (np.linalg.matrix_rank(others) if others.size else 0)
    if (freedom := len(design) - rank) < _SPARE_PAIRS:
        return None
    with np.errstate(all="ignore"):
        # Every pair counts alike, however small its changes. Each column's size is divided out.
        sizes = np.median(np.abs(design), axis=0)
        sizes = np.where(sizes > 0, sizes, np.abs(design).mean(0))
        sizes[width:] += sizes[width:] == 0
        weights = 1 / np.linalg.norm(design / sizes, axis=-1)
        design, changes = design / sizes * weights[:, None], changes * weights
        scale = np.abs(changes).max()
        changes = changes / scale
    if not (np.isfinite(design).all() and np.isfinite(changes).all()):
        return None
    inverse = np.linalg.pinv(design, rcond=len(design) * np.finfo(float).eps)
    fit = inverse @ changes
    misfit = np.linalg.norm(changes - design @ fit) / np.sqrt(freedom)
    is_poor = misfit > PROBES.misfit * np.median(np.abs(changes))
    if is_poor or np.linalg.matrix_rank(design) < rank:
        return None
    margins = -stdtrit(freedom, level) * misfit * np.linalg.norm(inverse, axis=-1)
    factors, margins = ((part * scale / sizes)[:width] for part in (fit, margins))
    is_off = ~is_near_one(np.clip(1, factors - margins, factors + margins))
    return np.where(is_off & (np.abs(factors) > margins), factors, np.nan)
