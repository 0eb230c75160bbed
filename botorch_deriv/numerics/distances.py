"""Functions of pairwise distances that are accurate for close points, and need little memory.

Autograd never keeps the d differences of a pair. Expanding the square into matrix products would
lose the digits of small distances, so only the gradients are computed that way.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import broadcast_shape


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """`|a − b|²`, as `... x n x m`, for the rows of `... x n x d` and `... x m x d`. No gradient.

    On CUDA the exact `cdist` gives each pair a whole block of threads, of which d have work. So
    there the differences are broadcast, for as many inputs at a time as a chunk holds.
    """
    if takes_shortcuts(left):
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist").square_()
    a, b = left.mT.unsqueeze(-1), right.mT.unsqueeze(-2)
    pairs = broadcast_shape(a.shape[:-3], b.shape[:-3]).numel() * a.shape[-2] * b.shape[-1]
    parts = slices(left.shape[-1], pairs, left)
    sums = ((a[..., part, :, :] - b[..., part, :, :]).square_().sum(-3) for part in parts)
    return reduce(Tensor.add_, sums)


def half_squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Half the `squared_distances`, differentiably."""
    return _HalfSquares.apply(left, right)


def gaussian_kernel(left: Tensor, right: Tensor, log_height: Tensor) -> Tensor:
    """`exp(log_height − |a − b|² / 2)`, computed in place. `log_height` is `... x 1 x 1`."""
    return _GaussianKernel.apply(left, right, log_height)


def decay(exponent: Tensor) -> Tensor:
    """`exp(−exponent)`, floored far below rounding: subnormal numbers slow a CPU manyfold."""
    return exponent.clamp_max(-_lowest_exponent(exponent)).neg_().exp_()


class _HalfSquares(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return squared_distances(left, right).mul_(0.5)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        left, right = ctx.saved_tensors
        return _gradients(ctx, left, right, upstream, sign=1)


class _GaussianKernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, log_height: Tensor) -> Tensor:
        exponent = squared_distances(left, right).mul_(-0.5).clamp_min_(_lowest_exponent(left))
        ctx.save_for_backward(left, right, table := exponent.add_(log_height).exp_())
        return table

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        left, right, table = ctx.saved_tensors
        weights = upstream * table
        by_height = weights.sum((-2, -1), keepdim=True) if ctx.needs_input_grad[2] else None
        return *_gradients(ctx, left, right, weights, sign=-1), by_height


def _gradients(
    ctx: Any, a: Tensor, b: Tensor, weights: Tensor, sign: int
) -> tuple[Tensor | None, ...]:
    """The gradients of `sign · Σ weights |a − b|² / 2` in a and in b."""
    sides = zip(ctx.needs_input_grad, (a, b), (b, a), (weights, weights.mT), strict=False)
    return tuple(
        sign * (own * each.sum(-1, keepdim=True) - inner(other.mT, each).mT) if is_needed else None
        for is_needed, own, other, each in sides
    )


def _lowest_exponent(like: Tensor) -> float:
    return -144.0 if like.dtype == torch.float64 else -40.0
