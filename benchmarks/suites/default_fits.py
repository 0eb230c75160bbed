"""Whether `DerivGP`'s default fit can be trusted, on generated data sets."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, timed
from benchmarks.problems.data_sets import EXACT, DataSet, data_set
from benchmarks.tables import Report, Tables
from botorch_deriv import DerivGP, fit_mcmc, fit_quadrature

FITS = {"map": fitted, "mcmc": fit_mcmc, "quadrature": fit_quadrature}
_WORSE, _LEAST_COVERAGE = 1.2, 0.6


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(
        fit, method=["map"], most_rows=[settings.pick(1500, 30)], seed=settings.seeds(400)
    )
    ensembles, rows = ["mcmc", "quadrature"], [settings.pick(150, 12)]
    yield from grid(fit, method=ensembles, most_rows=rows, seed=settings.seeds(100))


def fit(settings: Settings, method: str, most_rows: int, seed: int) -> Row:
    data = data_set(seed, most_rows)
    X, Y, dY = (part.to(settings.device) for part in (data.X, data.Y, data.dY))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model, seconds = timed(FITS[method], DerivGP(X, Y, train_dY=dY))
    row = {"n": len(X), "d": X.shape[-1], "fit_seconds": seconds, **data.kinds}
    row["has_warned"] = any("cannot be trusted" in str(each.message) for each in caught)
    peer = {
        f"peer_{name}": value for name, value in scores(fitted(SingleTaskGP(X, Y)), data).items()
    }
    return row | scores(model, data) | peer


@torch.no_grad()
def scores(model: Model, data: DataSet) -> Row:
    """The RMS error over the true values' spread, and the share within 3 standard deviations."""
    X = data.test_X.to(model.train_inputs[0]).unsqueeze(-2)
    posteriors = [model.posterior(part) for part in X.split(50)]
    names = ("mixture_mean", "mixture_variance") if model._is_ensemble else ("mean", "variance")
    mean, variance = (torch.cat([getattr(p, name) for p in posteriors]).cpu() for name in names)
    errors = mean.flatten() - data.test_Y.flatten()
    return {
        "error": (errors.square().mean().sqrt() / data.test_Y.std()).item(),
        "coverage": (errors.square() <= 9 * variance.flatten()).double().mean().item(),
    }


def report(tables: Tables, folder: Path) -> Report:
    rows = tables["fit"]
    yield "Default fits", summary(rows, "method").rename_axis("Method")
    for kind in ("function", "others", "data", "points"):
        yield f"The MAP fit, by {kind}", summary(rows[rows["method"] == "map"], kind)


def summary(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    ratio = (rows["error"] / rows["peer_error"]).where(rows["data"].isin(EXACT))
    is_overconfident = rows["coverage"] < _LEAST_COVERAGE
    groups = rows[by]
    columns = {
        "Fits": groups.groupby(groups).size(),
        "With exact gradients": ratio.groupby(groups).count(),
        "Error ratio, median": ratio.groupby(groups).median(),
        "Error ratio over 1.2": (ratio > _WORSE).groupby(groups).sum(),
        "Warned": rows["has_warned"].groupby(groups).sum(),
        "Overconfident": is_overconfident.groupby(groups).sum(),
        "Overconfident, with no warning": (is_overconfident & ~rows["has_warned"])
        .groupby(groups)
        .sum(),
        "`SingleTaskGP` overconfident": (rows["peer_coverage"] < _LEAST_COVERAGE)
        .groupby(groups)
        .sum(),
        "Seconds, mean": rows["fit_seconds"].groupby(groups).mean(),
    }
    return pd.DataFrame(columns)
