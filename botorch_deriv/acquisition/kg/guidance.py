"""What `qLogDerivKG` changes for a search from random starts, which shows itself by a gradient."""

import math

import torch
from torch import Tensor

from botorch_deriv.acquisition.kg.mean_maxima import MeanMaxima
from botorch_deriv.numerics.linalg import dot

# The weight of the penalty, and how far a point's log share may fall below an equal one for free.
_PULL, _FREE_GAP = 0.2, 1.0
_LEAST_SLOPE = 5e-3  # Of the log gain, for each correlation length.


def straggling(X: Tensor, merits: Tensor, lengths: Tensor, own: int) -> tuple[Tensor, ...]:
    """A penalty `Σ w log(1 + r²)`, where w rises from 0 to 1 as a point lags behind the others.

    A point that adds nothing to its batch has almost no gradient, and climbing its own gain only
    takes it to a minor maximum. So it is drawn to the leading points, which are r lengths away.

    Args:
        X: `... x q x d` batches.
        merits: `... x 1 x q`: the log of what each point would gain as the only new choice.
        lengths: `... x 1 x d` correlation lengths.
        own: How many of the points can move. The pending ones follow them.

    Returns:
        The `... x 1 x 1` penalty, and its gradients in the merits and in X.
    """
    q, rates = X.shape[-2], lengths.reciprocal().nan_to_num(0.0, 0.0)
    logs = merits.mT.log_softmax(-2)
    shares, lag = logs.exp(), (-logs - (_FREE_GAP + math.log(q))).relu_()
    lag[..., own:, :] = 0
    offsets = X - shares.mT @ X
    scaled = offsets * rates.square()
    spans, slack = dot(offsets, scaled) + 1, (lag.square() + 1).reciprocal_()
    distances, weights = spans.log() * (_PULL / q), 1 - slack
    by_lag = 2 * distances * lag * slack.square()
    by_offset = scaled * (weights / spans * (2 * _PULL / q))
    by_centre = -by_offset.sum(-2, keepdim=True)
    by_merit = shares * (by_lag.sum(-2, keepdim=True) + dot(offsets, by_centre)) - by_lag
    return weights.mT @ distances, by_merit.mT, by_offset.addcmul(shares, by_centre)


def levelled(gradient: Tensor, X: Tensor, maxima: MeanMaxima, own: int) -> Tensor:
    """A `b x q x d` gradient, less its part within the box wherever that is negligible.

    SciPy's tolerances are far finer than the fantasies' error. It would spend half of a search on
    the last thousandth of the gain.
    """
    is_free = torch.where(gradient > 0, maxima.bounds[1], maxima.bounds[0]) != X
    lengths = maxima.posterior.members.mean(maxima.lengths[..., 0, 0, :], 1)
    slopes = (gradient * is_free * lengths.where(lengths > 0, 1.0))[..., :own, :]
    is_level = slopes.norm(dim=(-2, -1), keepdim=True) < _LEAST_SLOPE
    return gradient.masked_fill(is_level & is_free, 0.0)
