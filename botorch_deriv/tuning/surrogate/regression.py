"""The likeliest of a few GPs of the values: smooth or rough, plain or logarithmic."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.defaults import GRADIENT_LEVEL, VALUE_NOISE
from botorch_deriv.models.hyperparameters.evidence import Parameters, Terms
from botorch_deriv.models.hyperparameters.positive import Positive
from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.surrogate.default_model import POOLING, model_of
from botorch_deriv.tuning.surrogate.evidence import KNEE, WarpedEvidence
from botorch_deriv.tuning.surrogate.hyperparameters import fit_map, log_joint, maximized
from botorch_deriv.tuning.surrogate.thinning import Keyed, capacity, representatives
from botorch_deriv.tuning.surrogate.uneven_noise import UnevenNoiseGP
from botorch_deriv.tuning.surrogate.warping import Scale, Warp
from botorch_deriv.tuning.table import Table

# Past this many pairs of points times inputs, main effects would be most of a fit's cost.
_MAX_LAGS_OF_EFFECTS = 2**21
_FEWEST_POINTS = 10
_LARGEST_STD = 1e50  # Of the range of the values, so that a variance cannot overflow.
# A family within so many nats of the best may overtake it before the next checkpoint.
_CONTENDING = 8.0


class _Scaled(NamedTuple):
    """A table as tensors with values from 0 to 1, and the map that puts them there."""

    data: Observations
    rows: Rows
    scale: Scale


class _Family(NamedTuple):
    terms: Terms
    warp: Warp | None = None
    noise: tuple[Positive, Positive] = VALUE_NOISE, GRADIENT_LEVEL


_SMOOTH, _SMOOTH_LOG = _Family((RBFKernel,)), _Family((RBFKernel,), Warp.PEAKS)
_ROUGH_LOG, _WELLS = _Family((MaternKernel,), Warp.PEAKS), _Family((MaternKernel,), Warp.WELLS)
# Fine ripples swamp the slopes and pass for noise. This GP is of the trend beneath them.
_RIPPLES = replace(VALUE_NOISE, median=0.01), replace(GRADIENT_LEVEL, median=30.0)
_TREND = _Family((RBFKernel,), noise=_RIPPLES)
# Additive main effects average the noise out far sooner.
_ROUGH_WITH_EFFECTS = _Family((MaternKernel, _MainEffectsKernel))


@dataclass(frozen=True)
class Regression:
    """A fitted GP of a table's values, after `scale` has mapped them.

    Attributes:
        evidence: The log marginal likelihood plus the log hyperprior. It is a density over the
            user's units, so that regressions of one table can be compared across scales.
    """

    model: DerivGP
    scale: Scale
    evidence: float


@dataclass(frozen=True)
class _Fit:
    """A `Regression` whose model is yet to be built, with the parameters that were found."""

    family: _Family
    function: WarpedEvidence
    parameters: Parameters
    scale: Scale
    evidence: float

    def built(self) -> Regression:
        return Regression(model_of(self.function, self.parameters), self.scale, self.evidence)


def fit_regressions(
    table: Table, device: torch.device, is_noisy: bool, checkpoint: int = 0
) -> list[Regression]:
    """The models that are worth trying on a table with no failures, likeliest first.

    Without noise, only the likeliest is returned.

    Args:
        checkpoint: How many of the first rows have a fit that later steps share. Only the families
            that did well there are tried, each from the hyperparameters that it had.
    """
    if checkpoint < 2:
        return _completed(_from_priors(table, device, is_noisy), table, is_noisy)
    first = table.only(np.arange(len(table.y)) < checkpoint)
    scaled = _scaled(table, device)
    starts = _starts(Keyed.of(first), device, is_noisy)
    return _completed([_fit(family, scaled, start) for family, start in starts], table, is_noisy)


def fit_pilot(table: Table, device: torch.device) -> Regression:
    """The likelier of the smooth models with constant noise, which cannot bend to an outlier."""
    scaled = _scaled(table, device)
    return _ranked(_fit(family, scaled) for family in (_SMOOTH, _SMOOTH_LOG))[0].built()


def _from_priors(table: Table, device: torch.device, is_noisy: bool) -> list[_Fit]:
    scaled = _scaled(table, device)
    families = [_SMOOTH, _SMOOTH_LOG, _ROUGH_WITH_EFFECTS] if is_noisy else [_SMOOTH]
    fits = [_fit(family, scaled) for family in families]
    if not is_noisy or fits[1].evidence > fits[0].evidence:
        fits.append(_fit(_ROUGH_LOG, scaled))
    # A knee beyond all the values says that there are no peaks, so there may be wells. With noise
    # that logarithm would only magnify the noise on the plain.
    if not is_noisy and (fits[-1].scale.knee or 0) > 1:
        fits.append(_fit(_WELLS, scaled))
    if not is_noisy and np.isfinite(table.slopes).any():
        fits.append(_fit(_TREND, scaled))
    return fits


def _completed(fits: list[_Fit], table: Table, is_noisy: bool) -> list[Regression]:
    """Ranked and built, and in a noisy run with the likeliest once more, under uneven noise."""
    if not is_noisy:
        return [_ranked(fits)[0].built()]
    built = [fit.built() for fit in _ranked(fits)]
    if fits[0].function.has_known_noise:  # The user has said how it varies.
        return built
    return sorted([*built, _with_uneven_noise(built[0], table)], key=lambda fit: -fit.evidence)


# The result depends on the arguments alone. So a resumed run finds the same, and an Optuna study,
# which builds its run anew at every trial, gains as much.
@lru_cache(maxsize=16)
def _starts(first: Keyed, device: torch.device, is_noisy: bool) -> list[tuple[_Family, Parameters]]:
    """The families that are still contenders at a checkpoint, with their hyperparameters."""
    table = first.table
    # A start need not be exact, and half of the points cost an eighth as much.
    count = len(table.y) if is_noisy else max(_FEWEST_POINTS, capacity(table) // 2)
    fits = _contenders(_from_priors(table.only(representatives(table, count)), device, is_noisy))
    if count < len(table.y) and np.isnan(table.slopes).all():
        # Without gradients a checkpoint serves dozens of steps, which would each repeat this.
        scaled = _scaled(table, device)
        fits = _contenders([_fit(fit.family, scaled, fit.parameters) for fit in fits])
    return [(fit.family, fit.parameters) for fit in fits]


def _contenders(fits: list[_Fit]) -> list[_Fit]:
    bar = max(fit.evidence for fit in fits) - _CONTENDING
    return [fit for fit in fits if fit.evidence >= bar]


def _ranked(fits: Iterable[_Fit]) -> list[_Fit]:
    return sorted(fits, key=lambda fit: -fit.evidence)


def _scaled(table: Table, device: torch.device) -> _Scaled:
    span = np.ptp(table.y) or np.abs(np.nan_to_num(table.slopes)).max() or 1.0
    scale = Scale(float(table.y.min()), float(span))
    y, slopes = scale.modelled(table.y), table.slopes / span
    X, Y, dY = (torch.from_numpy(part).to(device) for part in (table.U, y[:, None], slopes))
    stds = table.y_std[:, None], np.where(np.isnan(slopes), np.nan, table.slope_stds)
    Yvar, dYvar = (X.new_tensor((part / span).clip(max=_LARGEST_STD) ** 2) for part in stds)
    directions = None if table.directions is None else X.new_tensor(table.directions)
    data = Observations(X, Y, Yvar, dY, dYvar, directions)
    return _Scaled(data, data.rows(), scale)


def _fit(family: _Family, scaled: _Scaled, start: Parameters | None = None) -> _Fit:
    """Fit from a start, or from the priors."""
    data, rows, scale = scaled
    n, d = data.X.shape
    terms = family.terms[:1] if d == 1 or n * n * d > _MAX_LAGS_OF_EFFECTS else family.terms
    warp = None if family.warp is None or _has_ties(on_host(data.Y), family.warp) else family.warp
    function = WarpedEvidence(data, rows, terms, POOLING, warp, *family.noise)
    value, parameters = maximized(function, start or {}, is_warm=start is not None)
    evidence = float(value) - function.num_rows * math.log(scale.span)
    if warp is not None:
        scale = replace(scale, knee=math.exp(parameters[KNEE].item()), warp=warp)
    return _Fit(family, function, parameters, scale, evidence)


def _has_ties(y: Array, warp: Warp) -> bool:
    """Whether so many values tie where the warp magnifies that its likelihood has no bound.

    A few tie lowest whenever a run converges. Two that tie highest are a penalty or a plateau.
    """
    ties = int((warp.distance(y) <= 1e-100).sum())
    return ties > (len(y) / 2 if warp is Warp.PEAKS else 1)


def _with_uneven_noise(fit: Regression, table: Table) -> Regression:
    """The same regression, fitted again with noise that varies over the box."""
    infeasible = np.flatnonzero(~table.is_feasible).tolist() if table.is_feasible.any() else []
    with torch.no_grad():
        even, model = log_joint(fit.model), UnevenNoiseGP(fit.model, infeasible)
    gain = log_joint(fit_map(model)) - even
    return Regression(model.with_known_noise(), fit.scale, fit.evidence + gain)
