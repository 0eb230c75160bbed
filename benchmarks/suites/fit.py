"""A fit against GPyTorch's `RBFKernelGrad`, and one likelihood against the bare algebra."""

from collections.abc import Callable, Iterator
from functools import partial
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
Mean = Callable[[Tensor], Tensor]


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


def fit_ours(X: Tensor, Y: Tensor, dY: Tensor) -> Mean:
    model = fitted(DerivGP(X, Y, train_dY=dY))
    return lambda test: model.posterior(test).mean


def fit_stock(X: Tensor, Y: Tensor, dY: Tensor, standardised: bool) -> Mean:
    offset, scale = (Y.mean(), Y.std()) if standardised else (0, 1)
    model = fitted(StockGradientGP(X, torch.cat([Y - offset, dY], -1) / scale))
    return lambda test: offset + scale * model(test).mean[:, :1]


PEERS = {
    "standardised": partial(fit_stock, standardised=True),
    "raw": partial(fit_stock, standardised=False),
}


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(fit, n=settings.pick([100], [6]), seed=settings.seeds(5))
    rows = settings.pick([700, 1400, 2800], [70])
    yield from grid(likelihood, data=["gradients", "values"], rows=rows)


def fit(settings: Settings, n: int, seed: int) -> list[Row]:
    """The quality is the peer's error over ours, at 1,000 other points."""
    data, (test, truth, _) = hartmann(n, seed, settings), hartmann(1000, 2**20, settings)

    def time_and_error(method: Callable[..., Mean]) -> tuple[float, float]:
        mean, seconds = timed(method, *data)
        with torch.no_grad():
            return seconds, (torch.cat([*map(mean, test.split(100))]) - truth).norm().item()

    our_time, our_error = time_and_error(fit_ours)
    peers = {name: time_and_error(method) for name, method in PEERS.items()}
    peers["the faster on each data set"] = min(peers.values())
    return [
        {"values": name, "ours": our_time, "peer": seconds, "quality": error / our_error}
        for name, (seconds, error) in peers.items()
    ]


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
    yield "Against RBFKernelGrad", race(tables["fit"], ["n", "values"])
    times = tables["likelihood"].set_index(["data", "rows"])
    yield "Milliseconds for a likelihood", (1e3 * times).assign(ratio=times["ours"] / times["bare"])
