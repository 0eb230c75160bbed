"""Linear and polynomial kernels."""

from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import LinearKernel, PolynomialKernel
from torch import Tensor

from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.kernels.tables import assembled, constant_table
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import broadcast_shape


@dataclass(frozen=True)
class Polynomial(CovarianceFunction):
    """`amplitude · s^power`, where `s = offset + Σ_i weights_i x_i x'_i`.

    Attributes:
        weights: `... x d x 1 x 1`, and zero outside `active_dims`.
        offset: `... x 1 x 1 x 1`, as is `amplitude`.
    """

    weights: Tensor
    offset: Tensor
    power: float
    amplitude: Tensor

    @property
    def batch_shape(self) -> torch.Size:
        parts = self.weights, self.offset, self.amplitude
        return broadcast_shape(*(part.shape[:-3] for part in parts))

    def table(self, left: Sites, right: Sites) -> Tensor:
        p, weighted = self.power, left.X * self.weights.squeeze(-1).mT
        s = self.offset + inner(weighted, right.X).unsqueeze(-3)
        value = self.amplitude * s.pow(p)
        if not (left.num_derivatives or right.num_derivatives):
            return constant_table(left, right, value.squeeze(-3))
        slope = self.amplitude * p * s.pow(p - 1)
        # The gradients of s in the left point and in the right.
        u, v = self.weights * right.X.mT.unsqueeze(-2), weighted.mT.unsqueeze(-1)
        by_left, by_right = slope * u, slope * v
        outers = []
        if p != 1 and left.num_derivatives and right.num_derivatives:
            outers = [(self.amplitude * (p * (p - 1)) * s.pow(p - 2) * u, v.expand_as(by_right))]
        return assembled(left, right, value, by_left, by_right, outers, -slope * self.weights)

    def variance_at(self, X: Tensor) -> Tensor:
        s = self.offset[..., 0, 0] + (X.square() * self.weights.squeeze(-1).mT).sum(-1)
        return self.amplitude[..., 0, 0] * s.pow(self.power)

    def scaled(self, factor: Tensor) -> "Polynomial":
        return replace(self, amplitude=self.amplitude * factor)


@register(LinearKernel)
def _read_linear(kernel: LinearKernel, inputs: Inputs) -> Polynomial:
    one = unit_amplitude(kernel.variance)
    return Polynomial(inputs.spread(kernel.variance), torch.zeros_like(one), 1, one)


@register(PolynomialKernel)
def _read_polynomial(kernel: PolynomialKernel, inputs: Inputs) -> Polynomial:
    offset = kernel.offset[..., None, None]
    one = torch.ones_like(offset)
    return Polynomial(inputs.spread(one.squeeze(-1)), offset, kernel.power, one)
