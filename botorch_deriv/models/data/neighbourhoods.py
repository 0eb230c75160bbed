"""Splitting the data into groups of nearby points, for a cheap approximation to the likelihood."""

import torch

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.numerics.tensors import map_tensors

_HALVINGS = 2
_FEWEST_ROWS = 500  # With fewer, a likelihood's time is not in its factorisation.
_FEWEST_POINTS = 2  # In a group, for each input. Fewer say too little about the lengthscales.


def neighbourhoods(data: Observations) -> Observations | None:
    """Equal groups of nearby points as one batch, or None if that would not pay or is not possible.

    Each group is halved at the median of its widest input. Taking the groups to be independent
    keeps most of the close pairs, which inform a kernel, where a random subset would lose them.
    """
    (n, d), observed = data.X.shape[-2:], data.observed()
    size = n // 2**_HALVINGS
    if data.batch_shape or size < _FEWEST_POINTS * d or observed.sum() < _FEWEST_ROWS:
        return None
    if (observed != observed[0]).any():  # A batch has one pattern of missing entries.
        return None
    groups = torch.arange(size * 2**_HALVINGS, device=data.X.device).unsqueeze(0)
    for _ in range(_HALVINGS):
        X = data.X[groups]
        widest = X.take_along_dim(X.std(-2, keepdim=True).argmax(-1, keepdim=True), -1)
        groups = groups.gather(-1, widest.squeeze(-1).argsort()).view(2 * len(groups), -1)
    return map_tensors(lambda table: table[groups], data)
