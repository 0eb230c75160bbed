"""What averaging over hyperparameters, and looking ahead, cost on Hartmann-6 with 30 gradients."""

from functools import partial
from statistics import median

import torch
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, timed, unit_box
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

N, BATCHES, HELD_OUT, REPEATS = 30, 16, 1000, 7
FITS = {"MAP": fitted, "fit_mcmc": partial(fit_mcmc, seed=0), "fit_quadrature": fit_quadrature}


def coverage(model: DerivGP, X: Tensor, Y: Tensor) -> float:
    low, high = model.posterior(X.unsqueeze(-2)).quantile(X.new_tensor([0.025, 0.975]))[..., 0]
    return ((low < Y) & (high > Y)).double().mean().item()


def fits(seeds: range, device: torch.device) -> None:
    print("\nfit              seconds   over MAP, median (worst)   coverage, mean (worst)")
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in [*FITS, "warm fit_mcmc"]}
    for seed in seeds:
        (X, Y, dY), held_out = hartmann(N, seed, device), hartmann(HELD_OUT, -1 - seed, device)[:2]
        earlier = fit_mcmc(DerivGP(X[:-1], Y[:-1], train_dY=dY[:-1]), seed=1)
        warm = partial(fit_mcmc, seed=0, warm_start=earlier)
        for name, fit in {**FITS, "warm fit_mcmc": warm}.items():
            model, seconds = timed(fit, DerivGP(X, Y, train_dY=dY))
            results[name].append((seconds, coverage(model, *held_out)))
    base = torch.tensor(results["MAP"])[:, 0]
    for name, rows in results.items():
        seconds, covered = torch.tensor(rows).T
        ratios = f"{(seconds / base).median():.1f} ({(seconds / base).max():.1f})"
        shares = f"{covered.mean():.3f} ({covered.min():.3f})"
        print(f"{name:16} {seconds.median():7.2f}   {ratios:26} {shares}")


def acquisitions(device: torch.device) -> None:
    print(f"\nvalue and gradient, {BATCHES} batches   one member, ms   10 members, ms   ratio")
    (X, Y, dY), box = hartmann(N, 0, device), unit_box(6, device)
    ensemble = fit_mcmc(DerivGP(X, Y, train_dY=dY), seed=0)
    criteria = {
        "LogDerivEI": (partial(LogDerivEI, best_f=Y.max()), 1),
        "LogDerivEI, quadrature": (partial(LogDerivEI, best_f=Y.max(), method="quadrature"), 1),
        "ExpectedLoss": (ExpectedLoss, 1),
        "ExpectedLoss, two steps": (partial(ExpectedLoss, bounds=box, lookahead=2), 1),
        "qLogAnalyticEI": (partial(qLogAnalyticEI, best_f=Y.max()), 4),
        "qLogAnalyticNoisyEI": (partial(qLogAnalyticNoisyEI, X_baseline=X), 4),
        "qLogAnalyticEQI": (partial(qLogAnalyticEQI, X_baseline=X), 4),
        "qAnalyticPI": (partial(qAnalyticPI, best_f=Y.max()), 4),
        "qLogDerivKG, q = 1": (partial(qLogDerivKG, bounds=box), 1),
        "qLogDerivKG": (partial(qLogDerivKG, bounds=box), 4),
        "qDirectionalKG": (partial(qDirectionalKG, bounds=box), 4),
    }
    for name, (build, q) in criteria.items():
        batches = hartmann(BATCHES * q, 1, device)[0].view(BATCHES, q, 6).requires_grad_()

        def evaluate(criterion: torch.nn.Module, batches: Tensor = batches) -> None:
            torch.autograd.grad(criterion(batches).sum(), batches)

        pair = build(ensemble.member(0)), build(ensemble)
        times = [[timed(evaluate, criterion)[1] for criterion in pair] for _ in range(REPEATS)]
        one, ten = (1e3 * median(each) for each in zip(*times, strict=True))
        print(f"{name:32} {one:14.1f} {ten:16.1f} {ten / one:7.1f}", flush=True)


def lookahead(seeds: range, device: torch.device) -> None:
    print("\nsuggest, with building   one step, s   two steps, s   ratio, median (worst)")
    box = unit_box(6, device)

    def step(model: DerivGP, steps: int) -> None:
        suggest(ExpectedLoss(model, box, lookahead=steps), box, seed=0)

    for has_gradients in (False, True):
        for name, fit in FITS.items():
            rows = []
            for seed in seeds:
                X, Y, dY = hartmann(N, seed, device)
                model = fit(DerivGP(X, Y, train_dY=dY if has_gradients else None))
                rows.append([timed(step, model, steps)[1] for steps in (1, 2)])
            one, two = torch.tensor(rows).T
            label = f"{name}, {'gradients' if has_gradients else 'values'}"
            ratios = f"{(two / one).median():.1f} ({(two / one).max():.1f})"
            print(f"{label:26} {one.median():9.2f} {two.median():14.2f}   {ratios}", flush=True)
    model = fitted(DerivGP(*hartmann(N, 0, device)[:2]))
    print(f"three steps, MAP, values: {timed(step, model, 3)[1]:.1f} s")


def main() -> None:
    arguments = options(__doc__, runs=5)
    fitted(DerivGP(*hartmann(N, 0, arguments.device)[:2]))  # The first call loads libraries.
    fits(arguments.seeds, arguments.device)
    acquisitions(arguments.device)
    lookahead(arguments.seeds, arguments.device)


if __name__ == "__main__":
    main()
