"""Values that do not belong with the rest: penalties, blow-ups and spikes.

`above_gaps` and `far_from_prediction` only name suspects. These are set aside if the data are then
likelier.
"""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import betaln, gammaln
from scipy.stats import median_abs_deviation

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.models.posterior.leave_one_out import leave_one_out
from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.mvn.univariate import DENSITY_AT_ZERO
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.surrogate.predictions import moments_at
from botorch_deriv.tuning.surrogate.regression import Regression, fit_pilot
from botorch_deriv.tuning.table import Table

_GAP = 5.0  # A wide gap multiplies the excess over the lowest value by at least this.
_OUTLYING_STDS = 4.0
_FEWEST_VALUES = 8
_NEAR, _NEIGHBOURS = 0.02, 2  # A low value needs this many others this near, in the unit cube.
_LOG_RANGE = 20.0  # The range of an outlier's log size, summed over both signs.
_RARITY = 4.0  # Before any data, one value in 1 + this is expected to be an outlier.


def above_gaps(table: Table) -> list[Mask]:
    """The values above the lowest wide gap between the sorted values, and above the widest.

    A run that converges leaves gaps of its own. So the higher values must be beyond what the lower
    ones could reach across the box, given their range and their curvature.
    """
    order = table.y.argsort()
    excess, U = table.y[order] - table.y.min(), table.U[order]
    extent = (np.maximum.accumulate(U) - np.minimum.accumulate(U)).max(-1)
    with np.errstate(all="ignore"):
        widths = np.where(excess[:-1] > 0, excess[1:] / excess[:-1] * extent[:-1] ** 2, 0)
    wide = 1 + np.flatnonzero(widths > _GAP)
    ends = [end for end in wide if excess[end] > _curvature(U[:end], excess[:end])]
    cuts = {ends[0], max(ends, key=lambda end: widths[end - 1])} if ends else set()
    return [table.y >= table.y[order[end]] for end in sorted(cuts)]


def _curvature(U: Array, y: Array) -> float:
    """A low estimate of f's curvature, from nearest neighbours. Noise and slopes only add to it."""
    distances, nearest = KDTree(U).query(U, k=2)
    with np.errstate(all="ignore"):
        ratios = np.ptp(y[nearest], axis=-1) / distances[:, 1] ** 2
    return float(np.quantile(np.nan_to_num(ratios, nan=np.inf), 0.25, method="lower"))


def far_from_prediction(table: Table, fits: list[Regression]) -> Mask:
    """The values that are far from what the others predict.

    Outliers hide each other by inflating the fitted noise. So the most surprising quarter of the
    values is tested against a pilot model of the rest. A low value may be a narrow well, so it is a
    suspect only once others have been seen beside it, and never if a replicate is low too.
    """
    is_suspect = np.zeros(len(table.y), bool)
    if len(table.y) < _FEWEST_VALUES:
        return is_suspect
    scores = [_leave_one_out_scores(fit.model) for fit in fits]
    surprises = _surprises(np.array(scores), table.U, table.U, 1 + _NEIGHBOURS).max(0)
    if surprises.max() < _OUTLYING_STDS:
        return is_suspect
    is_suspect[surprises.argsort()[-len(surprises) // 4 :]] = True
    rest, like = table.only(~is_suspect), fits[0].model._data.X
    pilot = fit_pilot(rest, like.device)
    mean, std, noise = map(on_host, moments_at(pilot.model, like.new_tensor(table.U)))
    stretches = np.array([pilot.scale.stretch(each) for each in mean])
    noise = np.where(np.isnan(table.y_std), noise, table.y_std * stretches)
    errors = (pilot.scale.modelled(table.y) - mean) / np.hypot(std, noise)
    is_suspect &= _surprises(errors, table.U, rest.U, _NEIGHBOURS) > _OUTLYING_STDS
    low = np.flatnonzero(errors < 0)
    is_suspect[low] &= KDTree(table.U[low]).query(table.U[low], [2])[0][:, 0] > 0
    return is_suspect


def _surprises(scores: Array, U: Array, others: Array, count: int) -> Array:
    """The z-scores at U, made absolute wherever `count` of the other points are near."""
    distances = KDTree(others).query(U, [count], p=np.inf)[0][:, 0]
    return np.where(distances < _NEAR, np.abs(scores), scores)


def log_density(table: Table, is_outlier: Mask, fit: Regression) -> float:
    """The log density of the outliers' labels, values and slopes, given the fit to the rest.

    An outlier may have any order of magnitude, but tends to be like the other outliers. Its slopes
    are either of any magnitude too, or as the fit predicts.
    """
    kept, outliers = table.only(~is_outlier), table.only(is_outlier)
    count, middle = len(outliers.y), np.quantile(kept.y, 0.5, method="lower")
    total = betaln(1 + count, _RARITY + len(kept.y)) - gammaln(1 + count)
    spacings = np.diff(np.sort(np.abs(outliers.y - middle)), prepend=0)
    total += _log_uniform(spacings, kept.y - middle)
    for i in np.flatnonzero(np.isfinite(outliers.slopes).any(-1)):
        one = outliers.only(np.arange(count) == i)
        total += np.fmax(_log_uniform(one.slopes, kept.slopes), _log_predicted_slopes(one, fit))
    return total


def _log_uniform(numbers: Array, usual: Array) -> float:
    """A log density that is flat up to the mean size of `usual`, and then falls as `1 / size`."""
    numbers, usual = (np.abs(part[np.isfinite(part)]) for part in (numbers, usual))
    size = max((usual / max(len(usual), 1)).sum(), np.finfo(float).tiny)
    return -np.log(numbers.clip(size)).sum() - len(numbers) * math.log(_LOG_RANGE)


@torch.no_grad()
def _log_predicted_slopes(one: Table, fit: Regression) -> float:
    """The model's log predictive density of one result's slopes, in the user's units."""
    before, like = cached_posterior(fit.model), fit.model._data.X
    U, slopes = like.new_tensor(one.U), like.new_tensor(one.slopes)
    stretch = fit.scale.stretch(float(moments_at(fit.model, U)[0]))
    value = torch.full_like(U[:, :1], torch.nan)
    variances = (stretch * like.new_tensor(one.slope_stds)).square()
    directions = None if one.directions is None else like.new_tensor(one.directions)
    data = Observations(U, value, value, stretch * slopes, variances, directions)
    after = before.conditioned(before.units.observations(data), fit.model._noise)
    per_slope = (DENSITY_AT_ZERO * stretch / before.units.y_scale).log()
    return float(after.log_evidence() - before.log_evidence() + slopes.isfinite().sum() * per_slope)


def _leave_one_out_scores(model: DerivGP) -> Array:
    """How far each value is above what the other points predict, in robust standard deviations."""
    error, variance = leave_one_out(cached_posterior(model))
    known = model._units.observations(model._data).Yvar[:, 0]
    noise = known.where(~known.isnan(), model.likelihood.noise.detach())
    scores = on_host(error / (variance + noise).sqrt())
    return (scores - np.median(scores)) / (median_abs_deviation(scores, scale="normal") or 1.0)
