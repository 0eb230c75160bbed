"""Running functions on the simulated device, which needs a process of its own."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import torch


def with_backend(function, *args):
    """`function(backend, *args)`, in the one process that has imported `backend.py`."""
    return _process().submit(_call, function, *args).result()


@cache
def _process():
    return ProcessPoolExecutor(1, get_context("spawn"))


def _call(function, *args):
    from tests.second_device import backend

    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        return function(backend, *args)
