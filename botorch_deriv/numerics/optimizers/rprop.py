"""Rprop (Riedmiller and Braun, 1993), which needs no scale for the function that it maximises."""

from collections.abc import Callable

import torch
from torch import Tensor

_GROW, _SHRINK = 1.2, 0.5


def rprop(
    function: Callable[[Tensor], Tensor],
    X: Tensor,
    first_step: Tensor | float,
    move: Callable[[Tensor, Tensor], Tensor],
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Follow the gradient's signs. A coordinate's step grows until its sign turns, then shrinks.

    Args:
        function: Maps `b x d` points to b values. Without a gradient, no step is taken.
        X: The starts.
        first_step: The size of the first step, for each coordinate or for all.
        move: Maps points and steps to the feasible points that they lead to.
        steps: The number of steps.

    Returns:
        Every iterate, as `(1 + steps) x b x d`, and their values, with −∞ for NaN. Values may fall
        along the way, so the last iterate need not be the best.
    """
    size, previous = first_step * torch.ones_like(X), torch.zeros_like(X)
    path, values = [], []
    for step in range(steps + 1):
        with torch.set_grad_enabled(step < steps):
            value = function(X := X.detach().requires_grad_())
        path.append(X.detach())
        values.append(value.detach())
        if not value.requires_grad:
            break
        sign = torch.autograd.grad(value, X, torch.ones_like(value))[0].nan_to_num(0.0).sign()
        size = size.addcmul(size, (sign * previous).clamp_(_SHRINK - 1, _GROW - 1))
        X, previous = move(path[-1], sign * size), sign
    return torch.stack(path), torch.stack(values).nan_to_num(-torch.inf)
