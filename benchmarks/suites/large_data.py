"""The approximate solver: its time and memory as the data grow, and its errors and intervals."""

import resource
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from botorch.test_functions import Branin, Hartmann, Rosenbrock, StyblinskiTang
from gpytorch.kernels import MaternKernel
from torch import Tensor

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.harness import fitted, hartmann, sampled, timed
from benchmarks.processes import in_a_new_process
from benchmarks.tables import Report, Tables
from botorch_deriv import DerivGP
from botorch_deriv.models.hyperparameters.defaults import default_kernel

ANY_DTYPE = True
# Each problem's function, and how many values and derivatives a point has on average.
PROBLEMS = {
    "Gradients": (Hartmann(6), 7),
    "Matérn kernel": (Hartmann(6), 7),
    "Noisy": (Hartmann(6), 7),
    "Values alone": (Hartmann(6), 1),
    "Half of the partials": (Hartmann(6), 4),
    "Two directions": (Hartmann(6), 3),
    "Clustered": (Hartmann(6), 7),
    "Branin": (Branin(), 3),
    "Branin, noisy": (Branin(), 3),
    "Styblinski-Tang, 10 inputs": (StyblinskiTang(10), 11),
    "Rosenbrock, 20 inputs": (Rosenbrock(20), 21),
}
_NOISE = 0.3  # Of the standard deviations of the values and of the partials.


def cases(settings: Settings) -> Iterator[Case]:
    yield from grid(growth, n=settings.pick([300, 3000, 30_000], [10]), seed=settings.seeds(1))
    problems, rows = settings.pick(PROBLEMS, ["Clustered"]), [settings.pick(6000, 180)]
    yield from grid(accuracy, problem=problems, rows=rows, seed=settings.seeds(1))


def growth(settings: Settings, n: int, seed: int) -> Row:
    return in_a_new_process(fit_and_predict, settings, n, seed)


def fit_and_predict(settings: Settings, n: int, seed: int) -> Row:
    """A default model of Hartmann-6 with gradients. The time includes 400 predictions."""
    (X, Y, dY), (test, truth, _) = hartmann(n, seed, settings), hartmann(2000, 2**20, settings)
    fitted(DerivGP(X[:8], Y[:8], train_dY=dY[:8])).posterior(test[:1])

    def run() -> DerivGP:
        model = fitted(DerivGP(X, Y, train_dY=dY))
        scores(model, test[:400], truth[:400])
        return model

    model, seconds = timed(run)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return {"Seconds": seconds, "Process's peak, GB": gigabytes, **scores(model, test, truth)}


def accuracy(settings: Settings, problem: str, rows: int, seed: int) -> list[Row]:
    """With a sixth as many inducing variables as rows, which an exact model can still hold."""
    function, width = PROBLEMS[problem]
    n, (test, truth, _) = rows // width, sampled(function, 1000, 2**20, settings)
    build = _builder(problem, *_data(settings, problem, n, seed))
    approximate, exact = fitted(build(n, "approximate", rows // 6)), build(n, "exact", 1)
    exact.load_state_dict(approximate.state_dict())
    models = {
        "Approximate": approximate,
        "Exact": exact,
        "Exact on a sixth": fitted(build(n // 6, "exact", 1)),
    }
    return [{"model": name, **scores(model, test, truth)} for name, model in models.items()]


def _data(settings: Settings, problem: str, n: int, seed: int) -> tuple[Tensor, ...]:
    function = PROBLEMS[problem][0]
    X, Y, dY = sampled(function, n, seed, settings)
    if problem == "Clustered":  # Three quarters lie from 0.001 to 0.2 away from the optimum.
        radii = 10 ** -(0.7 + 2.3 * torch.rand(n, 1).to(X))
        near = (function.optimizers[0].to(X) + radii * torch.randn_like(X)).clamp(0, 1)
        X = X.where(torch.rand_like(radii) < 0.25, near).requires_grad_()
        Y = -function(X).unsqueeze(-1)
        X, Y, dY = X.detach(), Y.detach(), torch.autograd.grad(Y.sum(), X)[0]
    if problem.lower().endswith("noisy"):
        Y, dY = (table + _NOISE * table.std() * torch.randn_like(table) for table in (Y, dY))
    if problem == "Half of the partials":
        dY = dY.where(torch.rand_like(dY) < 0.5, torch.nan)
    return X, Y, dY


def _builder(problem: str, X: Tensor, Y: Tensor, dY: Tensor) -> Callable[..., DerivGP]:
    derivatives = {} if problem == "Values alone" else {"train_dY": dY}
    if problem == "Two directions":
        directions = torch.randn(len(X), 2, X.shape[-1]).to(X)
        derivatives = {"train_dY": (directions * dY[:, None]).sum(-1), "directions": directions}

    def build(n: int, solver: str, num_inducing: int) -> DerivGP:
        settings = {name: table[:n] for name, table in derivatives.items()}
        if problem == "Matérn kernel":
            settings["covar_module"] = default_kernel(X.shape[-1], torch.Size(), MaternKernel)
        return DerivGP(X[:n], Y[:n], solver=solver, num_inducing=num_inducing, **settings)

    return build


@torch.no_grad()
def scores(model: DerivGP, X: Tensor, truth: Tensor) -> Row:
    """The RMS error over the true values' spread, and the share inside their 95% intervals."""
    posterior = model.posterior(X.unsqueeze(-2))
    squares = (posterior.mean.flatten() - truth.flatten()).square()
    is_inside = squares <= 1.96**2 * posterior.covariance_matrix.flatten()
    error = squares.mean().sqrt() / truth.std()
    return {"Error": error.item(), "Coverage": is_inside.double().mean().item()}


def report(tables: Tables, folder: Path) -> Report:
    columns = ["Seconds", "Process's peak, GB", "Error", "Coverage"]
    yield "Hartmann-6 with gradients", tables["growth"].groupby("n")[columns].median()
    means = tables["accuracy"].groupby(["problem", "model"], sort=False)[columns[2:]].mean()
    yield "Against exact models", means.unstack(sort=False)
