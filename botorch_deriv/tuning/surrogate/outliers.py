"""Values that do not belong with the rest: penalties, blow-ups and spikes.

Suspects are set aside only if all the data are then likelier.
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
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import OUTLIERS, SHARED
from botorch_deriv.tuning.surrogate.predictions import moments_at
from botorch_deriv.tuning.surrogate.regression import Regression, fit_pilot


def far_from_prediction(table: Table, fits: list[Regression]) -> Mask:
    """The values that are far from what the others predict.

    Outliers hide each other by inflating the fitted noise. So the most surprising quarter of the
    values is tested against a pilot model of the rest. A low value may be a narrow well, so it is a
    suspect only once two beside it are not low, and never if a replicate is low too.
    """
    is_suspect = np.zeros(len(table), bool)
    if len(table) < SHARED.fewest_values:
        return is_suspect
    scores = [_leave_one_out_scores(fit.model) for fit in fits]
    surprises = _surprises(np.array(scores), table.U, table.U, 3).max(0)
    if surprises.max() < SHARED.surprising_stds:
        return is_suspect
    is_suspect[surprises.argsort()[-len(surprises) // 4 :]] = True
    rest, like = table.only(~is_suspect), fits[0].model._data.X
    pilot = fit_pilot(rest, like.device)
    mean, std, noise = map(on_host, moments_at(pilot.model, like.new_tensor(table.U)))
    stretches = np.array([pilot.scale.stretch(each) for each in mean])
    noise = np.where(np.isnan(table.y_std), noise, table.y_std * stretches)
    errors = (pilot.scale.modelled(table.y) - mean) / np.hypot(std, noise)
    is_low = errors < -SHARED.surprising_stds
    is_suspect &= _surprises(errors, table.U, table.U[~is_low], 2) > SHARED.surprising_stds
    is_suspect[is_low] &= KDTree(table.U[is_low]).query(table.U[is_low], [2])[0][:, 0] > 0
    return is_suspect


def _surprises(scores: Array, U: Array, others: Array, count: int) -> Array:
    """The z-scores at U, made absolute wherever `count` of the other points are near."""
    distances = KDTree(others).query(U, [count], p=np.inf)[0][:, 0]
    return np.where(distances < OUTLIERS.near, np.abs(scores), scores)


def log_density(table: Table, is_outlier: Mask, fit: Regression) -> float:
    """The log density of the outliers' labels, values and slopes, given the fit to the rest.

    An outlier may have any order of magnitude, but tends to be like the other outliers. Its slopes
    are either of any magnitude too, or as the fit predicts.
    """
    kept, outliers = table.only(~is_outlier), table.only(is_outlier)
    count, middle = len(outliers.y), np.quantile(kept.y, 0.5, method="lower")
    total = betaln(1 + count, OUTLIERS.rarity + len(kept.y)) - gammaln(1 + count)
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
    return -np.log(numbers.clip(size)).sum() - len(numbers) * math.log(OUTLIERS.log_range)


@torch.no_grad()
def _log_predicted_slopes(one: Table, fit: Regression) -> float:
    """The model's log predictive density of one result's slopes, in the user's units."""
    before, like = cached_posterior(fit.model), fit.model._data.X
    U, slopes = like.new_tensor(one.U), like.new_tensor(one.slopes)
    stretch = fit.scale.stretch(float(moments_at(fit.model, U)[0]))
    value = torch.full_like(U[:, :1], torch.nan)
    variances = (stretch * like.new_tensor(one.slope_stds)).square()
    directions = like.new_tensor(one.directions[:, None]) if one.is_directional else None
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
