"""Matérn kernels of the Euclidean distance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from botorch_deriv.kernels.radial import Radial
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import gamma_draws
from botorch_deriv.numerics.distances import decay


@dataclass(frozen=True)
class Matern(Radial):
    """`p(r) exp(−r)`, where p is 1, `1 + r` or `1 + r + r²/3`, and `rate = √(2ν) / ℓ`."""

    nu: float

    @property
    def smoothness(self) -> float:
        return self.nu - 0.5

    def outer(self, total: Tensor) -> Iterator[Tensor]:
        # The floor keeps 1/r and the root's derivative finite. Each meets a factor of τ, so
        # the limits at zero distance come out exact.
        r = total.clamp_min(torch.finfo(total.dtype).eps ** 2 / 2).mul_(2).sqrt_()
        tail = self.amplitude * decay(r)
        if self.nu == 0.5:
            yield tail
        elif self.nu == 1.5:
            yield (1 + r) * tail
            yield -tail
            yield tail / r
            yield -(1 + r) * tail / r**3
        else:
            linear = 1 + r
            yield torch.add(linear, total, alpha=2 / 3) * tail
            third = tail / 3
            yield (linear * third).neg_()
            yield third
            yield -third / r

    def frequencies(self, count: int) -> Tensor:
        """The spectral density is Student's t with 2ν degrees of freedom."""
        mixing = gamma_draws(self.rate.new_full((*self.batch_shape, 1, 1, count), self.nu))
        return self.rate * self._normals(count) * (2 * mixing).rsqrt()


@register(MaternKernel)
def _read(kernel: MaternKernel, inputs: Inputs) -> Matern:
    rate = math.sqrt(2 * kernel.nu) / kernel.lengthscale
    return Matern(inputs.spread(rate), unit_amplitude(rate), kernel.nu)
