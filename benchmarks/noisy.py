"""A batch of 4 on noisy Hartmann-6: `suggest` against sequential qLogNoisyExpectedImprovement."""

import warnings
from statistics import median

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, speed_up, timed, unit_box
from botorch_deriv import qLogAnalyticNoisyEI, suggest
from tests.examples import moments
from tests.oracles.sampling import normal_draws

Q = 4


def ours(model: SingleTaskGP, data: Tensor, bounds: Tensor) -> Tensor:
    return suggest(qLogAnalyticNoisyEI(model, data), bounds, Q)[0]


def stock(model: SingleTaskGP, data: Tensor, bounds: Tensor) -> Tensor:
    criterion = qLogNoisyExpectedImprovement(model, data)
    return optimize_acqf(criterion, bounds, Q, 10, 256, sequential=True)[0]


@torch.no_grad()
def true_value(model: SingleTaskGP, data: Tensor, X: Tensor) -> float:
    """By sampling, with no point of the baseline left out."""
    mean, covariance = moments(model.posterior(torch.cat([X, data])))
    draws = normal_draws(mean, covariance + 1e-10 * torch.eye(len(mean)).to(mean), 16)
    return (draws[:, :Q].amax(-1) - draws[:, Q:].amax(-1)).relu().mean().item()


def main() -> None:
    arguments = options(__doc__, runs=10)
    warnings.simplefilter("ignore")
    bounds = unit_box(6, arguments.device)
    for n, noise in ((100, 0.1), (100, 0.5), (200, 0.5)):
        rows = []
        for seed in arguments.seeds:
            torch.manual_seed(seed)
            data, Y, _ = hartmann(n, seed, arguments.device)
            Y = Y + noise * torch.randn_like(Y)
            model = fitted(SingleTaskGP(data, Y, torch.full_like(Y, noise**2)))
            (mine, our_time), (theirs, time) = (
                timed(m, model, data, bounds) for m in (ours, stock)
            )
            ratio = true_value(model, data, mine) / true_value(model, data, theirs)
            rows.append((our_time, time, ratio, len(qLogAnalyticNoisyEI(model, data).X_baseline)))
        our_times, times, ratios, kept = zip(*rows, strict=True)
        print(f"n = {n}, deviation {noise}: {speed_up(our_times, times)}")
        print(f"  ratio {min(ratios):.3f} at worst, {median(ratios):.3f} at the median")
        print(f"  {min(kept)} to {max(kept)} points of the baseline kept", flush=True)


if __name__ == "__main__":
    main()
