"""Table 1 of Ginsbourger, Le Riche and Carraro (2008): the liars on Branin's function."""

from collections.abc import Callable
from functools import partial

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from benchmarks.harness import options, unit_box
from botorch_deriv import (
    DerivGP,
    constant_liar,
    kriging_believer,
    qAnalyticEI,
    qAnalyticPI,
    suggest,
)
from tests.oracles.sampling import normal_draws

RATES, SIZES = (5.27, 0.26), (2, 6, 10)


def branin(X: Tensor) -> Tensor:
    """With 5 in place of the usual 5.1, which gives the paper's best first value of 9.5."""
    x, y = 15 * X[..., :1] - 5, 15 * X[..., 1:]
    valley = y - 5 * x**2 / (4 * torch.pi**2) + 5 * x / torch.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * torch.pi)) * x.cos() + 10


@torch.no_grad()
def kriging(X: Tensor) -> DerivGP:
    """With the likeliest variance for the paper's correlations."""
    kernel, Y = ScaleKernel(RBFKernel(ard_num_dims=2)).to(X), branin(X)
    kernel.base_kernel.lengthscale = (2 * X.new_tensor(RATES)).rsqrt()
    precision = kernel.base_kernel(X).to_dense().inverse()
    residual = Y - (precision @ Y).sum() / precision.sum()
    kernel.outputscale = (residual.T @ precision @ residual).squeeze() / len(X)
    return DerivGP(X, Y, 0 * Y, covar_module=kernel, outcome_transform=None, ordinary_kriging=True)


def stubborn_believer(model: DerivGP, bounds: Tensor, q: int, best: Tensor) -> Tensor:
    """A Kriging Believer whose incumbent stays at the best real value."""
    points = []
    for _ in range(q):
        points.append(suggest(qAnalyticEI(model, best, maximize=False), bounds, seed=0)[0])
        model = model.condition_on_observations(points[-1], model.posterior(points[-1]).mean)
    return torch.cat(points)


def main() -> None:
    device = options(__doc__).device
    bounds, axis = unit_box(2, device), torch.linspace(0, 1, 3, dtype=torch.float64, device=device)
    X = torch.cartesian_prod(axis, axis)
    model, best = kriging(X), branin(X).min()
    shared = {"maximize": False, "seed": 0}
    strategies: dict[str, Callable[..., Tensor]] = {
        **{
            f"CL[{lie}]": partial(constant_liar, lie=lie, **shared)
            for lie in ("min", "mean", "max")
        },
        "KB": partial(kriging_believer, **shared),
        "KB, fixed incumbent": partial(stubborn_believer, best=best),
    }
    ei, pi = (kind(model, best, maximize=False) for kind in (qAnalyticEI, qAnalyticPI))
    print(f"Strategy | qEI and qPI at {SIZES} points | real gain at 6 and 10 | sampled qPI")
    for name, strategy in strategies.items():
        batch = strategy(model, bounds, max(SIZES))
        law = model.posterior(batch).distribution
        draws = normal_draws(law.mean, law.covariance_matrix + 1e-6 * torch.eye(10).to(X), 16)
        groups = (
            [f"{ei(batch[:q]).item():.1f}" for q in SIZES],
            [f"{100 * pi(batch[:q]).item():.1f}" for q in SIZES],
            [f"{(best - branin(batch[:q]).min()).relu():.2f}" for q in SIZES[1:]],
            [f"{100 * (draws[:, :q].amin(-1) < best).double().mean():.1f}" for q in SIZES],
        )
        print(f"| {name} | {' | '.join(', '.join(group) for group in groups)} |")
        print("  ", "  ".join(f"{x:.2f} {y:.2f}" for x, y in batch.tolist()))


if __name__ == "__main__":
    main()
