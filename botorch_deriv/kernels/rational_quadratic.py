"""The rational quadratic kernel."""

from collections.abc import Iterator
from dataclasses import dataclass

from gpytorch.kernels import RQKernel
from torch import Tensor

from botorch_deriv.kernels.base import Radial, decay
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude


@dataclass(frozen=True)
class RationalQuadratic(Radial):
    """`(1 + r²/(2α))^(−α)`."""

    alpha: Tensor

    def outer(self, total: Tensor) -> Iterator[Tensor]:
        derivative = self.amplitude * decay(self.alpha * (total / self.alpha).log1p())
        for order in range(4):
            yield derivative
            derivative = derivative * -(self.alpha + order) / (self.alpha + total)


@register(RQKernel)
def _read(kernel: RQKernel, inputs: Inputs) -> RationalQuadratic:
    rate = kernel.lengthscale.reciprocal()
    alpha = kernel.alpha[..., None, None]
    return RationalQuadratic(inputs.spread(rate), unit_amplitude(rate), alpha)
