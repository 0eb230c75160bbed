"""Squared distances that are exact for close points, and never hold each pair's d differences."""

from typing import Any

import torch
from torch import Tensor

from botorch_deriv.numerics.linalg import inner

EXACT_MODE = "donot_use_mm_for_euclid_dist"


def half_squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """`|a − b|² / 2`, as `... x n x m`, for the rows of `... x n x d` and `... x m x d`."""
    if right.dim() == 2:  # Broadcasting would copy it.
        return _HalfSquares.apply(left.flatten(end_dim=-2), right).view(
            *left.shape[:-1], len(right)
        )
    return _HalfSquares.apply(left, right)


class _HalfSquares(torch.autograd.Function):
    """Matrix products would cost the values their digits, but do for the gradient."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return torch.cdist(left, right, compute_mode=EXACT_MODE).square_().mul_(0.5)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        left, right = ctx.saved_tensors
        sides = zip(
            ctx.needs_input_grad, (left, right), (right, left), (upstream, upstream.mT), strict=True
        )
        return tuple(
            own * weights.sum(-1, keepdim=True) - inner(weights, other.mT) if is_needed else None
            for is_needed, own, other, weights in sides
        )
