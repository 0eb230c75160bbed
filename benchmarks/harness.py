"""What every benchmark shares: its options, its clock and its test data."""

import argparse
import platform
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from statistics import median
from typing import TypeVar

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.test_functions import Hartmann, SyntheticTestFunction
from gpytorch.mlls import ExactMarginalLogLikelihood
from threadpoolctl import threadpool_limits
from torch import Tensor

T = TypeVar("T")


def options(
    parser: argparse.ArgumentParser | str | None, runs: int | None = None
) -> argparse.Namespace:
    """Parse the command line, keep to one thread, and print what is being measured on.

    Args:
        parser: One with the script's own arguments, or else its description.
    """
    if not isinstance(parser, argparse.ArgumentParser):
        parser = argparse.ArgumentParser(description=parser)
    parser.add_argument("--device", type=torch.device, default="cpu")
    if runs is not None:
        parser.add_argument("--runs", type=int, default=runs, help="how many seeds")
        parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if runs is not None:
        arguments.seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    torch.set_num_threads(1)
    threadpool_limits(1)
    is_cuda = arguments.device.type == "cuda"
    hardware = torch.cuda.get_device_name(arguments.device) if is_cuda else platform.machine()
    packages = (f"{name} {version(name)}" for name in ("torch", "gpytorch", "botorch", "scipy"))
    print(f"{arguments.device} ({hardware}), one thread, {', '.join(packages)}")
    return arguments


def timed(function: Callable[..., T], *args: object) -> tuple[T, float]:
    """The result, and the seconds until the device has finished."""
    start = _clock()
    return function(*args), _clock() - start


def _clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def hartmann(n: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    return sampled(Hartmann(dim=6), n, seed, device)


def sampled(
    function: SyntheticTestFunction, n: int, seed: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Uniform points in the unit cube, with the values and gradients of the negated function."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(n, function.dim, dtype=torch.float64, generator=generator).requires_grad_()
    Y = -function(torch.lerp(*function.bounds, X)).unsqueeze(-1)
    (dY,) = torch.autograd.grad(Y.sum(), X)
    return X.detach().to(device), Y.detach().to(device), dY.to(device)


def fitted(model: Model) -> Model:
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def unit_box(d: int, device: torch.device) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=device)


def speed_up(our_times: Sequence[float], peer_times: Sequence[float]) -> str:
    return (
        f"{sum(peer_times) / sum(our_times):.1f} times as fast overall "
        f"(medians {median(our_times):.2f} s and {median(peer_times):.2f} s)"
    )
