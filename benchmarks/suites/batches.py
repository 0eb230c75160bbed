"""The value and gradient of 1 to 16,384 batches: each acquisition beside BoTorch's nearest.

With a gradient, the log forms of qEI give the function that a search follows. `qAnalyticEI` is the
exact one.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from botorch import acquisition as stock
from botorch.models import SingleTaskGP
from botorch.test_functions import Levy

import botorch_deriv as ours
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.footprint import footprint
from benchmarks.harness import fitted, forward_and_backward, in_turns, sampled, timed, unit_box
from benchmarks.tables import Report, Tables

ANY_DTYPE = True
SIZES = (1, 16, 256, 1024, 4096, 16384)
SHAPES = ((4, 6, 60), (2, 6, 60), (8, 6, 60), (4, 20, 60), (4, 6, 300))  # q, d and n.
# A size is left out if the one before it says that a call would take more than either.
_SECONDS, _MEGABYTES = 3.0, 4000
_FANTASIES = 64
SINGLE = {
    "LogDerivEI": lambda model, X, Y, box: ours.LogDerivEI(model, Y.max()),
    "ExpectedLoss": lambda model, X, Y, box: ours.ExpectedLoss(model),
    "BoTorch LogEI": lambda model, X, Y, box: stock.LogExpectedImprovement(model, Y.max()),
}
CRITERIA = SINGLE | {
    "qAnalyticEI": lambda model, X, Y, box: ours.qAnalyticEI(model, Y.max()),
    "qLogAnalyticEI": lambda model, X, Y, box: ours.qLogAnalyticEI(model, Y.max()),
    "BoTorch qLogEI": lambda model, X, Y, box: stock.qLogExpectedImprovement(model, Y.max()),
    "qLogAnalyticNoisyEI": lambda model, X, Y, box: ours.qLogAnalyticNoisyEI(model, X),
    "qLogAnalyticEQI": lambda model, X, Y, box: ours.qLogAnalyticEQI(model, X),
    "BoTorch qLogNEI": lambda model, X, Y, box: stock.qLogNoisyExpectedImprovement(model, X),
    "qAnalyticPI": lambda model, X, Y, box: ours.qAnalyticPI(model, Y.max()),
    "BoTorch qPI": lambda model, X, Y, box: stock.qProbabilityOfImprovement(model, Y.max()),
    "qLogDerivKG": lambda model, X, Y, box: ours.qLogDerivKG(model, box, observe="value"),
    "qDirectionalKG": lambda model, X, Y, box: ours.qDirectionalKG(model, box),
    "BoTorch qKG": lambda model, X, Y, box: stock.qKnowledgeGradient(model, _FANTASIES),
}


def cases(settings: Settings) -> Iterator[Case]:
    for q, d, n in settings.pick(SHAPES, [(2, 2, 10)]):
        names = [name for name in CRITERIA if name not in SINGLE or settings.quick or q == 4]
        yield from grid(sweep, q=[q], d=[d], n=[n], criterion=names)


def sweep(settings: Settings, q: int, d: int, n: int, criterion: str) -> list[Row]:
    X, Y, _ = sampled(Levy(d), n, 0, settings)
    acquisition = CRITERIA[criterion](fitted(SingleTaskGP(X, Y)), X, Y, unit_box(d, settings))
    width = 1 if criterion in SINGLE else q + _FANTASIES * (criterion == "BoTorch qKG")
    rows: list[Row] = []
    for size in settings.pick(SIZES, SIZES[:1]):
        if len(rows) > 1 and _is_too_large(rows[-1], size):
            break
        call = partial(forward_and_backward, acquisition, torch.rand(size, width, d).to(X))
        seconds = in_turns({"": call}, 0.05)[""] if size < 256 else timed(call)[1]
        rows.append({"size": size, "seconds": seconds, **footprint(call, settings.device)})
    return rows


def _is_too_large(row: Row, size: int) -> bool:
    growth = size / row["size"]
    return row["seconds"] * growth > _SECONDS or row["megabytes"] * growth > _MEGABYTES


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["sweep"].assign(rate=lambda rows: rows["size"] / rows["seconds"])
    titles = {
        "rate": "Batches a second",
        "operations": "Operations a call, on the CUDA path",
        "read_backs": "Read-backs a call, on the CUDA path",
        "megabytes": "Peak megabytes",
    }
    for column, title in titles.items():
        yield title, rows.pivot_table(column, ["q", "d", "n", "criterion"], "size", sort=False)
