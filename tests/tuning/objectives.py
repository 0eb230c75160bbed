"""Objectives that other processes can import."""

import itertools
import os
import time
from pathlib import Path

import numpy as np

UNIT_SQUARE = [(0, 1), (0, 1)]


def bowl(x):
    return float(np.sum((x - 0.3) ** 2)), 2 * (x - 0.3)


def double_wells(x):
    """Its minima are near ±1 in each input, and the lowest is in the negative corner."""
    tilt = 0.1 * np.arange(1, len(x) + 1)
    return ((x**2 - 1) ** 2 + tilt * x).sum(), 4 * x * (x**2 - 1) + tilt


class AwkwardError(Exception):
    """Pickles, but does not unpickle."""

    def __init__(self, code, text):
        super().__init__(f"{text} {code}")


def fails_on_the_left(x):
    if x[0] < 0.25:
        raise AwkwardError(7, "diverged with code")
    return bowl(x)


def crashes_on_the_left(x):
    if x[0] < 0.25:
        os._exit(1)
    return bowl(x)


def kills_its_worker_once(folder, x):
    """The fifth call ends its process, as a lost machine would."""
    for number in itertools.count():
        try:
            (Path(folder) / str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        break
    if number == 4:
        os._exit(1)
    time.sleep(0.05)
    return bowl(x)


def off_centre(x):
    return float((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)


def process_id(x):
    return os.getpid()


def overflows(x):
    raise OverflowError
