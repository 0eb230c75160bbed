"""`log E[max_k I_k^p 1{k is feasible}]`, for Gaussian gains and independent Gaussian margins.

For one point this is its expected improvement times its probability of feasibility. For a batch,
term k is that product for point k, times the mean of a share from 1/q to 1. The share is taken on
draws in which point k is feasible and improves, so the relative error does not grow in the tails.

Indicators would leave the estimate with no gradient where one point takes over from another. So
each standardised margin is taken to be `√(1 − η²) v + η ξ`, where v has the true correlations and
all the points share ξ. Given v, point j is feasible with a probability `P_j`, and only if the
likelier points are. The expectation over ξ is then the area of the union of the rectangles
`I_j^p x P_j`, which is continuous in the draws. Each point's own probability is unchanged, as is
the value at a repeated point, and correlations move by at most 2η², which shrinks with the error of
the draws.

The area is integrated along rays from the origin. If rectangle j reaches `r_j` along a ray, the
share of term k is `max_j r_j² / Σ_j r_j²`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.numerics.improvement.importance_sampling import (
    Draws,
    draws_from,
    flat_batch,
    upper_tail,
)
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root, floored
from botorch_deriv.numerics.mvn.univariate import ROOT_HALF, limited, log_cdf_and_slope
from botorch_deriv.numerics.tensors import map_tensors

_BLUR = 8.0  # η times the square root of the number of draws.
_DOMINATED = 20.0  # The largest log ratio of two rectangles' sides. Its square exists in float32.


@dataclass(frozen=True)
class Outcomes:
    """Independent Gaussian vectors over q points: the gains, and then the margins of C constraints.

    A point is feasible if each of its margins lies between 0 and that margin's width.

    Attributes:
        mean: `... x (1 + C) x q`.
        covariance: `... x (1 + C) x q x q`.
        width: `... x (1 + C) x 1`, or None if no margin has an upper bound. The gains' is huge.
        loadings: `... x (1 + C) x q x m`: what the draws of an uncertain incumbent's m rivals add
            to the mean. The covariance is then what those draws leave.
    """

    mean: Tensor
    covariance: Tensor
    width: Tensor | None
    loadings: Tensor | None = None

    def log_probabilities(self) -> Tensor:
        """The `... x q` log probabilities that each point is feasible."""
        std = _deviations(self.covariance)
        width = None if self.width is None else self.width / std
        return log_within(limited(self.mean / std), width)[..., 1:, :].sum(-2)

    def feasible_gains(self, values: Tensor, floor: Tensor) -> Tensor:
        """The gains in `... x (1 + C) x r x s` draws: `floor` where infeasible, and never less."""
        is_met = values[..., 1:, :, :] > 0
        if self.width is not None:
            is_met &= values[..., 1:, :, :] < self.width[..., 1:, :, None]
        gains = values[..., 0, :, :].where(is_met.all(-3), -torch.inf)
        return gains.maximum(floor[..., None, None])


@dataclass(frozen=True)
class FeasibleDraws:
    """N fixed draws for each of q terms.

    Attributes:
        gains: Those for the gains.
        own: `C x q x N` uniform draws, which decide the margins of term k's own point.
        residuals: `C x q x qN` standard normal draws for the margins.
        rays: `2 x q x N`: points on the two far sides of the unit square, as reciprocals.
        rivals: `(1 + C) x m x qN` standard normal draws, for an uncertain incumbent.
    """

    gains: Draws
    own: Tensor
    residuals: Tensor
    rays: Tensor
    rivals: Tensor


@lru_cache(maxsize=8)
def feasible_draws(
    q: int, C: int, rivals: int, power: int, count: int, dtype: torch.dtype, device: torch.device
) -> FeasibleDraws:
    """`count` Sobol draws for each term. Do not modify them."""
    margins = C + (power == 0)
    with torch.inference_mode(False):
        sizes = [1 + q, 1, margins, margins * q, (1 + C) * rivals]
        host = torch.empty(0, dtype=torch.float64, device="cpu")
        uniform = sobol(q * count, sum(sizes), 0, host).T.clamp(1e-7, 1 - 1e-7).contiguous()
        first, turn, own, residuals, others = uniform.split(sizes)
        rays = torch.cat([2 * turn, 2 - 2 * turn]).clamp_max(1).reciprocal()
        tables = (
            own.view(margins, q, count),
            torch.special.ndtri(residuals).view(margins, q, q * count),
            rays.view(2, q, count),
            torch.special.ndtri(others).view(rivals, 1 + C, q * count).transpose(0, 1).contiguous(),
        )
        gains = draws_from(first.numpy(), q, power, dtype, device)
        return FeasibleDraws(gains, *(table.to(device, dtype) for table in tables))


def log_feasible_improvement(
    outcomes: Outcomes, draws: FeasibleDraws, incumbent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`log E[max_k I_k^p 1{k is feasible}]`, and the `... x q` values of each point alone.

    Args:
        outcomes: Their batch shapes broadcast.
        draws: From `feasible_draws`. A power of 0 gives the probability of a feasible improvement.
        incumbent: `... x qN` draws of an uncertain incumbent, which the gains must then beat.
    """
    batch, (size, q) = outcomes.mean.shape[:-2], outcomes.mean.shape[-2:]
    width, loadings = outcomes.width, outcomes.loadings
    flat = Outcomes(
        flat_batch(outcomes.mean, batch),
        flat_batch(outcomes.covariance, batch, 3),
        None if width is None else flat_batch(width, batch),
        None if loadings is None else flat_batch(loadings, batch, 3),
    )
    if incumbent is not None:  # Many batches share each model's draws.
        models = torch.arange(incumbent[..., 0].numel(), device=incumbent.device)
        models = models.view(incumbent.shape[:-1]).expand(batch).flatten()

    def evaluate(part: slice) -> tuple[Tensor, Tensor]:
        chunk = map_tensors(lambda table: table[part], flat)
        mean = chunk.mean.unsqueeze(-1)
        if incumbent is not None and chunk.loadings is not None:
            normals = draws.rivals[:, : chunk.loadings.shape[-1]]
            # Unlike a matrix product, this does not copy the draws across the batch.
            mean = mean + torch.einsum("bcqm,cmn->bcqn", chunk.loadings, normals)
            mean[:, 0] -= incumbent.reshape(-1, 1, mean.shape[-1])[models[part]]
        logs, shares = _terms(mean, chunk.covariance, chunk.width, draws)
        return (logs + shares).logsumexp((-2, -1)), logs.logsumexp(-1)

    cost = 12 * size * (q + 2) * draws.rays[0].numel()
    value, singles = concatenated(map_slices(evaluate, batch.numel(), cost, flat.mean))
    return value.view(batch), singles.view(*batch, q)


def _terms(
    mean: Tensor, covariance: Tensor, width: Tensor | None, draws: FeasibleDraws
) -> tuple[Tensor, Tensor | float]:
    """The logarithms of each point's `b x q x N` terms, and of their shares in the batch."""
    first = int(draws.gains.power > 0)  # A probability takes the gain for one more margin.
    width = None if width is None else width[:, first:]
    logs, reach = _feasibility(mean[:, first:], covariance[:, first:], width, draws)
    if first:
        log_gains, lengths = _improvements(mean[:, 0], covariance[:, 0], draws.gains)
        logs = logs + log_gains
        if reach is not None:
            reach = (lengths * draws.rays[0]).minimum(reach * draws.rays[1]).square()
    else:
        logs = logs - math.log(draws.own.shape[-1])
    return logs, 0.0 if reach is None else (reach.amax(-3) / reach.sum(-3)).log()


def log_within(z: Tensor, width: Tensor | None) -> Tensor:
    """`log P(0 < z + ε < width)` for a standard normal ε, accurate in both tails."""
    if width is None:
        return _log_cdf(z)
    z = z.minimum(width - z)
    return _log_cdf(z) + (-_log_beyond(z, width).expm1()).log()


def _improvements(mean: Tensor, covariance: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Each draw's log weight times `I_k^p`, and the `... x j x k x N` ratios `(I_j / I_k)^p`."""
    shape, eps = draws.normal.shape, torch.finfo(mean.dtype).eps
    covariance = floored(covariance)
    covariance = covariance + (eps**1.5 * mean[..., 0].detach().square()).diag_embed()
    root, mean = covariance_root(covariance), _by_term(mean, shape)
    variance = covariance.diagonal(0, -2, -1)
    std = variance.sqrt().unsqueeze(-1)
    z = (_own(mean) / std).expand(*std.shape[:-2], *shape)
    with torch.no_grad():
        s, logs, slopes = upper_tail(z, draws)
        logs = logs.add_(s.log(), alpha=draws.power)
    if z.requires_grad:
        one = z.new_ones(())
        with torch.no_grad():
            by_s, by_logs = slopes(s, 0 * one), slopes(draws.power * one, one)
        s, logs = with_gradients(s, [z], [by_s]), with_gradients(logs, [z], [by_logs])
    # Matheron's rule conditions a joint draw on `Y_k = gain`.
    gain, values = std * s, (root @ draws.residuals).unflatten(-1, shape) + mean
    regression = (covariance / variance.unsqueeze(-2)).unsqueeze(-1)
    values = values.addcmul(regression, (gain - _own(values)).unsqueeze(-3))
    ratios = (values / gain.unsqueeze(-3)).clamp(0, math.exp(_DOMINATED / draws.power))
    ratios = ratios.where(~torch.eye(shape[0], dtype=torch.bool, device=z.device)[..., None], 1.0)
    return logs + draws.power * std.log(), ratios if draws.power == 1 else ratios**draws.power


def _feasibility(
    mean: Tensor, covariance: Tensor, width: Tensor | None, draws: FeasibleDraws
) -> tuple[Tensor, Tensor | None]:
    """Term k's log probability of feasibility and, for a batch, the ratios `P_j / P_k`."""
    shape, std = draws.own.shape[-2:], _deviations(covariance).unsqueeze(-1)
    z = _by_term(limited(mean / std), shape)
    width = None if width is None else width.unsqueeze(-1) / std
    logs = log_within(_own(z), width)
    if shape[0] == 1:
        return logs.sum(-3).expand(*logs.shape[:-3], *shape), None
    correlation, blur = covariance / (std * std.mT), min(0.5, _BLUR / shape.numel() ** 0.5)
    is_own = torch.eye(shape[0], dtype=torch.bool, device=z.device)
    correlation = correlation.clamp(-1, 1).where(~is_own, 1.0)
    v = (covariance_root(correlation) @ draws.residuals).unflatten(-1, shape)
    # The own point's v is `kept · ε + η ξ'`. Its joint draw serves as ξ', being independent of
    # what Matheron's rule leaves.
    kept = math.sqrt(1 - blur**2)
    miss = kept * _drawn_within(_own(z), width, draws.own) + (blur - 1) * _own(v)
    v = v.addcmul(correlation.unsqueeze(-1), miss.unsqueeze(-3))
    width = None if width is None else width.unsqueeze(-1) / blur
    given = log_within((z / blur).add(v, alpha=kept / blur), width).sum(-4)
    ratios = (given - _own(given).unsqueeze(-3)).clamp(-_DOMINATED, _DOMINATED).exp()
    return logs.sum(-3), ratios


def _drawn_within(z: Tensor, width: Tensor | None, uniform: Tensor) -> Tensor:
    """Quantiles of a standard normal ε, given `0 < z + ε < width`."""
    if width is not None:  # Work from the end that is nearer to the mean, whose CDF has digits.
        sign = torch.where(2 * z > width, -1.0, 1.0)
        uniform, z = 0.5 + sign * (uniform - 0.5), z.minimum(width - z)
        uniform = 1 + (1 - uniform) * _log_beyond(z, width).expm1()
    # Where the CDF would underflow, the tail is nearly exponential, and keeps its shape.
    tail = -math.sqrt(-0.7 * math.log(torch.finfo(z.dtype).tiny))
    mild, deep = z.clamp_min(tail), z.clamp_max(tail)
    slack = mild - torch.special.ndtri(0.5 * (mild * -ROOT_HALF).erfc() * uniform)
    draws = slack * (tail / deep) - z
    return draws if width is None else sign * draws


def _deviations(covariance: Tensor) -> Tensor:
    return floored(covariance).diagonal(0, -2, -1).sqrt()


def _log_beyond(z: Tensor, width: Tensor) -> Tensor:
    """`log P(z + ε > width) − log P(z + ε > 0)`, which only rounding can make 0 or more."""
    return (_log_cdf(z - width) - _log_cdf(z)).clamp_max(-torch.finfo(z.dtype).eps)


def _log_cdf(z: Tensor) -> Tensor:
    with torch.no_grad():
        value, slope = log_cdf_and_slope(limited(z))
    return with_gradients(value, [z], [slope] if z.requires_grad else [])


def _by_term(mean: Tensor, shape: torch.Size) -> Tensor:
    """`... x j x k x N` means, or `... x j x 1 x 1` if the draws do not change them."""
    return mean.unflatten(-1, shape if mean.shape[-1] > 1 else (1, 1))


def _own(table: Tensor) -> Tensor:
    """The `... x q x N` entries of point k in term k."""
    return table[..., 0, :] if table.shape[-2] == 1 else table.diagonal(0, -3, -2).mT
