"""Fitting a GP to each expensive constraint's margin, all in one batch."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from gpytorch.kernels import LinearKernel, MaternKernel

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.hyperparameters.defaults import VALUE_NOISE
from botorch_deriv.models.hyperparameters.evidence import NOISE, Parameters
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.regions.walk import farthest_first
from botorch_deriv.tuning.settings import MODEL, SHARED
from botorch_deriv.tuning.surrogate.evidence import WarpedEvidence
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.margins import MIDDLE, MarginModel
from botorch_deriv.tuning.surrogate.thinning import checkpoint, thinned
from botorch_deriv.tuning.surrogate.warping import Warp

_TERMS = MaternKernel, LinearKernel
_LARGEST = 1e100  # A margin is clipped to this many typical sizes, so that no square overflows.


def fit_margins(table: Table, device: torch.device) -> MarginModel | None:
    """The model of a table's margins, or None if it holds no value of any."""
    table = table.only(np.isfinite(table.y) & np.isfinite(table.margins).any(-1))
    if not (count := len(table)):
        return None
    first = table.only(np.arange(count) < checkpoint(count))
    parameters = _from_priors(first, device)
    if len(first) < count:
        parameters = maximized(_evidence(table, device), parameters, is_warm=True)[1]
    evidence = _evidence(table, device, MODEL.margin_multiple)
    if table.is_noisy:
        parameters = _with_exact_ones(evidence, parameters)
    vector, like = evidence.vector(parameters), evidence.data.X
    rows, process = evidence.standardized(vector), evidence.process(vector)
    process = replace(process, prior=replace(process.prior, constant=like.new_tensor(rows.mean)))
    return MarginModel(
        process.posterior(evidence.warped(vector, rows.spread)),
        like.new_tensor(np.exp(parameters[NOISE])),
        like.new_tensor(_sizes(table) * (evidence.knee(vector) * rows.spread)[:, 0]),
        torch.from_numpy(table.goal.sides.is_equality).to(device),
    )


@lru_cache(maxsize=16)
def _from_priors(first: Table, device: torch.device) -> Parameters:
    """The fit at a checkpoint, from which the steps until the next one start."""
    return maximized(_evidence(first, device), {})[1]


def _with_exact_ones(evidence: WarpedEvidence, parameters: Parameters) -> Parameters:
    """Without the noise of those margins that are clearly likelier with none."""
    exact = {**parameters, NOISE: np.array(-np.inf)}
    without, noisy = (evidence.log_likelihood(evidence.vector(p))[0] for p in (exact, parameters))
    is_exact = without > noisy + MODEL.clear_gain
    return {**parameters, NOISE: np.where(is_exact[:, None], -np.inf, parameters[NOISE])}


@np.errstate(over="ignore")
def _evidence(table: Table, device: torch.device, multiple: int = 1) -> WarpedEvidence:
    """The evidence of a bounded number of values, and as many partials or a few whole gradients."""
    sizes, count = _sizes(table), multiple * MODEL.margin_points
    table = table.only(thinned(table, count))
    is_given = np.isfinite(table.margin_slopes).sum(1) > 0
    if (has_any := is_given.any(-1)).any():
        count = max(multiple, count // int(is_given.sum(-1).max()))
        is_given[has_any] &= thinned(table.only(has_any), count)[:, None]
    slopes = np.where(is_given[:, None], table.margin_slopes, np.nan)
    entries = np.dstack([table.margins, slopes]).swapaxes(0, 1)
    entries = np.where(np.isfinite(entries), entries / sizes[:, None, None], np.nan)
    X, both = (torch.from_numpy(part).to(device) for part in (table.U - MIDDLE, entries))
    Y, dY = both.clamp(-_LARGEST, _LARGEST).tensor_split([1], -1)
    data = Observations(X, Y, Y * torch.nan, dY, dY * torch.nan, None)
    noise = VALUE_NOISE if table.is_noisy else MODEL.unexpected_noise
    settings = _TERMS, MODEL.margin_pooling, Warp.SIGNED, noise
    return WarpedEvidence(data, data.rows(), *settings, circles=table.circles.axes)


def _sizes(table: Table) -> Array:
    """Each margin's median size at the first points that are far apart.

    A descent soon meets its constraints to rounding, and such values say nothing of their size.
    """
    count = SHARED.first_values // 2
    order = farthest_first(table.U[: SHARED.first_values], count)
    order += np.setdiff1d(np.arange(len(table)), order).tolist()  # For margins unknown at those.
    firsts = (each[each > 0][:count] for each in np.abs(table.margins[order]).T)
    return np.array([2 * np.median(each / 2) if len(each) else 1.0 for each in firsts])
