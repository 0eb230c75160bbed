"""A fit against GPyTorch's `RBFKernelGrad`, and one likelihood against the bare algebra."""

from collections.abc import Iterator
from pathlib import Path

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import RBFKernelGrad, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import ConstantMeanGrad
from gpytorch.models import ExactGP
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, in_turns, timed
from benchmarks.tables import Report, Tables, race
from botorch_deriv import DerivGP

ANY_DTYPE = True


class StockGradientGP(ExactGP, GPyTorchModel):
    """GPyTorch's derivative model, with ARD. BoTorch's settings make its solves exact."""

    def __init__(self, X: Tensor, table: Tensor) -> None:
        d = X.shape[-1]
        super().__init__(X, table, MultitaskGaussianLikelihood(num_tasks=1 + d))
        self._num_outputs = 1 + d
        self.mean_module = ConstantMeanGrad()
        self.covar_module = ScaleKernel(RBFKernelGrad(ard_num_dims=d))
        self.to(X)

    def forward(self, X: Tensor) -> MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(X), self.covar_module(X))


def fit_ours(X: Tensor, Y: Tensor, dY: Tensor) -> DerivGP:
    return fitted(DerivGP(X, Y, train_dY=dY))


def fit_stock(X: Tensor, Y: Tensor, dY: Tensor) -> StockGradientGP:
    return fitted(StockGradientGP(X, torch.cat([Y - Y.mean(), dY], -1) / Y.std()))


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(fit, n=settings.pick([100], [6]), seed=settings.seeds(5))
    rows = settings.pick([700, 1400, 2800], [70])
    yield from grid(likelihood, data=["gradients", "values"], rows=rows)


def fit(settings: Settings, n: int, seed: int) -> Row:
    """The quality is the peer's error over ours, at 1,000 other points."""
    (X, Y, dY), (test, truth, _) = hartmann(n, seed, settings), hartmann(1000, 2**20, settings)
    (ours, our_time), (stock, stock_time) = (timed(f, X, Y, dY) for f in (fit_ours, fit_stock))
    with torch.no_grad():
        stock_mean = torch.cat([stock(part).mean[:, :1] for part in test.split(100)])
        means = (ours.posterior(test).mean, Y.mean() + Y.std() * stock_mean)
    our_error, stock_error = ((mean - truth).norm().item() for mean in means)
    return {"ours": our_time, "peer": stock_time, "quality": stock_error / our_error}


def likelihood(settings: Settings, data: str, rows: int) -> Row:
    """With its gradient, against a Cholesky factor and an inverse of the same size."""
    has_gradients = data == "gradients"
    X, Y, dY = hartmann(rows // 7 if has_gradients else rows, 0, settings)
    model = DerivGP(X, Y, train_dY=dY if has_gradients else None)
    root = torch.randn(rows, rows, **settings.tensor)
    matrix = root @ root.T / rows + torch.eye(rows, **settings.tensor)
    calls = {
        "ours": lambda: model.compute_custom_loss().backward(),
        "bare": lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix)),
    }
    return in_turns(calls, settings.pick(4, 0))


def report(tables: Tables, folder: Path) -> Report:
    yield "Against RBFKernelGrad", race(tables["fit"], ["n"])
    times = tables["likelihood"].set_index(["data", "rows"])
    yield "Milliseconds for a likelihood", (1e3 * times).assign(ratio=times["ours"] / times["bare"])
