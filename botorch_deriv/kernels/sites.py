"""Points at which a value and some derivatives are taken."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.numerics.tensors import broadcast_shape


@dataclass(frozen=True, slots=True)
class Sites:
    """Points that each carry a value and the same number of derivatives.

    Rows run over the points first: n values, then n first derivatives, and so on.

    Attributes:
        X: `... x n x d`.
        num_derivatives: k, which may be 0.
        directions: `... x n x k x d`, or None for the d partials.
    """

    X: Tensor
    num_derivatives: int = 0
    directions: Tensor | None = None

    @property
    def batch_shape(self) -> torch.Size:
        if self.directions is None:
            return self.X.shape[:-2]
        return broadcast_shape(self.X.shape[:-2], self.directions.shape[:-3])

    def points(self, part: slice) -> "Sites":
        directions = None if self.directions is None else self.directions[..., part, :, :]
        return replace(self, X=self.X[..., part, :], directions=directions)

    def differentiated(self) -> set[int]:
        """The inputs in which any derivative is taken. This reads the directions back."""
        if self.directions is None:
            return set(range(self.num_derivatives))
        return set(self.directions.flatten(end_dim=-2).any(0).nonzero()[:, 0].tolist())
