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

    Each run is halved at the median of its widest input, as in a k-d tree. Widths are measured in
    ranks, so the order does not depend on the inputs' units, or on a warp that is being learned.
    """
    columns = X.detach().mT.contiguous()
    ranks = torch.searchsorted(columns.sort().values, columns).mT
    order = position = torch.arange(n := len(X), device=X.device)
    for level in range((count - 1).bit_length()):
        run, table = position * 2**level // n, ranks[order]
        zeros = table.new_zeros(2**level, table.shape[-1])
        sizes = zeros.index_add(0, run, torch.ones_like(table))
        deviations = table - zeros.index_add(0, run, table)[run] // sizes[run]
        widest = zeros.index_add(0, run, deviations.abs()).argmax(-1, keepdim=True)
        order = order[(run * n + table.gather(-1, widest[run])[:, 0]).argsort(stable=True)]
    return order
