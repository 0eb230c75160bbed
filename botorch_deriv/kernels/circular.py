"""The RBF and Matérn 5/2 kernels, with some inputs bent into circles of length 1."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel
from torch import Tensor

from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import Separable, gamma_draws, lags

_TURN = 2 * math.pi


class _CircularKernel(Kernel):
    """A `family`, `RBFKernel` or `MaternKernel`, whose inputs at `circles` have the period 1."""

    has_lengthscale = True

    def __init__(self, family: type[Kernel], circles: tuple[int, ...], **settings: Any) -> None:
        super().__init__(**settings)
        self.family, self.circles = family, circles

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        d, lag = x1.shape[-1], (x1 - x2).mT.unsqueeze(-1) if diag else lags(x1, x2)
        value = _read(self, Inputs(d, range(d))).jet(lag, order=0).value.squeeze(-3)
        return value.squeeze(-1) if diag else value


@dataclass(frozen=True)
class Circular(Separable):
    """A radial kernel whose lag along a circle is the chord, `sin(π τ) / π`.

    That is the distance between two points of a plane, so the kernel stays positive definite. Short
    chords are nearly their arcs, so the lengthscales keep their meaning.

    Attributes:
        is_circle: 1 for each such input and 0 for the others, shaped like `rate`.
        nu: 5/2 for the Matérn kernel, and infinite for the RBF.
    """

    is_circle: Tensor
    nu: float

    @staticmethod
    def of(kernel: Radial, circles: tuple[int, ...]) -> "Circular":
        """The RBF or Matérn 5/2 kernel with these inputs bent."""
        is_circle = torch.zeros_like(kernel.rate)
        is_circle[..., circles, :, :] = 1
        nu = kernel.nu if isinstance(kernel, Matern) else math.inf
        return Circular(kernel.rate, kernel.amplitude, is_circle, nu)

    @property
    def smoothness(self) -> float:
        return self.nu - 0.5

    def inner(self, lag: Tensor) -> Iterator[Tensor]:
        precision, frequency = self.rate.square(), _TURN * self.is_circle
        angle, straight = lag * frequency, lag * (1 - self.is_circle)
        yield (0.5 * precision) * straight.add((0.5 * angle).sin(), alpha=2 / _TURN).square()
        yield precision * straight.add(sine := angle.sin(), alpha=1 / _TURN)
        yield precision * (cosine := angle.cos())
        yield (-precision * frequency) * sine
        yield (-precision * frequency.square()) * cosine

    def outer(self, total: Tensor) -> Iterator[Tensor]:
        if self.nu == math.inf:
            return SquaredExponential(self.rate, self.amplitude).outer(total)
        return Matern(self.rate, self.amplitude, self.nu).outer(total)

    def frequencies(self, count: int) -> Tensor:
        """A Matérn kernel is a mixture of RBFs, and on a circle an RBF is `Periodic`."""
        normals, rate = self._normals(count), self.rate
        if self.nu < math.inf:
            shapes = rate.new_full((*self.batch_shape, 1, 1, count), self.nu)
            rate = rate * (2 * gamma_draws(shapes)).rsqrt()
        mean = (0.5 * (rate / _TURN).square()).expand_as(normals)
        harmonics = _TURN * (torch.poisson(mean) - torch.poisson(mean))
        return harmonics.where(self.is_circle > 0, rate * normals)


@register(_CircularKernel)
def _read(kernel: _CircularKernel, inputs: Inputs) -> Circular:
    rate = kernel.lengthscale.reciprocal()
    rate, amplitude = inputs.spread(rate), unit_amplitude(rate)
    circles = tuple(inputs.active[i] for i in kernel.circles)
    if kernel.family is RBFKernel:
        return Circular.of(SquaredExponential(rate, amplitude), circles)
    return Circular.of(Matern(math.sqrt(5) * rate, amplitude, nu=2.5), circles)
