"""The rational quadratic kernel."""

from collections.abc import Iterator
from dataclasses import dataclass

from gpytorch.kernels import RQKernel
from torch import Tensor

from botorch_deriv.kernels.radial import Radial
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import gamma_draws
from botorch_deriv.numerics.distances import decay


@dataclass(frozen=True)
class RationalQuadratic(Radial):
    """`(1 + r²/(2α))^(−α)`."""

    alpha: Tensor

    def outer(self, total: Tensor) -> Iterator[Tensor]:
        derivative = self.amplitude * decay(self.alpha * (total / self.alpha).log1p())
        for order in range(4):
            yield derivative
            derivative = derivative * -(self.alpha + order) / (self.alpha + total)

    def frequencies(self, count: int) -> Tensor:
        """The kernel is a gamma mixture of squared exponentials."""
        mixing = gamma_draws(self.alpha.expand(*self.batch_shape, 1, 1, count))
        return self.rate * self._normals(count) * (mixing / self.alpha).sqrt()


@register(RQKernel)
def _read(kernel: RQKernel, inputs: Inputs) -> RationalQuadratic:
    rate = kernel.lengthscale.reciprocal()
    alpha = kernel.alpha[..., None, None]
    return RationalQuadratic(inputs.spread(rate), unit_amplitude(rate), alpha)
