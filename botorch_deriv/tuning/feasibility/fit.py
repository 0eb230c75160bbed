"""Choosing each margin's likeliest GP from a few, with no optimiser.

The amplitude has a closed form, and a compression changes only the right-hand side. So one
factorisation for each lengthscale and noise level serves every margin, on every scale.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.feasibility.covariance import Rows, covariance
from botorch_deriv.tuning.feasibility.margins import NUGGET, MarginModel
from botorch_deriv.tuning.surrogate.thinning import representatives
from botorch_deriv.tuning.table import Table

_POINTS, _PARTIALS = 96, 96  # How many of each the model holds, but always two whole gradients.
# Lengthscales are in units of √d, and their logarithms have a normal prior.
_LENGTHS, _MEDIAN_LENGTH, _LENGTH_SPREAD = (0.1, 0.25, 0.6, 1.5, 4.0, 10.0), 0.5, 1.5
_NOISES = (1e-8, 1e-6, 1e-4, 1e-2)
_NOISE_COST = 5.0  # In nats, if the objective has no noise.
_KNEES = (0.9, 0.5, 0.1)  # Quantiles of a margin's size, past which it may be logarithmic.
_ROUNDS, _STRETCHES, _LEAST_RELEVANCE = 2, (0.6, 1.6), 0.03
_LEAST_AMPLITUDE = 1e-6  # Of a margin's size, so that even a constant one is uncertain.


class _Data(NamedTuple):
    """The margins on each of k scales.

    Attributes:
        is_observed: `m x 1 x N`.
        residuals: `m x k x N`, which are 0 where not observed.
        offsets: The `m x k` means that were subtracted from the values.
        units: `m x k`: what 1 on each scale is in the margin's own units, near 0.
        log_jacobians: `m x k`, of the maps to those scales.
    """

    rows: Rows
    is_observed: Tensor
    residuals: Tensor
    offsets: Tensor
    units: Tensor
    log_jacobians: Tensor


@dataclass(frozen=True)
class _Choice:
    """Each margin's hyperparameters, and their log posterior. All begin with m.

    Attributes:
        level: The lengthscales' geometric mean, in units of √d.
        relevance: `m x d`: that mean over each input's lengthscale.
        scale: The index of the scale.
    """

    evidence: Tensor
    level: Tensor
    relevance: Tensor
    noise: Tensor
    scale: Tensor
    amplitude: Tensor

    def or_likelier(self, other: "_Choice") -> "_Choice":
        is_kept = self.evidence >= other.evidence
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Choice(*(a.where(is_kept.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))


@torch.no_grad()
def fit_margins(table: Table, device: torch.device, is_noisy: bool) -> MarginModel | None:
    """The model of a table's margins, or None if it holds no value of any."""
    table = table.only(np.isfinite(table.y) & np.isfinite(table.margins).any(-1))
    if not len(table.y):
        return None
    data, cost = _data(table, device), 0.0 if is_noisy else _NOISE_COST
    one, even = data.rows.U.new_ones(1), torch.ones_like(data.rows.U[:1])
    best, *others = (
        choice
        for length in _LENGTHS
        for choice in _choices(data, length * one, even, [n * one for n in _noises(length)], cost)
    )
    for choice in others:
        best = best.or_likelier(choice)
    is_equality = torch.from_numpy(table.is_equality).to(device)
    # Values alone cannot follow a margin in every input at once, and most depend on only a few.
    for _ in range(_ROUNDS if data.rows.axes is None and even.numel() > 1 else 0):
        level, relevance = best.level, _relevance(_model(data, best, is_equality))
        for stretch in _STRETCHES:
            best = best.or_likelier(*_choices(data, stretch * level, relevance, [best.noise], cost))
    return _model(data, best, is_equality)


def _noises(length: float) -> list[float]:
    """The levels worth trying. A long lengthscale has a large amplitude, which dwarfs noise."""
    return [NUGGET, *(noise for noise in _NOISES if 1e-7 < noise * length**3 < 0.1)]


def _held(table: Table, count: int) -> Mask:
    """The latest rows, without which a run would repeat itself, and a cover of the others."""
    is_held = np.arange(len(table.y)) >= len(table.y) - max(1, count // 3)
    if not is_held.all():
        is_held[~is_held] = representatives(table.only(~is_held), count - int(is_held.sum()))
    return is_held


@np.errstate(all="ignore")
def _data(table: Table, device: torch.device) -> _Data:
    table = table.only(_held(table, _POINTS))
    (n, d), is_given = table.U.shape, np.isfinite(table.margin_slopes).sum(1) > 0
    if (has_any := is_given.any(-1)).any():
        count = max(2, _PARTIALS // int(is_given.sum(-1).max()))
        is_given[has_any] &= _held(table.only(has_any), count)[:, None]
    points, axes = is_given.nonzero()
    values, slopes = table.margins.T[:, None], table.margin_slopes[points, :, axes].T[:, None]
    knees = np.array([_knees(each) for each in table.margins.T])[..., None]
    # asinh(g / knee) is linear near 0, where it matters, and logarithmic far from it.
    stretches = 1 / np.hypot(knees, values)
    values, slopes = np.arcsinh(values / knees), slopes * stretches[..., points]
    sizes = np.nan_to_num(np.abs(values)).max(-1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    offsets = np.nansum(values, -1) / np.isfinite(values).sum(-1).clip(1)
    residuals = np.concatenate([values - offsets[..., None], slopes], -1) / sizes
    is_observed = np.isfinite(residuals).all(1, keepdims=True)
    places = np.append(np.arange(n), points)
    log_jacobians = np.where(is_observed, np.log(stretches / sizes)[..., places], 0).sum(-1)
    directions = np.zeros((len(places), d))
    directions[n + np.arange(len(axes)), axes] = 1
    parts = (
        np.where(is_observed, residuals, 0),
        offsets / sizes[..., 0],
        (knees * sizes)[..., 0],
        log_jacobians,
    )
    U, directed, *rest = (
        torch.from_numpy(part).to(device)
        for part in (table.U[places], directions, is_observed, *parts)
    )
    return _Data(Rows(U, directed if len(axes) else None), *rest)


def _knees(margin: Array) -> Array:
    """The first is so far out that it leaves the margin as it is."""
    sizes = np.abs(margin[np.abs(margin) > 0]) if (np.abs(margin) > 0).any() else np.ones(1)
    return np.append(min(1e6 * sizes.max(), 1e300), np.quantile(sizes, _KNEES))


def _rates(level: Tensor, relevance: Tensor) -> Tensor:
    return (math.sqrt(5 / relevance.shape[-1]) * relevance / level.unsqueeze(-1)).unsqueeze(-2)


def _gram(data: _Data, rates: Tensor) -> Tensor:
    """One covariance if the margins can share it. A row that a margin lacks stands alone."""
    gram, is_observed = covariance(data.rows, data.rows, rates), data.is_observed
    if is_observed.all():
        return gram
    return gram * (is_observed & is_observed.mT) + torch.diag_embed(~is_observed[:, 0])


def _root(gram: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors with noise, and which have failed, and are the identity instead."""
    gram = gram.clone()
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + noise.unsqueeze(-1))
    root, info = torch.linalg.cholesky_ex(gram)
    if info.any():
        root[info > 0] = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return root, info > 0


def _choices(
    data: _Data, level: Tensor, relevance: Tensor, noises: list[Tensor], noise_cost: float
) -> list[_Choice]:
    """For each noise level, every margin's likeliest scale and amplitude under this kernel."""
    gram, (m, k, rows) = _gram(data, _rates(level, relevance)), data.residuals.shape
    counts, found = data.is_observed.sum(-1).clamp_min(1), []
    prior = -0.5 * ((level / _MEDIAN_LENGTH).log() / _LENGTH_SPREAD).square()
    for noise in noises:
        root, has_failed = _root(gram, noise)
        columns = data.residuals.reshape(len(root), -1, rows).mT
        misfit = torch.linalg.solve_triangular(root, columns, upper=False).square().sum(-2)
        amplitudes = (misfit.view(m, k) / counts).sqrt().clamp_min(_LEAST_AMPLITUDE)
        evidence, scale = (data.log_jacobians - counts * amplitudes.log()).max(-1)
        volume = (root.diagonal(dim1=-2, dim2=-1).log() * data.is_observed[:, 0]).sum(-1)
        evidence = evidence - volume + prior - noise_cost * (noise > NUGGET)
        evidence = evidence.nan_to_num(-torch.inf).masked_fill(has_failed, -torch.inf)
        shared = level.expand(m), relevance.expand(m, -1), noise.expand(m)
        found.append(_Choice(evidence, *shared, scale, amplitudes.gather(1, scale[:, None])[:, 0]))
    return found


def _model(data: _Data, choice: _Choice, is_equality: Tensor) -> MarginModel:
    rates, each = _rates(choice.level, choice.relevance), range(len(choice.scale))
    root, _ = _root(_gram(data, rates), choice.noise)
    eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    residuals = data.residuals[each, choice.scale] / choice.amplitude.unsqueeze(-1)
    return MarginModel(
        data.rows,
        data.is_observed,
        rates,
        choice.noise,
        torch.linalg.solve_triangular(root, eye, upper=False),
        torch.cholesky_solve(residuals.unsqueeze(-1), root).mT,
        data.offsets[each, choice.scale] / choice.amplitude,
        data.units[each, choice.scale] * choice.amplitude,
        is_equality,
    )


def _relevance(model: MarginModel) -> Tensor:
    """How much the mean's partial in each input varies over the data, as an inverse length does."""
    U = (model.rows.U - 0.5) * model.rates
    r = torch.cdist(U, U)
    pulls = model.weights * (1 + r) * (-r).exp()
    spread = ((pulls @ U - pulls.sum(-1, keepdim=True) * U) * model.rates).std(-2, correction=0)
    logs = (spread / spread.amax(-1, keepdim=True)).nan_to_num(1).clamp_min(_LEAST_RELEVANCE).log()
    return (logs - logs.mean(-1, keepdim=True)).exp()
