"""Measuring in a new process, which has loaded nothing and holds no memory from earlier cases."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")


def in_a_new_process(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with as many threads as this process has."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_call, torch.get_num_threads(), function, *args).result()


def _call(threads: int, function: Callable[..., T], *args: Any) -> T:
    torch.set_num_threads(threads)
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        return function(*args)
