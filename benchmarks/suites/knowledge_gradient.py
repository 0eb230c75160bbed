"""d-KG on Hartmann-6 at 30 points: two searches against qKnowledgeGradient, and with gradients."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from botorch.acquisition import AcquisitionFunction, qKnowledgeGradient
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, timed, unit_box
from benchmarks.suites.knowledge_gradient_search import true_gain
from benchmarks.tables import Report, Tables, race
from botorch_deriv import DerivGP, qDerivKG, qLogDerivKG, suggest

ANY_DTYPE = True


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(against_botorch, q=settings.pick([1, 4], [1]), seed=settings.seeds(6))
    yield from grid(with_gradients, q=settings.pick([8], [2]), seed=settings.seeds(6))


def against_botorch(settings: Settings, q: int, seed: int) -> list[Row]:
    model, box = fitted(SingleTaskGP(*hartmann(30, seed, settings)[:2])), unit_box(6, settings)
    fantasies, *effort = settings.pick((64, 10, 512), (4, 1, 8))

    def plain(criterion: AcquisitionFunction) -> Tensor:
        return optimize_acqf(criterion, box, q, *effort)[0]

    stock, peer = timed(lambda: plain(qKnowledgeGradient(model, fantasies)))
    stock_gain = true_gain(model, box, "value", stock)
    searches = {
        "suggest": (5, lambda: _ours(model, box, q, "value")),
        "optimize_acqf": (2, lambda: plain(qLogDerivKG(model, box, observe="value"))),
    }
    rows = []
    for name, (runs, search) in searches.items():
        # One run of ours is so short that a hiccup of the machine would decide the ratio.
        batches, times = zip(*(timed(search) for _ in range(settings.pick(runs, 1))), strict=True)
        quality = true_gain(model, box, "value", batches[0]) / stock_gain
        rows.append({"search": name, "ours": mean(times), "peer": peer, "quality": quality})
    return rows


def with_gradients(settings: Settings, q: int, seed: int) -> Row:
    (X, Y, dY), box = hartmann(30, seed, settings), unit_box(6, settings)
    models = {"value": SingleTaskGP(X, Y), "gradient": DerivGP(X, Y, train_dY=dY)}
    return {name: timed(_ours, fitted(model), box, q, name)[1] for name, model in models.items()}


def _ours(model: Model, bounds: Tensor, q: int, observe: str) -> Tensor:
    return suggest(qDerivKG(model, bounds, observe=observe), bounds, q)[0]


def report(tables: Tables, folder: Path) -> Report:
    yield "Against qKnowledgeGradient", race(tables["against_botorch"], ["search", "q"])
    times = tables["with_gradients"].groupby("q")[["value", "gradient"]].median()
    yield "Median seconds, by what is observed", times
