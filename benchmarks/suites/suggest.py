"""Choosing a batch on Hartmann-6: `suggest` against BoTorch's sequential qLogEI and qLogNEI."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, timed, unit_box
from benchmarks.peers import RAW_SAMPLES, RESTARTS
from benchmarks.tables import Report, Tables, race
from botorch_deriv import qLogAnalyticEI, qLogAnalyticNoisyEI, suggest
from tests.examples import moments
from tests.oracles.sampling import normal_draws

ANY_DTYPE = True


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(exact, q=settings.pick([4, 8], [2]), seed=settings.seeds(12))
    for n, noise in settings.pick([(100, 0.1), (100, 0.5)], [(10, 0.1)]):
        yield from grid(noisy, n=[n], noise=[noise], seed=settings.seeds(8))


def exact(settings: Settings, q: int, seed: int) -> Row:
    X, Y, _ = hartmann(60, seed, settings)
    model = fitted(SingleTaskGP(X, Y))

    def true_value(batch: Tensor) -> float:
        return (_draws(model, batch, 18).amax(-1) - Y.max()).relu().mean().item()

    builders = (partial(kind, model, Y.max()) for kind in (qLogAnalyticEI, qLogExpectedImprovement))
    return _race(*builders, true_value, unit_box(6, settings), q)


def noisy(settings: Settings, n: int, noise: float, seed: int) -> Row:
    (X, Y, _), q = hartmann(n, seed, settings), settings.pick(4, 2)
    model = fitted(SingleTaskGP(X, Y + noise * torch.randn_like(Y), torch.full_like(Y, noise**2)))

    def true_value(batch: Tensor) -> float:
        """With no point of the baseline left out."""
        draws = _draws(model, torch.cat([batch, X]), 16)
        return (draws[:, :q].amax(-1) - draws[:, q:].amax(-1)).relu().mean().item()

    kinds = (qLogAnalyticNoisyEI, qLogNoisyExpectedImprovement)
    return _race(*(partial(kind, model, X) for kind in kinds), true_value, unit_box(6, settings), q)


def _race(ours: Callable, stock: Callable, judge: Callable, box: Tensor, q: int) -> Row:
    """Building the criterion is timed too."""
    (batch, _), our_time = timed(lambda: suggest(ours(), box, q))
    (stock_batch, _), stock_time = timed(
        lambda: optimize_acqf(stock(), box, q, RESTARTS, RAW_SAMPLES, sequential=True)
    )
    return {"ours": our_time, "peer": stock_time, "quality": judge(batch) / judge(stock_batch)}


@torch.no_grad()
def _draws(model: SingleTaskGP, X: Tensor, log2_count: int) -> Tensor:
    """From BoTorch's posterior, so the judge shares nothing with our formulas.

    Training mode drops the caches, which may be in float32.
    """
    mean, covariance = moments(model.train().double().posterior(X.double()))
    return normal_draws(mean, covariance + 1e-10 * torch.eye(len(mean)).to(mean), log2_count)


def report(tables: Tables, folder: Path) -> Report:
    yield "Against sequential qLogEI", race(tables["exact"], ["q"])
    yield "Against sequential qLogNEI", race(tables["noisy"], ["n", "noise"])
