"""Handing autograd a gradient that was computed along with its value."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def with_slopes(value: Tensor, inputs: Sequence[Tensor], slopes: Sequence[Tensor]) -> Tensor:
    """`value`, differentiable once in the inputs, whose leading dimensions are the value's.

    Args:
        slopes: Each element's gradient, shaped like the inputs, or none if it is not needed.
    """
    return _Known.apply(value, tuple(slopes), *inputs) if slopes else value


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, slopes: tuple[Tensor, ...], *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*slopes)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        slopes = ctx.saved_tensors  # A checkpoint allows one reading.
        return (
            None,
            None,
            *(upstream[..., *[None] * (s.dim() - upstream.dim())] * s for s in slopes),
        )
