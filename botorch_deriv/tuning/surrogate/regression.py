"""The likeliest of a few GPs of the values: smooth or rough, plain or logarithmic.

No Cholesky factor is extended between steps. Up to a few hundred rows a fresh one is as quick, and
a resumed run then chooses the same points.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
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
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import MODEL, SHARED
from botorch_deriv.tuning.surrogate.default_model import model_of
from botorch_deriv.tuning.surrogate.evidence import KNEE, WarpedEvidence
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.thinning import capacity, representatives
from botorch_deriv.tuning.surrogate.warping import Scale, Warp

_MAX_LAGS_OF_EFFECTS = 2**21  # Past this n² d, main effects would be most of a fit's cost.
_LARGEST_STD = 1e50  # Noise is clipped to this many ranges, so that a variance cannot overflow.


class _Scaled(NamedTuple):
    """A table as tensors with values from 0 to 1, and the map that puts them there."""

    data: Observations
    rows: Rows
    scale: Scale
    circles: tuple[int, ...]


class _Family(NamedTuple):
    terms: Terms
    warp: Warp | None = None
    noise: tuple[Positive, Positive] = VALUE_NOISE, GRADIENT_LEVEL


_SMOOTH, _SMOOTH_LOG = _Family((RBFKernel,)), _Family((RBFKernel,), Warp.PEAKS)
_ROUGH_LOG, _WELLS = _Family((MaternKernel,), Warp.PEAKS), _Family((MaternKernel,), Warp.WELLS)
# Fine ripples swamp the slopes and pass for noise. This GP is of the trend beneath them.
_TREND = _Family((RBFKernel,), noise=(MODEL.ripple_heights, MODEL.ripple_slopes))
# Additive main effects average the noise out far sooner.
_ROUGH_WITH_EFFECTS = _Family((MaternKernel, _MainEffectsKernel))


@dataclass(frozen=True)
class Regression:
    """A fitted GP of a table's merits, after `scale` has mapped them.

    Attributes:
        evidence: The log marginal likelihood plus the log hyperprior. It is a density over the
            user's units, so that regressions of one table can be compared across scales.
    """

    family: _Family
    function: WarpedEvidence
    parameters: Parameters
    scale: Scale
    evidence: float

    @cached_property
    def model(self) -> DerivGP:
        """It is built only if it is needed, since most candidates lose."""
        return model_of(self.function, self.parameters)


def fit_regressions(
    table: Table, device: torch.device, first: Table | None = None
) -> list[Regression]:
    """The models that are worth trying on a table with no failures, likeliest first.

    Args:
        first: An earlier table, whose fit later steps share. Only the families that did well there
            are tried, each from the hyperparameters that it had.
    """
    if first is None or len(first) < 2:
        fits = _from_priors(table, device)
    else:
        scaled = _scaled(table, device)
        fits = [_fit(family, scaled, start) for family, start in _starts(first, device)]
    return _ranked(fits)


def fit_pilot(table: Table, device: torch.device) -> Regression:
    """The likelier of the smooth models, which cannot bend to an outlier."""
    scaled = _scaled(table, device)
    return _ranked(_fit(family, scaled) for family in (_SMOOTH, _SMOOTH_LOG))[0]


def _from_priors(table: Table, device: torch.device) -> list[Regression]:
    scaled = _scaled(table, device)
    families = [_SMOOTH, _SMOOTH_LOG, _ROUGH_WITH_EFFECTS] if table.is_noisy else [_SMOOTH]
    fits = [_fit(family, scaled) for family in families]
    if not table.is_noisy or fits[1].evidence > fits[0].evidence:
        fits.append(_fit(_ROUGH_LOG, scaled))
    # A knee beyond all the values says that there are no peaks, so there may be wells. With noise
    # that logarithm would only magnify the noise on the plain.
    if not table.is_noisy and (fits[-1].scale.knee or 0) > 1:
        fits.append(_fit(_WELLS, scaled))
    if not table.is_noisy and np.isfinite(table.slopes).any():
        fits.append(_fit(_TREND, scaled))
    return fits


# The result depends on the arguments alone. So a resumed run finds the same, and an Optuna study,
# which builds its run anew at every trial, gains as much.
@lru_cache(maxsize=16)
def _starts(table: Table, device: torch.device) -> list[tuple[_Family, Parameters]]:
    """The families that are still contenders at a checkpoint, with their hyperparameters."""
    # A start need not be exact, and half of the points cost an eighth as much.
    count = max(SHARED.fewest_values, capacity(table) // 2)
    fits = _contenders(_from_priors(table.only(representatives(table, count)), device))
    if count < len(table) and np.isnan(table.slopes).all():
        # Values alone are cheap to fit, and the steps until the next checkpoint all gain.
        scaled = _scaled(table, device)
        fits = _contenders([_fit(fit.family, scaled, fit.parameters) for fit in fits])
    return [(fit.family, fit.parameters) for fit in fits]


def _contenders(fits: list[Regression]) -> list[Regression]:
    bar = max(fit.evidence for fit in fits) - MODEL.contending
    return [fit for fit in fits if fit.evidence >= bar]


def _ranked(fits: Iterable[Regression]) -> list[Regression]:
    return sorted(fits, key=lambda fit: -fit.evidence)


def _scaled(table: Table, device: torch.device) -> _Scaled:
    span = np.ptp(table.y) or np.abs(np.nan_to_num(table.slopes)).max() or 1.0
    scale = Scale(float(table.y.min()), float(span))
    y, slopes = scale.modelled(table.y), table.slopes / span
    X, Y, dY = (torch.from_numpy(part).to(device) for part in (table.U, y[:, None], slopes))
    stds = table.y_std[:, None], np.where(np.isnan(slopes), np.nan, table.slope_stds)
    Yvar, dYvar = (X.new_tensor((part / span).clip(max=_LARGEST_STD) ** 2) for part in stds)
    directions = X.new_tensor(table.directions[:, None]) if table.is_directional else None
    data = Observations(X, Y, Yvar, dY, dYvar, directions)
    return _Scaled(data, data.rows(), scale, table.circles.axes)


def _fit(family: _Family, scaled: _Scaled, start: Parameters | None = None) -> Regression:
    """Fit from a start, or from the priors."""
    data, rows, scale, circles = scaled
    n, d = data.X.shape
    terms = (
        family.terms[:1] if d == 1 or circles or n * n * d > _MAX_LAGS_OF_EFFECTS else family.terms
    )
    warp = None if family.warp is None or _has_ties(on_host(data.Y), family.warp) else family.warp
    function = WarpedEvidence(data, rows, terms, MODEL.pooling, warp, *family.noise, circles)
    value, parameters = maximized(function, start or {}, is_warm=start is not None)
    evidence = float(value) - function.num_rows * math.log(scale.span)
    if warp is not None:
        scale = replace(scale, knee=math.exp(parameters[KNEE].item()), warp=warp)
    return Regression(family, function, parameters, scale, evidence)


def _has_ties(y: Array, warp: Warp) -> bool:
    """Whether so many values tie where the warp magnifies that its likelihood has no bound.

    A few tie lowest whenever a run converges. Two that tie highest are a penalty or a plateau.
    """
    ties = int((warp.distance(y) <= 1e-100).sum())
    return ties > (len(y) / 2 if warp is Warp.PEAKS else 1)
