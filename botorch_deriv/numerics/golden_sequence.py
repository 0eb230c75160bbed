"""A stand-in for uniform random numbers that needs no generator, and is the same on any device."""

import torch
from torch import Tensor

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def golden_sequence(count: int, device: torch.device, first: int = 0) -> Tensor:
    """The fractional parts of multiples of the golden ratio. Any run of them is evenly spread."""
    multiples = torch.arange(first + 1, first + 1 + count, dtype=torch.float64, device=device)
    return (multiples * _GOLDEN_RATIO).frac()
