"""The periodic kernel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import PeriodicKernel
from torch import Tensor

from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import Factorised


@dataclass(frozen=True)
class Periodic(Factorised):
    """`Π_i exp(−rate_i (1 − cos(frequency_i τ_i)))`. GPyTorch does not square this lengthscale."""

    frequency: Tensor

    def inner(self, lag: Tensor) -> Iterator[Tensor]:
        angle = lag * self.frequency
        yield (2 * self.rate) * (0.5 * angle).sin().square()
        yield (self.rate * self.frequency) * angle.sin()
        yield (self.rate * self.frequency.square()) * angle.cos()
        yield (-self.rate * self.frequency**3) * angle.sin()
        yield (-self.rate * self.frequency**4) * angle.cos()

    def frequencies(self, count: int) -> Tensor:
        """The spectrum is discrete: a harmonic's order is a difference of Poisson counts."""
        mean = (self.rate / 2).expand(*self.batch_shape, *self.rate.shape[-3:-1], count)
        return self.frequency * (torch.poisson(mean) - torch.poisson(mean))


@register(PeriodicKernel)
def _read(kernel: PeriodicKernel, inputs: Inputs) -> Periodic:
    rate = kernel.lengthscale.reciprocal()
    frequency = 2 * math.pi / kernel.period_length
    return Periodic(inputs.spread(rate), unit_amplitude(rate), inputs.spread(frequency))
