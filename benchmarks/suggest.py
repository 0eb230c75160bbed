"""Choosing a batch on Hartmann-6 at 60 points: `suggest` against sequential qLogEI."""

import warnings
from statistics import median

import torch
from botorch.acquisition import qExpectedImprovement, qLogExpectedImprovement
from botorch.exceptions import NumericsWarning
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, speed_up, timed, unit_box
from botorch_deriv import qLogAnalyticEI, suggest


def ours(model: SingleTaskGP, best: Tensor, bounds: Tensor, q: int) -> Tensor:
    return suggest(qLogAnalyticEI(model, best), bounds, q)[0]


def stock(model: SingleTaskGP, best: Tensor, bounds: Tensor, q: int) -> Tensor:
    criterion = qLogExpectedImprovement(model, best)
    return optimize_acqf(criterion, bounds, q, 10, 256, sequential=True)[0]


def true_qei(model: SingleTaskGP, best: Tensor, X: Tensor) -> float:
    """Judged by BoTorch's sampler, which shares nothing with our formula."""
    sampler = SobolQMCNormalSampler(torch.Size([2**18]), seed=0)
    with warnings.catch_warnings(action="ignore", category=NumericsWarning), torch.no_grad():
        return qExpectedImprovement(model, best, sampler)(X).item()


def main() -> None:
    arguments = options(__doc__, runs=20)
    bounds = unit_box(6, arguments.device)
    data = [hartmann(60, seed, arguments.device)[:2] for seed in arguments.seeds]
    problems = [(fitted(SingleTaskGP(X, Y)), Y.max()) for X, Y in data]
    for q in (4, 8):
        for method in (ours, stock):
            method(*problems[0], bounds, q)
        rows = []
        for seed, problem in zip(arguments.seeds, problems, strict=True):
            torch.manual_seed(seed)
            our_batch, our_time = timed(ours, *problem, bounds, q)
            stock_batch, stock_time = timed(stock, *problem, bounds, q)
            ratio = true_qei(*problem, our_batch) / true_qei(*problem, stock_batch)
            rows.append((our_time, stock_time, ratio))
        our_times, stock_times, ratios = zip(*rows, strict=True)
        print(f"q = {q}: {speed_up(our_times, stock_times)}")
        print(f"  qEI ratio {min(ratios):.3f} at worst, {median(ratios):.3f} at the median")


if __name__ == "__main__":
    main()
