"""Fitting a GP to each expensive constraint's margin, all in one batch."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from gpytorch.kernels import LinearKernel, MaternKernel

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.hyperparameters.defaults import VALUE_NOISE
from botorch_deriv.models.hyperparameters.evidence import NOISE, Parameters
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.surrogate.evidence import WarpedEvidence
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.margins import MIDDLE, MarginModel
from botorch_deriv.tuning.surrogate.thinning import Keyed, checkpoint, representatives
from botorch_deriv.tuning.surrogate.warping import Warp
from botorch_deriv.tuning.table import FIRST_VALUES, Table

# A fit holds so many values and as many partials. The posterior holds this multiple of them.
_POINTS, _MULTIPLE = 32, 3
_TERMS = MaternKernel, LinearKernel
_LARGEST = 1e100  # In typical sizes, so that no square overflows.
_POOLING = 1.0  # Looser than the objective's, since most margins depend on only a few inputs.
# Where the objective has none. A fit starts well above the median, so as to find any that there is.
_UNEXPECTED_NOISE = replace(VALUE_NOISE, median=1e-10, spread=5.0, headroom=1e6)
_CLEAR_GAIN = 0.5  # In nats. With few points, a noisy margin is often a little likelier as exact.


def fit_margins(table: Table, device: torch.device, is_noisy: bool) -> MarginModel | None:
    """The model of a table's margins, or None if it holds no value of any."""
    table = table.only(np.isfinite(table.y) & np.isfinite(table.margins).any(-1))
    if not (count := len(table.y)):
        return None
    first = table.only(np.arange(count) < checkpoint(count, _POINTS))
    parameters = _from_priors(Keyed.of(first), device, is_noisy)
    if len(first.y) < count:
        parameters = maximized(_evidence(table, device, is_noisy), parameters, is_warm=True)[1]
    evidence = _evidence(table, device, is_noisy, _MULTIPLE)
    if is_noisy:
        parameters = _with_exact_ones(evidence, parameters)
    vector, like = evidence.vector(parameters), evidence.data.X
    rows, process = evidence.standardized(vector), evidence.process(vector)
    process = replace(process, prior=replace(process.prior, constant=like.new_tensor(rows.mean)))
    return MarginModel(
        process.posterior(evidence.warped(vector, rows.spread)),
        like.new_tensor(np.exp(parameters[NOISE])),
        like.new_tensor(_sizes(table) * (evidence.knee(vector) * rows.spread)[:, 0]),
        torch.from_numpy(table.is_equality).to(device),
    )


@lru_cache(maxsize=16)
def _from_priors(first: Keyed, device: torch.device, is_noisy: bool) -> Parameters:
    """The fit at a checkpoint, from which the steps until the next one start."""
    return maximized(_evidence(first.table, device, is_noisy), {})[1]


def _with_exact_ones(evidence: WarpedEvidence, parameters: Parameters) -> Parameters:
    """Without the noise of those margins that are clearly likelier with none."""
    exact = {**parameters, NOISE: np.array(-np.inf)}
    without, noisy = (evidence.log_likelihood(evidence.vector(p))[0] for p in (exact, parameters))
    is_exact = without > noisy + _CLEAR_GAIN
    return {**parameters, NOISE: np.where(is_exact[:, None], -np.inf, parameters[NOISE])}


@np.errstate(over="ignore")
def _evidence(
    table: Table, device: torch.device, is_noisy: bool, multiple: int = 1
) -> WarpedEvidence:
    """Of a multiple of `_POINTS` values, and as many partials or that many whole gradients."""
    sizes, count = _sizes(table), multiple * _POINTS
    table = table.only(_held(table, count))
    is_given = np.isfinite(table.margin_slopes).sum(1) > 0
    if (has_any := is_given.any(-1)).any():
        count = max(multiple, count // int(is_given.sum(-1).max()))
        is_given[has_any] &= _held(table.only(has_any), count)[:, None]
    slopes = np.where(is_given[:, None], table.margin_slopes, np.nan)
    entries = np.dstack([table.margins, slopes]).swapaxes(0, 1)
    entries = np.where(np.isfinite(entries), entries / sizes[:, None, None], np.nan)
    X, both = (torch.from_numpy(part).to(device) for part in (table.U - MIDDLE, entries))
    Y, dY = both.clamp(-_LARGEST, _LARGEST).tensor_split([1], -1)
    data = Observations(X, Y, Y * torch.nan, dY, dY * torch.nan, None)
    noise = VALUE_NOISE if is_noisy else _UNEXPECTED_NOISE
    return WarpedEvidence(data, data.rows(), _TERMS, _POOLING, Warp.SIGNED, noise)


def _held(table: Table, count: int) -> Mask:
    """The latest rows, without which a run would repeat itself, and a cover of the others."""
    is_held = np.arange(len(table.y)) >= len(table.y) - max(1, count // 3)
    if not is_held.all():
        is_held[~is_held] = representatives(table.only(~is_held), count - int(is_held.sum()))
    return is_held


def _sizes(table: Table) -> Array:
    """The median size of each margin's first few values. Later ones crowd the boundary."""
    firsts = (each[each > 0][:FIRST_VALUES] for each in np.abs(table.margins).T)
    return np.array([2 * np.median(each / 2) if len(each) else 1.0 for each in firsts])
