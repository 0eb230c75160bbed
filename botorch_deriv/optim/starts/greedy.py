"""Putting batches together from a pool, one point at a time."""

import torch
from numpy.random import default_rng
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.numerics.distances import decay
from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.improvement.feasible import Outcomes, log_within
from botorch_deriv.numerics.linalg import covariance_root, floored, whiten
from botorch_deriv.numerics.mvn.univariate import limited, rough_log_improvement
from botorch_deriv.optim.starts.pool import Score

STARTING_MEMBERS = 16
_SAMPLES = 32
# The later restarts add noise of up to this size to the log gains, so that they differ.
_JITTER = 0.5
_CANDIDATES = 64
_FAR_BELOW = 4.0  # In standard deviations.


def improving_batches(criterion: Criterion, pool: Tensor, q: int, count: int, seed: int) -> Tensor:
    """`count x q x d` batches of the pool's points, with a large expected improvement."""
    pending = pool[:0] if criterion.X_pending is None else criterion.X_pending.flatten(end_dim=-2)
    baseline = pool[:0] if criterion._baseline is None else criterion._baseline
    # For q = 1, the points of one good batch are the most varied starts.
    shape = (count, 1) if q == 1 else (q, count)
    with torch.no_grad():
        # An ensemble is taken to be the one Gaussian with its mean and covariance.
        few = criterion._thinned(STARTING_MEMBERS)
        outcomes = few._outcomes(torch.cat([baseline, pending, pool]))
        mean, covariance = few._moments.members.moments(
            outcomes.mean.movedim(-2, 0), outcomes.covariance.movedim(-3, 0)
        )
        if criterion._lowest is not None:
            mean[0] -= criterion._lowest.mean()
        elif len(baseline):  # Its maximum is the level to beat, so put the incumbent far below.
            mean = mean - mean[0, 0] + _FAR_BELOW * covariance[0, 0, 0].relu().sqrt()
        width = None if outcomes.width is None else outcomes.width.view(-1, len(mean), 1).mean(0)
        known = len(baseline) + len(pending)
        picks = greedy_by_improvement(Outcomes(mean, covariance, width), known, *shape, seed)
    return pool.detach()[picks.view(count, q)]


@torch.inference_mode()
def greedy_by_improvement(
    outcomes: Outcomes, num_pending: int, q: int, restarts: int, seed: int
) -> Tensor:
    """`restarts x q` indices into a pool, each adding the most expected feasible improvement.

    The outcomes at the points picked so far are sampled. Given those, each candidate's gain is a
    closed form, so a few samples tell small gains apart, and do so far into the tail.

    Args:
        outcomes: Each point's gain on the incumbent, and its margins. The pending points are first.
        num_pending: The number of pending points. The indices returned do not count them.
    """
    # The axes are the outcome, the restart, the sample and the point.
    mean, covariance, width = outcomes.mean, outcomes.covariance, outcomes.width
    (count, size), steps, eps = mean.shape, num_pending + q, torch.finfo(mean.dtype).eps
    uniform = shifted_sobol(restarts * _SAMPLES, steps * count, seed, mean).clamp(eps, 1 - eps)
    draws = torch.special.ndtri(uniform).view(restarts, _SAMPLES, steps, count).movedim(-1, 0)
    jitter = torch.linspace(0, _JITTER, restarts, dtype=mean.dtype, device=mean.device)[:, None]
    preference = jitter * mean.new_tensor(default_rng(seed).uniform(-1, 1, (restarts, size)))
    preference[:, :num_pending] = -torch.inf

    def gains(values: Tensor) -> Tensor:
        if count == 1:
            return values[0].relu()
        return outcomes.feasible_gains(values.transpose(0, 1), mean.new_zeros(()))

    variance = covariance.diagonal(0, -2, -1)[:, None, None]
    floor = (eps**0.75 * variance).clamp_min(torch.finfo(mean.dtype).tiny)
    means = mean[:, None, None].expand(-1, restarts, 1, -1)
    columns, best, picks = covariance[:, :0], mean.new_zeros(restarts, 1, 1), []
    if num_pending:
        known, limit = covariance[:, :num_pending], variance.maximum(floor).sqrt()[:, 0]
        block = known[..., :num_pending] + floor[:, 0, 0, :num_pending].diag_embed()
        columns = whiten(known.mT, covariance_root(floored(block))).mT.clamp(-limit, limit)
        variance = variance - columns.square().sum(1)[:, None, None]
        means = means + draws[..., :num_pending] @ columns.unsqueeze(1)
        best = gains(means[..., :num_pending]).amax(-1, keepdim=True)
    variance = variance.expand(-1, restarts, -1, -1)
    columns = columns.unsqueeze(1).expand(-1, restarts, -1, -1)
    for step in range(num_pending, steps):
        std = variance.maximum(floor).sqrt()
        # The gains need few digits, and are most of the work.
        logs = rough_log_improvement(limited(((means[0] - best) / std[0]).float()))
        if count > 1:
            room = None if width is None else width[1:, None, None] / std[1:]
            logs = logs + log_within(limited(means[1:] / std[1:]), room).sum(0)
        top = logs.amax(-2, keepdim=True)
        gain = (decay(top - logs).sum(-2) * std[0, :, 0]).log_().add_(top[:, 0])
        picks.append(pick := (gain + preference).argmax(-1, keepdim=True))
        if step == steps - 1:
            break
        preference.scatter_(-1, pick, -torch.inf)
        # One step of a Cholesky factorisation conditions the pool on the picked point.
        at = pick[None, ..., None]
        column = covariance[:, pick] - columns.take_along_dim(at, -1).mT @ columns
        column = (column / std.take_along_dim(at, -1)).clamp(-std, std)
        columns, variance = torch.cat([columns, column], -2), variance - column.square()
        means = means.addcmul(draws[..., step, None], column)
        best = best.maximum(gains(means.take_along_dim(at, -1)))
    return torch.cat(picks, -1) - num_pending


def greedy_by_value(score: Score, pool: Tensor, q: int, restarts: int) -> Tensor:
    """`restarts x q x d` batches for any criterion. Each begins with another of the best points.

    Args:
        score: Maps `b x q x d` batches to b values.
        pool: Points, best first.
    """
    batches = pool[torch.arange(restarts, device=pool.device) % len(pool)].unsqueeze(-2)
    candidates = pool[:: max(1, len(pool) // _CANDIDATES)]
    for _ in range(1, q):
        grown = []
        for batch in batches:  # One at a time, since BoTorch's criteria do not bound memory.
            is_new = (candidates.unsqueeze(-2) != batch).any(-1).all(-1)
            new = candidates[is_new] if is_new.any() else candidates
            trials = torch.cat([batch.expand(len(new), -1, -1), new.unsqueeze(-2)], -2)
            grown.append(trials[score(trials).nan_to_num(-torch.inf).argmax()])
        batches = torch.stack(grown)
    return batches
