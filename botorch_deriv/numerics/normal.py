"""The standard normal's lower tail, with the factor that underflows taken out.

Each `scaled_*` function is the quantity times `exp(depth(z))`. It stays of moderate size and
keeps its relative accuracy however far below zero z is.
"""

import math

import torch
from torch import Tensor

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
ROOT_HALF = math.sqrt(0.5)


def depth(z: Tensor) -> Tensor:
    """`min(z, 0)² / 2`."""
    return 0.5 * z.clamp_max(0).square()


def scaled_cdf(z: Tensor) -> Tensor:
    """`Φ(z)`, scaled."""
    x = z * -ROOT_HALF
    return 0.5 * torch.where(z < 0, torch.special.erfcx(x), x.erfc())


def scaled_improvement(z: Tensor) -> Tensor:
    """`E[(z + ε)⁺] = φ(z) + zΦ(z)`, scaled."""
    direct = DENSITY_AT_ZERO * torch.exp(-depth(-z)) + z * scaled_cdf(z)
    inverse = z.square().reciprocal()
    series = DENSITY_AT_ZERO * inverse * (1 - 3 * inverse * (1 - 5 * inverse))
    # The direct form loses eps·z² to cancellation, and the series omits 105/z⁶.
    return torch.where(z > -((105 / torch.finfo(z.dtype).eps) ** 0.125), direct, series)


def log_improvement(z: Tensor) -> Tensor:
    """`log E[(z + ε)⁺]`. Not for differentiation."""
    return scaled_improvement(z).log() - depth(z)


def standardize(distance: Tensor, deviation: Tensor) -> Tensor:
    """`distance / deviation`, limited so that its fourth power and that one's inverse exist."""
    limit = torch.finfo(distance.dtype).max ** 0.2
    return (distance / deviation).clamp(-limit, limit)
