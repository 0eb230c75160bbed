"""`minimize` on random two-dimensional quadratics, with gradients and 25 evaluations."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize


def cases(settings: Settings) -> Iterator[Case]:
    for unit, offset in settings.pick([(1, 0), (1e-5, 0), (1e3, 1e12)], [(1, 0)]):
        yield from grid(run, unit=[unit], offset=[offset], seed=settings.seeds(10))


def run(settings: Settings, unit: float, offset: float, seed: int) -> Row:
    """As a share of the objective's range on the box, which is `unit`."""
    random = np.random.default_rng(seed)
    centre, root = random.uniform(-0.9, 0.9, 2), random.normal(size=(2, 2))
    curvature = root @ root.T + 0.1 * np.eye(2)

    def bowl(x: np.ndarray) -> float:
        return (x - centre) @ curvature @ (x - centre)

    curvature /= max(map(bowl, itertools.product((-1, 1), repeat=2)))
    result = minimize(
        lambda x: (offset + unit * bowl(x), 2 * unit * curvature @ (x - centre)),
        [(-1, 1)] * 2,
        budget=settings.pick(25, 5),
        jac=True,
        seed=seed,
        device=settings.device,
        progress=False,
    )
    return {"regret": bowl(result.x)}


def report(tables: Tables, folder: Path) -> Report:
    regrets = tables["run"].groupby(["unit", "offset"], sort=False)["regret"]
    yield "Regret, as a share of the range", regrets.agg(["median", "max"])
