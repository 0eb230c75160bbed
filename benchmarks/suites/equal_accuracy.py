"""The throughput of `batches`, with our cubature cut down to the accuracy of BoTorch's sampling.

Errors are measured on batches near the best one, where sampling is at its most accurate.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from botorch import acquisition as stock
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from torch import Tensor

import botorch_deriv as ours
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, forward_and_backward, hartmann, in_turns, unit_box
from benchmarks.tables import Report, Tables
from tests.examples import with_gradients

Build = Callable[..., AcquisitionFunction]
Errors = tuple[float, float]

# Ours, its counterpart, and ours for what the counterpart estimates.
PAIRS = {
    "qLogAnalyticEI": ("qLogExpectedImprovement", "qLogAnalyticEI"),
    "qLogAnalyticNoisyEI": ("qLogNoisyExpectedImprovement", "qLogAnalyticNoisyEI"),
    "qLogAnalyticEQI": ("qLogNoisyExpectedImprovement", "qLogAnalyticNoisyEI"),
    "qAnalyticPI": ("qProbabilityOfImprovement", "qAnalyticPI"),
    "LogDerivEI": ("LogExpectedImprovement", None),
}
_WITH_BASELINE, _NOISE = ("qLogAnalyticNoisyEI", "qLogAnalyticEQI"), 0.1
_TRIALS, _JITTER, _FINE = 16, 0.03, 8192


def cases(settings: Settings) -> Iterator[Case]:
    return grid(race, criterion=PAIRS, seed=settings.seeds(1))


def race(settings: Settings, criterion: str, seed: int) -> list[Row]:
    (X, Y, _), (counterpart, estimated) = (
        hartmann(settings.pick(60, 10), seed, settings),
        PAIRS[criterion],
    )
    if criterion in _WITH_BASELINE:
        noise = _NOISE * torch.randn_like(Y)
        model, level = fitted(SingleTaskGP(X, Y + noise, torch.full_like(Y, _NOISE**2))), X
    else:
        model, level = fitted(SingleTaskGP(X, Y)), Y.max()
    build, peer = (
        partial(getattr(ours, criterion), model, level),
        getattr(stock, counterpart)(model, level),
    )
    q, row, acquisition = 1, {}, build()
    if estimated is not None:
        q, truth = settings.pick(4, 2), partial(getattr(ours, estimated), model, level)
        best, _ = ours.suggest(ours.qLogAnalyticNoisyEI(model, X), unit_box(6, settings), q)
        trials = (best + _JITTER * torch.randn(_TRIALS, q, 6).to(X)).clamp(0, 1)
        allowed = _errors_against(truth, trials)(peer)
        errors, points = _errors_against(build, trials), 4
        while any(
            map(float.__gt__, found := errors(acquisition := build(num_points=points)), allowed)
        ):
            points *= 2
        names = ("value", "gradient", "peer_value", "peer_gradient")
        row = {"points": points, **dict(zip(names, found + allowed, strict=True))}
    rows = []
    for size in settings.pick((16, 4096), (2,)):
        batches = torch.rand(size, q, 6).to(X)
        calls = {"ours": acquisition, "peer": peer}
        seconds = in_turns(
            {k: partial(forward_and_backward, f, batches) for k, f in calls.items()}, 0.3
        )
        rows.append({"size": size, **seconds, **row})
    return rows


def _errors_against(build: Build, X: Tensor) -> Callable[[AcquisitionFunction], Errors]:
    """The mean relative errors of a criterion's value and gradient, against a fine rule's."""

    def in_logs(acquisition: AcquisitionFunction) -> tuple[Tensor, ...]:
        return with_gradients(
            acquisition if acquisition._log else lambda X: acquisition(X).log(), X
        )

    value, gradient = in_logs(build(num_points=_FINE))

    def errors(acquisition: AcquisitionFunction) -> Errors:
        found, slopes = in_logs(acquisition)
        relative = (slopes - gradient).norm(dim=(-2, -1)) / gradient.norm(dim=(-2, -1))
        return (found - value).abs().mean().item(), relative.mean().item()

    return errors


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["race"]
    seconds = rows.groupby(["criterion", "size"], sort=False)[["ours", "peer"]].mean()
    rates = (1 / seconds).mul(seconds.index.get_level_values("size"), axis=0)
    rates.columns = ["Our batches a second", "Peer's"]
    yield "Throughput", rates.assign(Ratio=seconds["peer"] / seconds["ours"])
    titles = {
        "points": "num_points",
        "value": "Our error in the value",
        "peer_value": "Peer's",
        "gradient": "Our error in the gradient",
        "peer_gradient": "Peer's in the gradient",
    }
    errors = rows.groupby("criterion", sort=False)[[*titles]].mean().dropna()
    yield "Accuracy", errors.rename(columns=titles)
