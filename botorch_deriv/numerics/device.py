"""When it is cheap to look at a tensor's values from Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_SYNC_FREE = ContextVar("sync_free", default=False)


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
