"""The step rule of Rprop (Riedmiller and Braun, 1993), which needs no scale for the function."""

import torch
from torch import Tensor


def rprop_sizes(size: Tensor, sign: Tensor, previous: Tensor) -> Tensor:
    """Each coordinate's step shrinks where the gradient's sign has turned, and else grows."""
    turn = sign * previous
    return torch.where(turn < 0, 0.5 * size, torch.where(turn > 0, 1.2 * size, size))
