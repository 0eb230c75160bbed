"""Each criterion against the BoTorch class that it replaces, in the same `optimize_acqf` call.

The time includes building the criterion. Both batches are scored by sampling BoTorch's posterior.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from botorch import acquisition as stock
from botorch.acquisition import AcquisitionFunction, GenericMCObjective
from botorch.acquisition.penalized import PenalizedAcquisitionFunction
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from torch import Tensor

import botorch_deriv as ours
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, timed, unit_box
from benchmarks.peers import RAW_SAMPLES, RESTARTS
from benchmarks.suites.suggest import posterior_draws
from benchmarks.tables import Report, Tables, race

ANY_DTYPE = True
NOISE = 0.2
# For each of our classes: the peer, its analytic form for one point, and the batch sizes.
PAIRS: dict[str, tuple[type, type | None, list[int]]] = {
    "qLogAnalyticEI": (stock.qLogExpectedImprovement, stock.LogExpectedImprovement, [1, 2, 4]),
    "qLogAnalyticNoisyEI": (stock.qLogNoisyExpectedImprovement, None, [1, 4]),
    "qLogAnalyticEQI": (stock.qLogNoisyExpectedImprovement, None, [1, 4]),
    "qAnalyticEI": (stock.qExpectedImprovement, stock.ExpectedImprovement, [1, 4]),
    "qAnalyticNoisyEI": (stock.qNoisyExpectedImprovement, None, [1, 4]),
    "qAnalyticPI": (stock.qProbabilityOfImprovement, stock.ProbabilityOfImprovement, [1, 4]),
    "LogDerivEI": (stock.LogExpectedImprovement, None, [1]),
    "qLogDerivKG": (stock.qKnowledgeGradient, None, [1]),
}
SLOW = ("qLogDerivKG", "qAnalyticNoisyEI")  # One side takes many seconds.
OBJECTIVE = GenericMCObjective(lambda Z, X=None: Z[..., 0])
CONSTRAINTS = [lambda Z: Z[..., 1]]


def cases(settings: Settings) -> Iterator[Case]:
    for name, (_, _, sizes) in settings.pick(PAIRS, dict([*PAIRS.items()][:1])).items():
        seeds = settings.seeds(1 if name in SLOW else 4)
        yield from grid(alone, criterion=[name], q=settings.pick(sizes, [1]), seed=seeds)
    names = settings.pick(["qLogAnalyticEI", "qLogAnalyticNoisyEI"], ["qLogAnalyticEI"])
    sizes, seeds = settings.pick([1, 4], [1]), settings.seeds(4)
    yield from grid(outputs, criterion=names, constrained=[False, True], q=sizes, seed=seeds)
    seeds = settings.seeds(3)
    yield from grid(penalised, reach=settings.pick([0.25, 0.5], [0.5]), seed=seeds)


def alone(settings: Settings, criterion: str, q: int, seed: int) -> Row:
    """A model of one output. The score is the batch's qEI, or its noisy form or PI."""
    peer, single, _ = PAIRS[criterion]
    peer = single if q == 1 and single else peer
    is_noisy = "Noisy" in peer.__name__
    X, Y, _ = hartmann(30 if "KG" in criterion else 60, seed, settings)
    model, box = _model(X, Y, NOISE if is_noisy else 0.0), unit_box(6, settings)
    given = X if is_noisy else box if "KG" in criterion else Y.max()

    def score(batch: Tensor) -> float:
        draws = posterior_draws(model, torch.cat([batch, X]) if is_noisy else batch, 16)
        gain = (draws[:, :q].amax(-1) - (draws[:, q:].amax(-1) if is_noisy else Y.max())).relu()
        return (gain.sign() if "PI" in criterion else gain).mean().item()

    builders = [partial(getattr(ours, criterion), model, given), partial(peer, model)]
    if "KG" not in criterion:
        builders[1] = partial(peer, model, given)
    row = _race(*builders, box, q, score)
    # The other criteria do not maximise what their peers do.
    is_same = not any(word in criterion for word in ("EQI", "Deriv"))
    return row if is_same else {**row, "quality": torch.nan}


def outputs(settings: Settings, criterion: str, constrained: bool, q: int, seed: int) -> Row:
    """A list of two outputs. The constraint, on the second, cuts through the best region."""
    is_noisy, (X, Y, _) = "Noisy" in criterion, hartmann(60, seed, settings)
    total = X.sum(-1, keepdim=True) + 0.3 * (6 * X[:, 1:2]).sin()
    margin = total - total[Y[:, 0].topk(4).indices].median() - 0.01
    model = ModelListGP(*(_model(X, each, NOISE / 2 if is_noisy else 0.0) for each in (Y, margin)))
    level = Y[margin < 0].max() if constrained else Y.max()

    def score(batch: Tensor) -> float:
        points = torch.cat([batch, X]) if is_noisy else batch
        values = posterior_draws(model.models[0], points, 16)
        if constrained:
            margins = posterior_draws(model.models[1], points, 16)[torch.randperm(len(values))]
            values = values.where(margins < 0, -torch.inf)
        best = values[:, q:].amax(-1) if is_noisy else level
        return (values[:, :q].amax(-1) - best).relu().mean().item()

    given: dict[str, Any] = {
        "objective": OBJECTIVE,
        "constraints": CONSTRAINTS if constrained else None,
    }
    kinds = getattr(ours, criterion), PAIRS[criterion][0]
    builders = (partial(kind, model, X if is_noisy else level, **given) for kind in kinds)
    return _race(*builders, unit_box(6, settings), q, score)


def penalised(settings: Settings, reach: float, seed: int) -> Row:
    """Under a penalty on close points: our score less the peer's, which are log qEI less that."""
    X, Y, _ = hartmann(60, seed, settings)
    model, box = _model(X, Y, 0.0), unit_box(6, settings)

    def penalty(batches: Tensor) -> Tensor:
        squares = (batches.unsqueeze(-2) - batches.unsqueeze(-3)).square().sum(-1)
        return (-squares / (2 * reach**2)).exp().triu(1).sum((-2, -1))

    def score(criterion: AcquisitionFunction) -> float:
        whole = PenalizedAcquisitionFunction(criterion, penalty, 2.0)
        batch = optimize_acqf(whole, box, settings.pick(4, 2), RESTARTS, RAW_SAMPLES)[0]
        gain = (posterior_draws(model, batch, 18).amax(-1) - Y.max()).relu().mean()
        return (gain.log() - 2.0 * penalty(batch)).item()

    peer = score(stock.qLogExpectedImprovement(model, Y.max()))
    return {
        f"for_search={each}": score(ours.qLogAnalyticEI(model, Y.max(), for_search=each)) - peer
        for each in (True, False)
    }


def _model(X: Tensor, Y: Tensor, noise: float) -> SingleTaskGP:
    known = torch.full_like(Y, noise**2) if noise else None
    return fitted(SingleTaskGP(X, Y + noise * torch.randn_like(Y), known))


def _race(
    criterion: Callable[[], AcquisitionFunction],
    peer: Callable[[], AcquisitionFunction],
    box: Tensor,
    q: int,
    score: Callable[[Tensor], float],
) -> Row:
    def search(build: Callable[[], AcquisitionFunction]) -> Tensor:
        return optimize_acqf(build(), box, q, RESTARTS, RAW_SAMPLES)[0]

    (batch, our_time), (peer_batch, peer_time) = timed(search, criterion), timed(search, peer)
    quality = score(batch) / max(score(peer_batch), 1e-12)
    return {"ours": our_time, "peer": peer_time, "quality": quality}


def report(tables: Tables, folder: Path) -> Report:
    yield "One output", race(tables["alone"], ["criterion", "q"])
    yield "With an objective", race(tables["outputs"], ["criterion", "constrained", "q"])
    leads = tables["penalised"].groupby("reach")[["for_search=True", "for_search=False"]]
    yield "Our lead under a penalty on close points", leads.agg(["mean", "min"])
