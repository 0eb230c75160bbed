"""Osborne, Garnett and Roberts's rule for close evaluations: keep the slope between them.

They measure closeness in each member's lengthscale. Here it is one fixed distance, since an
ensemble's members must share their data for their likelihoods to be comparable. The correlation of
a slope's noise with the kept value's is ignored, so the rule is for exact data.
"""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.distances import half_squared_distances


def with_secants(data: Observations, first: int, U: Tensor, separation: float) -> Observations:
    """The points from `first` on, with each value that is too close to an earlier one replaced.

    It becomes the slope towards the nearest earlier value, at their midpoint. A repeated point has
    no slope, and keeps its value.

    Args:
        data: Every evaluation, without a batch shape, in the user's units.
        first: The index of the first new point.
        U: Their points in the model's units.
        separation: The distance, in those units, below which a value is replaced.
    """
    X, Y, Yvar = data.X, data.Y, data.Yvar
    order = torch.arange(len(X), device=X.device)
    has_value, nearest = data.observed()[:, 0], []
    for part in slices(len(X) - first, 2 * len(X), X):
        own = order[first:][part]
        halves = half_squared_distances(U[own], U)
        is_pair = (order < own.unsqueeze(-1)) & has_value & has_value[own, None]
        nearest.append(halves.where(is_pair, torch.inf).min(-1))
    half, neighbour = concatenated(nearest)
    is_close = (half > 0) & (half < separation**2 / 2)

    new = data.at(slice(first, None))
    if not is_close.any():
        return new
    i, j, gap = order[first:][is_close], neighbour[is_close], (2 * half[is_close, None]).sqrt()
    missing, directions = torch.full_like(gap, torch.nan), ((X[i] - X[j]) / gap).unsqueeze(-2)
    dY, dYvar = (Y[i] - Y[j]) / gap, (Yvar[i] + Yvar[j]) / gap.square()
    slopes = Observations(X[i].lerp(X[j], 0.5), missing, missing, dY, dYvar, directions)
    return replace(new, Y=new.Y.masked_fill(is_close.unsqueeze(-1), torch.nan)).extended(slopes)
