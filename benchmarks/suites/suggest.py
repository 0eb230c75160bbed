"""Choosing a batch, mostly on Hartmann-6, against BoTorch's qLogEI and qLogNEI.

`suggest` races their sequential search, and our criteria race them under plain `optimize_acqf`.

With much noise, most of our time in that call goes to the exact values at the raw samples, which a
sequential search asks for once for each point.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann, Levy
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, sampled, timed, unit_box
from benchmarks.peers import RAW_SAMPLES, RESTARTS
from benchmarks.tables import Report, Tables, race
from botorch_deriv import qLogAnalyticEI, qLogAnalyticNoisyEI, suggest
from tests.examples import moments
from tests.oracles.sampling import normal_draws

ANY_DTYPE = True
PROBLEMS = {"Hartmann-6": Hartmann(dim=6), "Levy-10": Levy(dim=10)}
# The problem, q, the noise's standard deviation, whether the search is sequential, and the runs.
PLAIN = [
    ("Hartmann-6", 4, 0.0, False, 8),
    ("Hartmann-6", 8, 0.0, False, 8),
    ("Hartmann-6", 4, 0.0, True, 8),
    ("Hartmann-6", 4, 0.1, False, 4),
    ("Hartmann-6", 4, 0.5, False, 8),
    ("Hartmann-6", 4, 0.5, True, 4),
    ("Levy-10", 4, 0.0, False, 4),
    ("Levy-10", 4, 0.0, True, 4),
    ("Levy-10", 4, 0.5, False, 4),
]
QUICK = [("Hartmann-6", 2, 0.0, False, 1), ("Levy-10", 2, 0.0, True, 1)]
_SPREAD = 0.4  # The standard deviation of Hartmann-6, to which the other function is scaled.


class Task(NamedTuple):
    """The two criteria are built on each call, so that building them is timed too."""

    ours: Callable[[], AcquisitionFunction]
    stock: Callable[[], AcquisitionFunction]
    judge: Callable[[Tensor], float]


def cases(settings: Settings) -> Iterator[Case]:
    sizes = settings.pick([4, 8], [2])
    yield from grid(exact, q=sizes, seed=settings.seeds(12))
    for n, noise in settings.pick([(100, 0.1), (100, 0.5)], [(10, 0.1)]):
        yield from grid(noisy, n=[n], noise=[noise], seed=settings.seeds(8))
    for problem, q, noise, sequential, runs in settings.pick(PLAIN, QUICK):
        labels = {"problem": [problem], "q": [q], "noise": [noise], "sequential": [sequential]}
        yield from grid(plain, **labels, seed=settings.seeds(runs))


def exact(settings: Settings, q: int, seed: int) -> Row:
    return _race(_exact_task(*hartmann(60, seed, settings)[:2]), unit_box(6, settings), q)


def noisy(settings: Settings, n: int, noise: float, seed: int) -> Row:
    task = _noisy_task(*hartmann(n, seed, settings)[:2], noise)
    return _race(task, unit_box(6, settings), settings.pick(4, 2))


def plain(
    settings: Settings, problem: str, q: int, noise: float, sequential: bool, seed: int
) -> Row:
    """The same call for both criteria. Each batch is also scored against `suggest`'s."""
    X, Y, _ = sampled(PROBLEMS[problem], 100 if noise else 60, seed, settings)
    Y = Y if problem == "Hartmann-6" else _SPREAD * Y / Y.std()
    task, box = (
        _noisy_task(X, Y, noise) if noise else _exact_task(X, Y),
        unit_box(X.shape[-1], settings),
    )

    def search(build: Callable[[], AcquisitionFunction]) -> Tensor:
        return optimize_acqf(build(), box, q, RESTARTS, RAW_SAMPLES, sequential=sequential)[0]

    (batch, our_time), (stock_batch, stock_time) = (
        timed(search, task.ours),
        timed(search, task.stock),
    )
    ours, stock, best = map(task.judge, (batch, stock_batch, suggest(task.ours(), box, q)[0]))
    shares = {"share": ours / best, "peer_share": stock / best}
    return {"ours": our_time, "peer": stock_time, "quality": ours / stock, **shares}


def _exact_task(X: Tensor, Y: Tensor) -> Task:
    model = fitted(SingleTaskGP(X, Y))

    def true_value(batch: Tensor) -> float:
        return (posterior_draws(model, batch, 18).amax(-1) - Y.max()).relu().mean().item()

    ours, stock = (
        partial(kind, model, Y.max()) for kind in (qLogAnalyticEI, qLogExpectedImprovement)
    )
    return Task(ours, stock, true_value)


def _noisy_task(X: Tensor, Y: Tensor, noise: float) -> Task:
    model = fitted(SingleTaskGP(X, Y + noise * torch.randn_like(Y), torch.full_like(Y, noise**2)))

    def true_value(batch: Tensor) -> float:
        """With no point of the baseline left out."""
        draws, q = posterior_draws(model, torch.cat([batch, X]), 16), len(batch)
        return (draws[:, :q].amax(-1) - draws[:, q:].amax(-1)).relu().mean().item()

    ours, stock = (
        partial(kind, model, X) for kind in (qLogAnalyticNoisyEI, qLogNoisyExpectedImprovement)
    )
    return Task(ours, stock, true_value)


def _race(task: Task, box: Tensor, q: int) -> Row:
    (batch, _), our_time = timed(lambda: suggest(task.ours(), box, q))
    (stock_batch, _), stock_time = timed(
        lambda: optimize_acqf(task.stock(), box, q, RESTARTS, RAW_SAMPLES, sequential=True)
    )
    quality = task.judge(batch) / task.judge(stock_batch)
    return {"ours": our_time, "peer": stock_time, "quality": quality}


@torch.no_grad()
def posterior_draws(model: SingleTaskGP, X: Tensor, log2_count: int) -> Tensor:
    """From BoTorch's posterior, so the judge shares nothing with our formulas.

    Training mode drops the caches, which may be in float32.
    """
    mean, covariance = moments(deepcopy(model.train()).double().posterior(X.double()))
    return normal_draws(mean, covariance + 1e-10 * torch.eye(len(mean)).to(mean), log2_count)


def report(tables: Tables, folder: Path) -> Report:
    yield "Against sequential qLogEI", race(tables["exact"], ["q"])
    yield "Against sequential qLogNEI", race(tables["noisy"], ["n", "noise"])
    labels = ["problem", "q", "noise", "sequential"]
    groups = tables["plain"].groupby(labels, sort=False)
    shares = {
        "Share of suggest's qEI, mean": groups["share"].mean(),
        "Lowest": groups["share"].min(),
        "Peer's share, mean": groups["peer_share"].mean(),
    }
    yield "Under plain optimize_acqf", race(tables["plain"], labels).assign(**shares)
