"""Splitting the data into groups of nearby points, for a cheap approximation to the likelihood."""

import torch
from torch import Tensor

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.numerics.tensors import map_tensors

_GROUPS = 4
_FEWEST_ROWS = 500  # With fewer, a likelihood's time is not in its factorisation.
_FEWEST_POINTS = 2  # In a group, for each input. Fewer say too little about the lengthscales.


def neighbourhoods(data: Observations) -> Observations | None:
    """Equal groups of nearby points as one batch, or None if that would not pay or is not possible.

    Taking the groups to be independent keeps most of the close pairs, which inform a kernel, where
    a random subset would lose them.
    """
    (n, d), observed = data.X.shape[-2:], data.observed()
    size = n // _GROUPS
    if data.batch_shape or size < _FEWEST_POINTS * d or observed.sum() < _FEWEST_ROWS:
        return None
    if (observed != observed[0]).any():  # A batch has one pattern of missing entries.
        return None
    groups = nearby_order(data.X[: size * _GROUPS], _GROUPS).view(_GROUPS, size)
    return map_tensors(lambda table: table[groups], data)


def nearby_order(X: Tensor, count: int) -> Tensor:
    """An order of `n x d` points in which each of `count` equal runs is a neighbourhood.

    Each run is halved at the median of its widest input, as in a k-d tree.
    """
    order = position = torch.arange(len(X), device=X.device)
    for level in range((count - 1).bit_length()):
        run, table = position * 2**level // len(X), X.detach()[order]
        zeros = table.new_zeros(2**level, table.shape[-1])
        means = zeros.index_add(0, run, table) / zeros.index_add(0, run, torch.ones_like(table))
        widest = zeros.index_add(0, run, (table - means[run]).square()).argmax(-1, keepdim=True)
        by_input = table.gather(-1, widest[run])[:, 0].argsort(stable=True)
        order = order[by_input[run[by_input].argsort(stable=True)]]
    return order
