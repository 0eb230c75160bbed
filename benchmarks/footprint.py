"""What a call asks of a device, apart from time."""

from collections.abc import Callable

import torch

from benchmarks.cases import Row
from botorch_deriv import sync_free
from tests.recorder import Recorder


def footprint(call: Callable[[], object], device: torch.device) -> Row:
    """Operations, read-backs and peak memory on the CUDA path.

    Without a GPU the memory is that of the tensors, and leaves out the libraries' own buffers.
    """
    if is_cuda := device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device) if is_cuda else 0
    with sync_free(), Recorder() as recorder:
        call()
    peak = torch.cuda.max_memory_allocated(device) - before if is_cuda else recorder.peak
    return {
        "operations": recorder.operations.total(),
        "read_backs": len(recorder.read_backs),
        "megabytes": peak / 1e6,
    }
