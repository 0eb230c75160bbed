"""BoTorch's transforms that are not affine, as maps of each entry with a slope.

A curved `Warp` is flat or vertical at its bounds. So gradients that were observed on a bound hold
it nearly straight at that end.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.models.data.outputs import as_batch, as_columns, for_every_output
from botorch_deriv.numerics.snapshot import Snapshot
from botorch_deriv.numerics.tensors import map_tensors


@dataclass(frozen=True)
class Pointwise(ABC):
    """A transform under which each entry of a table depends on that entry alone.

    Attributes:
        has_outputs: Whether the tables' last batch dimension runs over a model's outputs.
    """

    snapshot: Snapshot
    has_outputs: bool

    @abstractmethod
    def __call__(self, table: Tensor, inverse: bool = False) -> Tensor:
        """From the user's units to the model's, or back."""

    @property
    def is_learned(self) -> bool:
        return any(tensor.requires_grad for _, tensor in self.snapshot.parameters)

    def slopes(self, table: Tensor, inverse: bool = False) -> Tensor:
        """The map's derivative at each entry. It is differentiable in turn."""
        return self.pulled_back(table, None, inverse)

    def pulled_back(self, table: Tensor, weights: Tensor | None, inverse: bool = False) -> Tensor:
        """The gradient of the weighted sum of the results. No weights are ones."""
        is_recorded = torch.is_grad_enabled() and (table.requires_grad or self.is_learned)
        # BoTorch writes Bilog with a sign, whose slope autograd takes to be 0 at exactly 0.
        table = table.where(table != 0, table + torch.finfo(table.dtype).tiny ** 0.25)
        table = table.expand_as(self(table, inverse))
        with torch.inference_mode(False), torch.enable_grad():
            own, table = map_tensors(Tensor.clone, (self, table))  # Not inference tensors.
            result = own(table.requires_grad_(), inverse)
            weights = torch.ones_like(result) if weights is None else weights.clone()
            return torch.autograd.grad(result, table, weights, create_graph=is_recorded)[0]


class InputMap(Pointwise):
    def __call__(self, table: Tensor, inverse: bool = False) -> Tensor:
        function = _untransformed_inputs if inverse else _transformed_inputs
        if not self.has_outputs:
            return self.snapshot.call(function, table)
        if table.dim() == 2:
            return for_every_output(self.snapshot.call(function, table))
        return self.snapshot.call(function, table.flatten(-3, -2)).unflatten(-2, table.shape[-3:-1])


class OutcomeMap(Pointwise):
    def __call__(self, table: Tensor, inverse: bool = False) -> Tensor:
        function = _untransformed_outcomes if inverse else _transformed_outcomes
        if not self.has_outputs:
            return self.snapshot.call(function, table)
        return as_batch(self.snapshot.call(function, as_columns(table)))


def _transformed_inputs(transform: Any, X: Tensor) -> Tensor:
    return transform.transform(X)


def _untransformed_inputs(transform: Any, U: Tensor) -> Tensor:
    try:
        return transform.untransform(U)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"input_transform: this needs its inverse, but {error} Write one, or search the "
            "model with optimize_acqf."
        ) from error


def _transformed_outcomes(transform: Any, Y: Tensor) -> Tensor:
    return transform(Y)[0]


def _untransformed_outcomes(transform: Any, T: Tensor) -> Tensor:
    return transform.untransform(T)[0]
