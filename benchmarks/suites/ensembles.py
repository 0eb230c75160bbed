"""What averaging over hyperparameters, and looking ahead, cost on Hartmann-6 with 30 gradients.

d-KG's time is nearly all arithmetic, so batching the members saves little. Noisy qEI's members
share one pruned baseline, so a single member with much noise makes all of them dearer.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, forward_and_backward, hartmann, in_turns, timed, unit_box
from benchmarks.tables import Report, Tables
from botorch_deriv import (
    DerivGP,
    ExpectedLoss,
    LogDerivEI,
    fit_mcmc,
    fit_quadrature,
    qAnalyticPI,
    qDirectionalKG,
    qLogAnalyticEI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
    qLogDerivKG,
    suggest,
)

ANY_DTYPE = True
N, BATCHES, HELD_OUT = 30, 16, 1000
DATA = ("values", "gradients")
FITS = {"MAP": fitted, "fit_mcmc": partial(fit_mcmc, seed=0), "fit_quadrature": fit_quadrature}


# Each takes the model, its points, its best value and the box.
CRITERIA = {
    "LogDerivEI": (lambda m, X, best, box: LogDerivEI(m, best), 1),
    "LogDerivEI, quadrature": (lambda m, X, best, box: LogDerivEI(m, best, method="quadrature"), 1),
    "ExpectedLoss": (lambda m, X, best, box: ExpectedLoss(m), 1),
    "ExpectedLoss, two steps": (lambda m, X, best, box: ExpectedLoss(m, box, lookahead=2), 1),
    "qLogAnalyticEI": (lambda m, X, best, box: qLogAnalyticEI(m, best), 4),
    "qLogAnalyticNoisyEI": (lambda m, X, best, box: qLogAnalyticNoisyEI(m, X), 4),
    "qLogAnalyticEQI": (lambda m, X, best, box: qLogAnalyticEQI(m, X), 4),
    "qAnalyticPI": (lambda m, X, best, box: qAnalyticPI(m, best), 4),
    "qLogDerivKG, q = 1": (lambda m, X, best, box: qLogDerivKG(m, box), 1),
    "qLogDerivKG": (lambda m, X, best, box: qLogDerivKG(m, box), 4),
    "qDirectionalKG": (lambda m, X, best, box: qDirectionalKG(m, box), 4),
}


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(fits, seed=settings.seeds(5))
    yield from grid(members, data=settings.pick(DATA, DATA[:1]))
    data, names = settings.pick((DATA, FITS), (DATA[:1], ["MAP"]))
    yield from grid(lookahead, steps=[2], data=data, fit=names, seed=settings.seeds(4))
    if not settings.quick:
        yield from grid(lookahead, steps=[3], data=DATA[:1], fit=["MAP"], seed=settings.seeds(1))


def fits(settings: Settings, seed: int) -> list[Row]:
    """The coverage is that of 95% intervals, at other points."""
    X, Y, dY = hartmann(settings.pick(N, 4), seed, settings)
    test, truth, _ = hartmann(HELD_OUT, -1 - seed, settings)
    earlier = fit_mcmc(DerivGP(X[:-1], Y[:-1], train_dY=dY[:-1]), seed=1)
    rows = []
    for name, fit in {**FITS, "fit_mcmc, warm": partial(fit_mcmc, warm_start=earlier)}.items():
        model, seconds = timed(fit, DerivGP(X, Y, train_dY=dY))
        low, high = model.posterior(test[:, None]).quantile(X.new_tensor([0.025, 0.975]))[..., 0]
        covered = ((low < truth) & (high > truth)).double().mean().item()
        ratio = seconds / rows[0]["seconds"] if rows else 1.0
        rows.append({"fit": name, "seconds": seconds, "over MAP": ratio, "coverage": covered})
    return rows


def members(settings: Settings, data: str) -> list[Row]:
    """Milliseconds for the value and gradient."""
    model, box = _model(settings, data, 0), unit_box(6, settings)
    ensemble, size, rows = fit_mcmc(model, seed=0), settings.pick(BATCHES, 1), []
    X, Y, _ = hartmann(N, 0, settings)
    for name, (build, q) in CRITERIA.items():
        batches = hartmann(size * q, 1, settings)[0].view(size, q, 6)
        calls = {
            label: partial(forward_and_backward, build(each, X, Y.max(), box), batches)
            for label, each in (("one", ensemble.member(0)), ("ten", ensemble))
        }
        one, ten = in_turns(calls, settings.pick(4, 0)).values()
        rows.append({"criterion": name, "One member, ms": 1e3 * one, "Ten over one": ten / one})
    return rows


def lookahead(settings: Settings, steps: int, data: str, fit: str, seed: int) -> Row:
    model, box = FITS[fit](_model(settings, data, seed)), unit_box(6, settings)

    def step(lookahead: int) -> None:
        suggest(ExpectedLoss(model, box, lookahead=lookahead), box, seed=0)

    one, more = in_turns({"": partial(step, 1)}, 0)[""], timed(step, steps)[1]
    return {"one step": one, "seconds": more, "ratio": more / one}


def _model(settings: Settings, data: str, seed: int) -> DerivGP:
    X, Y, dY = hartmann(N, seed, settings)
    return DerivGP(X, Y, train_dY=dY if data == "gradients" else None)


def report(tables: Tables, folder: Path) -> Report:
    figures = {"seconds": "median", "over MAP": ["median", "max"], "coverage": ["mean", "min"]}
    yield "Fits", tables["fits"].groupby("fit", sort=False).agg(figures)
    yield "Members", tables["members"].pivot_table(index="criterion", columns="data", sort=False)
    figures = {"one step": "median", "seconds": "median", "ratio": ["median", "max"]}
    searches = tables["lookahead"].groupby(["steps", "data", "fit"], sort=False)
    yield "suggest, with building the criterion", searches.agg(figures)
