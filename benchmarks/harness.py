"""What the suites share: the clock, and test data."""

import time
from collections.abc import Callable, Mapping
from functools import cache
from statistics import median
from typing import Any, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction, qKnowledgeGradient, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann, SyntheticTestFunction
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.cases import Settings
from botorch_deriv import DerivGP, qLogAnalyticEI, qLogDerivKG, suggest

T = TypeVar("T")


def timed(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> tuple[T, float]:
    """The result, and the seconds until the device has finished."""
    start = _clock()
    return function(*args, **kwargs), _clock() - start


def in_turns(calls: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """Each call's median time, over about so many seconds, after a round of warming up.

    They take turns, so that a drifting clock speed favours none.
    """
    rounds = [[timed(call)[1] for call in calls.values()]]
    while len(rounds) < 2 or sum(map(sum, rounds[1:])) < seconds:
        rounds.append([timed(call)[1] for call in calls.values()])
    return dict(zip(calls, map(median, zip(*rounds[1:], strict=True)), strict=True))


def _clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


@cache
def warm_up(device: torch.device, dtype: torch.dtype) -> None:
    """Load the libraries and the device's kernels, for us and for the peers alike."""
    settings = Settings(device, dtype)
    (X, Y, dY), box = hartmann(8, 0, settings), unit_box(6, settings)
    ours, stock = fitted(DerivGP(X, Y, train_dY=dY)), fitted(SingleTaskGP(X, Y))
    for criterion in (qLogAnalyticEI(ours, Y.max()), qLogDerivKG(ours, box)):
        suggest(criterion, box, 3, options={"maxiter": 2})
    for criterion in (qLogExpectedImprovement(stock, Y.max()), qKnowledgeGradient(stock, 2)):
        optimize_acqf(criterion, box, 1, 1, 2, {"maxiter": 2})


def forward_and_backward(criterion: AcquisitionFunction, X: Tensor) -> None:
    torch.autograd.grad(criterion(X := X.detach().requires_grad_()).sum(), X)


def hartmann(n: int, seed: int, settings: Settings) -> tuple[Tensor, ...]:
    return sampled(Hartmann(dim=6), n, seed, settings)


def sampled(
    function: SyntheticTestFunction, n: int, seed: int, settings: Settings
) -> tuple[Tensor, ...]:
    """Uniform points in the unit cube, with the values and gradients of the negated function."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(n, function.dim, dtype=torch.float64, generator=generator).requires_grad_()
    Y = -function(torch.lerp(*function.bounds, X)).unsqueeze(-1)
    (dY,) = torch.autograd.grad(Y.sum(), X)
    return tuple(part.detach().to(**settings.tensor) for part in (X, Y, dY))


def fitted(model: Model) -> Model:
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def unit_box(d: int, settings: Settings) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], **settings.tensor)
