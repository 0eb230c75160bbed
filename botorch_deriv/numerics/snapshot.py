"""Running a module on tensors that were taken from it earlier."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.func import functional_call
from torch.nn import Module

Named = tuple[tuple[str, Tensor], ...]


@dataclass(frozen=True)
class Snapshot:
    """A module's code, and its tensors as fields that can be cloned, moved or sliced.

    Until they are cloned, the tensors are the module's own, so gradients reach its parameters.
    """

    module: Module
    parameters: Named
    buffers: Named

    @staticmethod
    def of(module: Module) -> "Snapshot":
        return Snapshot(module, tuple(module.named_parameters()), tuple(module.named_buffers()))

    def call(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """`function(module, *args)`, while the module holds these tensors and learns nothing."""
        tensors = {f"held.{name}": tensor for name, tensor in self.parameters + self.buffers}
        training = [part for part in self.module.modules() if part.training]
        try:
            for part in training:
                part.training = False
            return functional_call(_Holder(self.module), tensors, (function, *args))
        finally:
            for part in training:
                part.training = True


class _Holder(Module):
    """`functional_call` runs only `forward`, so this passes that on to any function."""

    def __init__(self, held: Module) -> None:
        super().__init__()
        self.held = held

    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        return function(self.held, *args)
