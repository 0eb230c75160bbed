"""d-KG's inner search against a thorough one, and its two outer searches against each other."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from botorch import test_functions
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch import Tensor

from benchmarks.harness import fitted, options, sampled, timed, unit_box
from botorch_deriv import DerivGP, qDerivKG, suggest
from botorch_deriv.acquisition.outlook import Effort

# Each with its number of points.
FUNCTIONS = (
    (test_functions.Branin(), 8),
    (test_functions.Rosenbrock(3), 12),
    (test_functions.Levy(4), 20),
    (test_functions.Ackley(5), 20),
    (test_functions.Hartmann(6), 30),
    (test_functions.StyblinskiTang(8), 30),
)


@torch.no_grad()
def true_gain(model: Model, bounds: Tensor, observe: str, X: Tensor) -> float:
    """On 4,096 fantasies that no search has seen, with twice the starts and steps."""
    judge = qDerivKG(model, bounds, observe=observe, num_fantasies=4096, seed=2**20)
    judge._effort = Effort(4, 4, steps=8)
    return judge(X).item()


def problems(device: torch.device) -> Iterator[tuple[Model, Tensor]]:
    """Each function twice: exact under the default kernel, and noisy under a Matérn one."""
    for seed, ((function, n), noisy) in enumerate(itertools.product(FUNCTIONS, (False, True))):
        X, *tables = sampled(function, n, seed, device)
        Y, dY = (table + 0.2 * noisy * table.std() * torch.randn_like(table) for table in tables)
        kernel = ScaleKernel(MaternKernel(ard_num_dims=function.dim)) if noisy else None
        yield (
            fitted(DerivGP(X, Y, train_dY=dY, covar_module=kernel)),
            unit_box(function.dim, device),
        )


def measure(model: Model, bounds: Tensor, observe: str, q: int, method: str) -> list[float]:
    criterion = qDerivKG(model, bounds, observe=observe)
    search = partial(suggest, options={"method": method}, seed=0)
    (X, reported), seconds = timed(search, criterion, bounds, q)
    own, truth = criterion(X).item(), true_gain(model, bounds, observe, X)
    criterion._effort = Effort(24, 8, steps=20)
    return [
        truth,
        seconds,
        own / truth - 1,
        reported.item() / truth - 1,
        1 - own / criterion(X).item(),
    ]


def main() -> None:
    device = options(__doc__).device
    torch.manual_seed(0)
    models, methods = list(problems(device)), ("L-BFGS-B", "stochastic")
    print(
        "observe   q  search      share of the better  mean s   worst: overfit  report  inner loss"
    )
    for observe, q in (("value", 1), ("value", 4), ("gradient", 1), ("gradient", 8)):
        table = np.array([[measure(*m, observe, q, method) for m in models] for method in methods])
        for method, rows in zip(methods, table, strict=True):
            gain, seconds, overfit, report, inner = rows.T
            share = gain / table[..., 0].max(0)
            print(
                f"{observe:8} {q:2}  {method:10} {share.mean():10.3f} (≥ {share.min():.3f}) "
                f"{seconds.mean():7.2f} {overfit.max():16.1%} {abs(report).max():7.1%} "
                f"{inner.max():11.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
