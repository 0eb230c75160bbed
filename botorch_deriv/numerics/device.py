"""What differs between devices: the cost of reading a value, and the random state.

`torch.compile` is not used. On a CPU it saves about 1% of a likelihood's time, and it compiles for
8 s or more whenever the number of points changes.
"""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_SYNC_FREE = ContextVar("sync_free", default=False)
_SEEDS: ContextVar[random.Random | None] = ContextVar("seeds", default=None)


@contextmanager
def sync_free() -> Iterator[None]:
    """Run the acquisitions' CUDA code path, whatever the device.

    On the CPU, acquisitions skip negligible terms and stop loops early. Those shortcuts read
    values back to the host, which would stall a GPU, so they are never taken on one. Inside
    this context they are off on the CPU too.

    Example:
        >>> with sync_free():
        ...     value = acquisition(X)
    """
    token = _SYNC_FREE.set(True)
    try:
        yield
    finally:
        _SYNC_FREE.reset(token)


def takes_shortcuts(data: Tensor) -> bool:
    """Whether a computation on `data` may branch on its values."""
    return data.device.type == "cpu" and not _SYNC_FREE.get()


def making_on(device: torch.device) -> AbstractContextManager[object]:
    """`with device`, unless new tensors go there anyway. That context slows every operation."""
    return nullcontext() if torch.empty(0).device == device else device


def on_host(tensor: Tensor) -> NDArray[np.float64]:
    """A float64 NumPy array for SciPy and emcee, whatever the tensor's device and dtype."""
    return tensor.double().cpu().numpy()


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch's generators, then restore them. BoTorch's `manual_seed` restores no GPU's."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus, enabled=seed is not None, device_type="cuda"):
        if seed is not None:
            for generator in (torch.default_generator, *torch.cuda.default_generators):
                generator.manual_seed(int(seed))
        yield


@contextmanager
def own_seeds(seed: int) -> Iterator[None]:
    """Give `some_seed` a private stream, since other threads may use the global generator."""
    token = _SEEDS.set(random.Random(seed))
    try:
        yield
    finally:
        _SEEDS.reset(token)


def some_seed(seed: int | None = None) -> int:
    """The given seed, or the next of `own_seeds`, or one from torch's generator."""
    if seed is not None:
        return int(seed) % 2**63  # NumPy takes no negative one.
    if (source := _SEEDS.get()) is not None:
        return source.getrandbits(30)
    return int(torch.randint(2**30, (), device="cpu"))
