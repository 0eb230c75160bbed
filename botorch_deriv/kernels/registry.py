"""Reading a GPyTorch kernel's hyperparameters into its closed form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_deriv.kernels.autodiff import Autodiff
from botorch_deriv.kernels.base import CovarianceFunction


@dataclass(frozen=True)
class Inputs:
    """The `active` indices, among a model's `d` inputs, of those that a kernel acts on."""

    d: int
    active: Sequence[int]

    def seen_by(self, kernel: Kernel) -> "Inputs":
        """Narrow to the kernel's `active_dims`."""
        if kernel.active_dims is None:
            return self
        chosen = kernel.active_dims.flatten().tolist()
        if len(set(chosen)) < len(chosen) or not all(0 <= i < len(self.active) for i in chosen):
            raise ValueError(
                f"covar_module: {type(kernel).__name__} has active_dims={chosen}. "
                f"Give distinct indices from 0 to {len(self.active) - 1}."
            )
        return Inputs(self.d, [self.active[i] for i in chosen])

    def spread(self, parameter: Tensor) -> Tensor:
        """Turn GPyTorch's `... x 1 x (active or 1)` into `... x d x 1 x 1`, zero if inactive."""
        if parameter.shape[-1] not in (1, len(self.active)):
            raise ValueError(
                f"covar_module has a kernel with ard_num_dims={parameter.shape[-1]}, but it "
                f"acts on {len(self.active)} inputs. Set ard_num_dims={len(self.active)}."
            )
        columns = parameter.expand(*parameter.shape[:-1], len(self.active))
        if list(self.active) != list(range(self.d)):
            index = torch.tensor(self.active, device=parameter.device)
            columns = columns.new_zeros(*columns.shape[:-1], self.d).index_copy(-1, index, columns)
        return columns.mT.unsqueeze(-1)


def unit_amplitude(parameter: Tensor) -> Tensor:
    """An amplitude of 1, with the batch shape of a `... x 1 x d` parameter."""
    return parameter.new_ones(*parameter.shape[:-2], 1, 1, 1)


Reader = Callable[[Any, Inputs], CovarianceFunction]
_Reader = TypeVar("_Reader", bound=Reader)
_READERS: dict[type, Reader] = {}


def register(kernel_class: type) -> Callable[[_Reader], _Reader]:
    """Decorate the reader of exactly this class. Subclasses may differ, so are left to autograd."""

    def decorate(reader: _Reader) -> _Reader:
        _READERS[kernel_class] = reader
        return reader

    return decorate


def read(kernel: Kernel, inputs: Inputs) -> CovarianceFunction:
    """The closed form of `kernel.forward` on `inputs`, differentiable in the hyperparameters."""
    if type(kernel) not in _READERS:
        return Autodiff.of(kernel, inputs.active)
    return _READERS[type(kernel)](kernel, inputs)


def closed_form(kernel: Kernel, d: int) -> CovarianceFunction:
    """A GPyTorch kernel on `d` inputs, in closed form as far as its parts have one."""
    inputs = Inputs(d, range(d))
    return read(kernel, inputs.seen_by(kernel) if isinstance(kernel, Kernel) else inputs)
