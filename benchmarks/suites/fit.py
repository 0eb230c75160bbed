"""A process's first fit against GPyTorch's `RBFKernelGrad`, and a likelihood against algebra."""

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
from benchmarks.processes import in_a_new_process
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
    """Each method has a new process. The quality is the peer's error over ours."""
    ours = in_a_new_process(first_fit, fit_ours, settings, n, seed)
    peers = {name: in_a_new_process(first_fit, PEERS[name], settings, n, seed) for name in PEERS}
    peers["the faster on each data set"] = min(peers.values(), key=lambda row: row["fit"])
    return [
        {
            "values": name,
            "timed": timed_part,
            "ours": ours[timed_part],
            "peer": peer[timed_part],
            "quality": peer["error"] / ours["error"],
        }
        for timed_part in ("fit", "fit and one prediction")
        for name, peer in peers.items()
    ]


def first_fit(method: Callable[..., Mean], settings: Settings, n: int, seed: int) -> Row:
    """The seconds with no warm-up, and the error at 1,000 other points."""
    data, (test, truth, _) = hartmann(n, seed, settings), hartmann(1000, 2**20, settings)
    mean, seconds = timed(method, *data)
    with torch.no_grad():
        both = seconds + timed(mean, test[:1])[1]
        error = (torch.cat([*map(mean, test.split(100))]) - truth).norm().item()
    return {"fit": seconds, "fit and one prediction": both, "error": error}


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
    yield "Against RBFKernelGrad", race(tables["fit"], ["n", "timed", "values"])
    times = tables["likelihood"].set_index(["data", "rows"])
    yield "Milliseconds for a likelihood", (1e3 * times).assign(ratio=times["ours"] / times["bare"])
