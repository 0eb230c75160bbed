"""A pool of promising single points, from which batches are put together."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.optimizers.rprop import rprop
from botorch_deriv.numerics.tensors import best_points
from botorch_deriv.optim.region import Region

Score = Callable[[Tensor], Tensor]

_LOCAL_STARTS, _STEPS = 64, 8
_FIRST_STEP = 0.15  # Of a correlation length.
_CANDIDATES_PER_START = 6
_KEPT_STEPS = (0, 2, 4)
_NEAR_DATA = 256


def promising_points(
    score: Score,
    region: Region,
    lengths: Tensor,
    data: Tensor | None,
    peaks: Callable[[Tensor], Tensor],
    raw_samples: int,
    least: int,
    seed: int,
) -> Tensor:
    """Points on and around many local maxima of `score`, best first.

    Args:
        score: Maps `m x d` points to m values.
        region: Where they may lie.
        lengths: The distance over which the score varies, in each input.
        data: The observed points, beside which the narrowest maxima are.
        peaks: Maps good points to further starts.
        raw_samples: How many space-filling points to score.
        least: The least number of local searches.
        seed: Seeds the random points.
    """
    num_starts = max(_LOCAL_STARTS, least)
    lengths = lengths.where(lengths > 0, 1.0)
    sources = [region.draw(raw_samples, seed)]
    if data is not None and len(data := region.admitted(data)):
        sources.append(near(data, region, seed + 1))
    with torch.no_grad():
        scores = score(torch.cat(sources)).split([len(X) for X in sources])
    # Each source has its own share, or the data's neighbours would crowd the others out.
    starts = [
        diverse_best(X[ranking(values)[: _CANDIDATES_PER_START * share]], lengths, share)
        for X, values, share in zip(sources, scores, (num_starts, num_starts // 4), strict=False)
    ]
    starts.append(region.admitted(peaks(torch.cat(starts if data is None else [data, *starts]))))
    first_step = _FIRST_STEP * lengths / region.width.where(region.width > 0, 1.0)
    path, values = rprop(score, torch.cat(starts), first_step, region.move, _STEPS)
    # Some early iterates are kept too: a large batch wants a maximum's flanks as well as its top.
    kept = [step for step in _KEPT_STEPS if step < len(path) - 1]
    X = torch.cat([best_points(path.transpose(0, 1), values.T)[:, 0], *(path[i] for i in kept)])
    return X[ranking(torch.cat([values.amax(0), *(values[i] for i in kept)]))]


def near(data: Tensor, region: Region, seed: int) -> Tensor:
    """Neighbours of each point, from a thousandth to a fifth of the box away."""
    centres = data.repeat(max(1, _NEAR_DATA // len(data)), 1)
    draws = shifted_sobol(len(centres), 1 + data.shape[-1], seed, data)
    return region.move(centres, 0.2 * 0.005 ** draws[:, :1] * (2 * draws[:, 1:] - 1))


def diverse_best(ranked: Tensor, lengths: Tensor, count: int) -> Tensor:
    """Of `... x m x d` points, best first, `count` that are likely to be at different maxima.

    Half are simply the best, and the rest are the farthest from any better point.
    """
    U = (ranked - ranked[..., :1, :]) / lengths.where(lengths > 0, 1.0)
    distance = torch.cdist(U, U)
    is_no_better = torch.ones_like(distance, dtype=torch.bool).triu_()
    isolation = distance.masked_fill_(is_no_better, torch.inf).amin(-1)
    isolation[..., : count // 2] = torch.inf
    return ranked.take_along_dim(ranking(isolation)[..., :count, None], -2)


def ranking(values: Tensor) -> Tensor:
    """Indices from the best value to the worst, with NaN last."""
    return values.nan_to_num(-torch.inf).argsort(descending=True, stable=True)
