"""d-KG on Hartmann-6 at 30 points: `suggest` against qKnowledgeGradient, and with gradients."""

from collections.abc import Sequence
from statistics import median

import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, speed_up, timed, unit_box
from benchmarks.knowledge_gradient_search import true_gain
from botorch_deriv import DerivGP, qDerivKG, suggest


def ours(model: Model, bounds: Tensor, q: int, observe: str = "value") -> Tensor:
    return suggest(qDerivKG(model, bounds, observe=observe), bounds, q)[0]


def stock(model: Model, bounds: Tensor, q: int) -> Tensor:
    return optimize_acqf(qKnowledgeGradient(model, num_fantasies=64), bounds, q, 10, 512)[0]


def against_botorch(models: Sequence[Model], bounds: Tensor, q: int) -> None:
    rows = []
    for model in models:
        (batch, our_time), (stock_batch, stock_time) = (
            timed(f, model, bounds, q) for f in (ours, stock)
        )
        gain, stock_gain = (true_gain(model, bounds, "value", X) for X in (batch, stock_batch))
        rows.append((our_time, stock_time, gain / stock_gain))
    our_times, stock_times, ratios = zip(*rows, strict=True)
    print(f"Values only, q = {q}: {speed_up(our_times, stock_times)}")
    print(f"  KG ratio {min(ratios):.3f} at worst, {median(ratios):.3f} at the median", flush=True)


def main() -> None:
    arguments = options(__doc__, runs=8)
    torch.manual_seed(arguments.first_seed)
    bounds = unit_box(6, arguments.device)
    data = [hartmann(30, seed, arguments.device) for seed in arguments.seeds]
    plain = [fitted(SingleTaskGP(X, Y)) for X, Y, _ in data]
    full = [fitted(DerivGP(X, Y, train_dY=dY)) for X, Y, dY in data]
    ours(plain[0], bounds, 1)
    optimize_acqf(qKnowledgeGradient(plain[0], num_fantasies=2), bounds, 1, 1, 2, {"maxiter": 2})
    for q in (1, 4):
        against_botorch(plain, bounds, q)
    values = [timed(ours, model, bounds, 8)[1] for model in plain]
    gradients = [timed(ours, model, bounds, 8, "gradient")[1] for model in full]
    print(f"At q = 8, values only against full gradients: {speed_up(values, gradients)}")


if __name__ == "__main__":
    main()
