"""The GP that best predicts the merit all over the box, for people to read.

A run's own model will not do. It expects the worst wherever it has not looked, and once a descent
has crowded a minimum, its logarithm magnifies that and little else. So the candidates here have a
fitted mean and mild logarithms, and are judged only at points that lie apart.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import t as student

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.defaults import default_kernel
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.models.posterior.leave_one_out import leave_one_out
from botorch_deriv.numerics.device import making_on, on_host
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.exploding import without_exploded
from botorch_deriv.tuning.data.noise import above_gaps
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import SHARED
from botorch_deriv.tuning.surrogate.fit import fit_surrogate
from botorch_deriv.tuning.surrogate.predictions import moments_at
from botorch_deriv.tuning.surrogate.thinning import capacity, representatives, with_fewer_gradients
from botorch_deriv.tuning.surrogate.warping import Scale, Warp

APART = 0.05  # Points that are closer in every input say much the same of the box as a whole.
_FITTED_ROWS, _HELD_ROWS = 400, 2000  # Of values and partials. More would take many seconds.
_KNEES = 1.0, 0.1  # The logarithms that are tried, by their knees' shares of the median distance.
_DEGREES = 4  # Errors are scored by Student's t, so that one surprise does not decide.
_PENALTY = 1e3  # A lone value this many ranges of the others above them is no part of their trend.
_LARGEST_STD = 1e50  # Noise is clipped to this, so that a variance cannot overflow.


class PlainFit(NamedTuple):
    """A GP on the unit cube.

    Attributes:
        scale: The map from the user's units to the GP's.
        noise: The standard deviation of the values' noise, on that scale.
        doubt: By how much its errors at points that were left out exceed those that it expects.
    """

    model: DerivGP
    scale: Scale
    noise: float
    doubt: float = 1.0


def plain_fit(table: Table, device: torch.device) -> PlainFit:
    """The best fit to a table with no failures, less its outliers."""
    table = table.only(~(_spikes(table, device) if table.is_noisy else _penalties(table)))
    is_fitted = _some(table := without_exploded(table), capacity(table))
    fitted, rest = table.only(is_fitted), table.only(~is_fitted)
    # Whole gradients in many inputs are cheap to fit, but not to leave out one at a time.
    is_known = np.isfinite(fitted.slopes)
    if is_known.sum() > _FITTED_ROWS and (is_known.all(-1) == is_known.any(-1)).all():
        best = _fit(fitted, next(_scales(table, fitted.y)), MaternKernel, device)
    else:
        best = _likeliest(table, with_fewer_gradients(fitted, _FITTED_ROWS), device)
    if not (len(rest) and (room := _HELD_ROWS - best.model._num_rows) > 0):
        return best
    rest = with_fewer_gradients(rest.only(_some(rest, room)), room)
    X, Y, Yvar, dY, dYvar = _tensors(rest, best.scale, device)
    model = best.model.condition_on_observations(X, Y, dY, Yvar=Yvar, dYvar=dYvar)
    return best._replace(model=model)


def _likeliest(table: Table, fitted: Table, device: torch.device) -> PlainFit:
    """The scale and the kernel by which the other points best predict those that lie apart."""
    is_apart, scored = _apart(fitted), []
    for scale, family in product(_scales(table, fitted.y[is_apart]), (RBFKernel, MaternKernel)):
        fit = _fit(fitted, scale, family, device)
        errors, widths = (part[is_apart] for part in _left_out(fit, fitted))
        score = student.logpdf(errors, _DEGREES).sum() - np.log(widths).sum()
        scored.append((score, fit._replace(doubt=max(1.0, np.mean(errors**2) ** 0.5))))
    return max(scored, key=lambda pair: np.nan_to_num(pair[0], nan=-np.inf))[1]


@torch.no_grad()
def _left_out(fit: PlainFit, table: Table) -> tuple[Array, Array]:
    """Each point's error given the others, in standard deviations, and those deviations."""
    posterior, stretches = cached_posterior(fit.model), _stretches(table, fit.scale)
    unit, (errors, variances) = (
        float(posterior.units.y_scale),
        map(on_host, leave_one_out(posterior)),
    )
    noise = np.where(np.isnan(table.y_std), fit.noise, table.y_std * stretches)
    stds = np.hypot(unit * np.sqrt(variances), noise)
    return unit * errors / stds, stds / stretches


def _some(table: Table, count: int) -> Mask:
    """At most `count` points. To favour the low ones among noisy values would be to favour luck."""
    if not table.is_noisy:
        return representatives(table, count)
    return np.isin(np.arange(len(table)), np.linspace(0, len(table) - 1, count).round())


def _penalties(table: Table) -> Mask:
    """The exact values with no slope, above a wide gap, that tie or are vast."""
    if len(table) < 3 or not (cuts := above_gaps(table)):
        return np.zeros(len(table), bool)
    _, place, counts = np.unique(table.y, return_inverse=True, return_counts=True)
    is_vast = (table.y - table.y.min()) / _PENALTY > np.ptp(table.y[~cuts[-1]])
    is_flat = ~np.nan_to_num(table.slopes).any(-1)
    return cuts[0] & is_flat & (is_vast | (counts[place] > 1))


def _spikes(table: Table, device: torch.device) -> Mask:
    """The noisy values that a run would set aside, or that surprise its thinned model."""
    is_judged = _some(table, capacity(table))
    judge = fit_surrogate(table.only(is_judged), device, is_thinned=True, is_final=True)
    with torch.no_grad():
        mean, std, noise = map(on_host, moments_at(judge.model, judge.tensor(table.U)))
    known = table.y_std * [judge.scale.stretch(each) for each in mean]
    allowed = SHARED.surprising_stds * np.hypot(std, np.fmax(noise, known))
    is_surprising = np.abs(judge.scale.modelled(table.y) - mean) > allowed
    return np.where(is_judged, ~np.isin(table.y, judge.ordinary.y), is_surprising)


def _apart(table: Table) -> Mask:
    """Points that cover the table, each in turn the farthest from those before it."""
    is_kept, distances = np.zeros(len(table), bool), np.full(len(table), np.inf)
    pick = int(table.y.argmin())
    while not is_kept.all() and (is_kept.sum() < SHARED.fewest_values or distances[pick] >= APART):
        is_kept[pick] = True
        distances = np.minimum(distances, np.abs(table.about(pick) - table.U[pick]).max(-1))
        pick = int(np.where(is_kept, -1, distances).argmax())
    return is_kept


def _scales(table: Table, usual: Array) -> Iterator[Scale]:
    """The plain scale of a table's values, and logarithms that suit the usual ones."""
    span = np.ptp(table.y) or np.abs(np.nan_to_num(table.slopes)).max() or 1.0
    yield (plain := Scale(float(table.y.min()), float(span)))
    middle = float(np.median(plain.modelled(usual)))
    warp = Warp.PEAKS if middle < 1 / 2 else Warp.WELLS
    if len(usual) >= SHARED.fewest_values and warp.distance(middle) > 0:
        yield from (replace(plain, knee=k * warp.distance(middle), warp=warp) for k in _KNEES)


def _fit(table: Table, scale: Scale, family: type[Kernel], device: torch.device) -> PlainFit:
    X, Y, Yvar, dY, dYvar = _tensors(table, scale, device)
    with making_on(device):
        kernel = default_kernel(X.shape[-1], torch.Size(), family, None, table.circles.axes).to(X)
    model = DerivGP(X, Y, Yvar, train_dY=dY, train_dYvar=dYvar, covar_module=kernel)
    model._warns_of_fits = False
    model.custom_fit(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        return PlainFit(model.eval(), scale, float(moments_at(model, X[:1])[2]))


def _stretches(table: Table, scale: Scale) -> Array:
    return np.array([scale.stretch(each) for each in scale.modelled(table.y)])


def _tensors(table: Table, scale: Scale, device: torch.device) -> list[Any]:
    """The points, and the values and partials on a scale, each followed by its noise's variance."""
    stretches, is_known = _stretches(table, scale)[:, None], np.isfinite(table.slopes)
    stds = table.y_std[:, None], np.where(is_known, table.slope_stds, np.nan)
    Yvar, dYvar = (_filled((each * stretches).clip(max=_LARGEST_STD) ** 2) for each in stds)
    dY = table.slopes * stretches if is_known.any() else None
    parts = table.U, scale.modelled(table.y)[:, None], Yvar, dY, dYvar
    return [None if part is None else torch.from_numpy(part).to(device) for part in parts]


def _filled(variances: Array) -> Array | None:
    """A `DerivGP` takes all of them or none, so the unknown ones are like the others."""
    is_known = np.isfinite(variances)
    return np.where(is_known, variances, variances[is_known].mean()) if is_known.any() else None
