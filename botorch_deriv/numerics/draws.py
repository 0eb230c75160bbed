"""Quasi-random draws that are the same on every device."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_deriv.numerics.linalg import covariance_root, whiten

_BITS = SobolEngine.MAXBIT


def sobol(count: int, d: int, seed: int, like: Tensor) -> Tensor:
    """Scrambled Sobol points in the unit cube."""
    with torch.device("cpu"):
        points = SobolEngine(d, scramble=True, seed=seed).draw(count, dtype=like.dtype)
    return points.to(like.device)


def shifted_sobol(count: int, d: int, seed: int, like: Tensor) -> Tensor:
    """Sobol points from one cached scrambled sequence, under a digital shift chosen by the seed.

    They are as evenly spread as `sobol`'s, and save its millisecond or more of scrambling.
    """
    flips = np.random.default_rng(seed).integers(2**_BITS, size=d)
    digits = _digits(1 << (count - 1).bit_length(), d)[:count] ^ flips
    return torch.from_numpy(digits / 2**_BITS).to(like)


@lru_cache(maxsize=32)
def _digits(count: int, d: int) -> NDArray[np.int64]:
    points = sobol(count, d, 0, torch.empty(0, dtype=torch.float64, device="cpu"))
    return (points * 2**_BITS).long().numpy()


@lru_cache(maxsize=16)
def balanced_normals(
    count: int, d: int, seed: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Antithetic standard normal draws, `count` rounded up to even. Do not modify them.

    From 2d draws on, their sample covariance is made exactly the identity. An optimiser would
    otherwise find their chance correlations, and exploit them.
    """
    pairs = (count + 1) // 2
    with torch.inference_mode(False), torch.device("cpu"):
        uniform = sobol(pairs, d, seed, torch.empty(0, dtype=torch.float64))
        half = torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10))
        if pairs >= d:
            left, _, right = torch.linalg.svd(half, full_matrices=False)
            half = pairs**0.5 * left @ right
        return torch.cat([half, -half]).to(device, dtype)


def fresh_normals(count: int, d: int, seed: int, turn: int, like: Tensor) -> Tensor:
    """Draws like `balanced_normals`, different at each turn, and made on the device.

    Each turn shifts the same Sobol points further round the unit torus (Cranley and Patterson,
    1976), so only the first has anything to upload.
    """
    table = _kept_sobol((count + 1) // 2 + 1, d, seed, like.dtype, like.device)
    uniform = table[:-1].add(table[-1], alpha=turn).frac()
    half = torch.special.ndtri(uniform.clamp(1e-7, 1 - 1e-7))
    if len(half) >= d:
        half = whiten(half, covariance_root(half.T @ half / len(half)))
    return torch.cat([half, -half])


@lru_cache(maxsize=4)
def _kept_sobol(count: int, d: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return sobol(count, d, seed, torch.empty(0, dtype=dtype, device=device))
