"""The mean of one-dimensional kernels, for a function that is a sum over its inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_deriv.kernels.jet import Jet
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import StationaryKernel, lags
from botorch_deriv.numerics.distances import decay


class _MainEffectsKernel(Kernel):
    """The mean of a Matérn 5/2 kernel on each input.

    GPyTorch's sum of d kernels would take d times the operations.
    """

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        d, lag = x1.shape[-1], (x1 - x2).mT.unsqueeze(-1) if diag else lags(x1, x2)
        value = _read(self, Inputs(d, range(d))).jet(lag, order=0).value.squeeze(-3)
        return value.squeeze(-1) if diag else value


@dataclass(frozen=True)
class MainEffects(StationaryKernel):
    """`Σ_i term(τ_i)`, for a Matérn 5/2 term. Its Hessian is diagonal."""

    term: Matern

    @property
    def smoothness(self) -> float:
        return self.term.smoothness

    @property
    def batch_shape(self) -> torch.Size:
        return self.term.batch_shape

    def jet(self, lag: Tensor, order: int) -> Jet:
        tail, polynomials = self._factors(lag)
        return self._jet(tail, islice(polynomials, order + 1))

    def weighted_jet(self, lag: Tensor, weight: Tensor, slope: Tensor, order: int) -> Jet:
        (tail, polynomials), slope = self._factors(lag), slope * self.term.rate
        pairs = islice(pairwise(polynomials), order + 1)
        return self._jet(tail, ((weight * p).addcmul(slope, dp, value=-1) for p, dp in pairs))

    def _factors(self, lag: Tensor) -> tuple[Tensor, Iterator[Tensor]]:
        """`exp(−|u|)`, and polynomials `p_i` such that `∂ⁱ term / ∂uⁱ ∝ p_i exp(−|u|) / 3`."""
        u = lag * self.term.rate
        r = u.abs()

        def polynomials() -> Iterator[Tensor]:
            yield (shifted := r + 3).mul(r).add_(3)
            yield u * (2 - shifted)
            yield (r - 1).mul(r).sub_(1)
            yield u * (3 - r)

        return decay(r), polynomials()

    def _jet(self, tail: Tensor, polynomials: Iterator[Tensor]) -> Jet:
        scale = self.term.amplitude / 3
        value = (next(polynomials) * tail).sum(-3, keepdim=True) * scale
        derivatives = (p * tail * (scale * self.term.rate**i) for i, p in enumerate(polynomials, 1))
        return Jet(value, next(derivatives, None), next(derivatives, None))

    def derivative_variances(self) -> tuple[Tensor, Tensor]:
        return self.term.derivative_variances()

    def frequencies(self, count: int) -> Tensor:
        """Each frequency is non-zero along one input, which is chosen at random."""
        omega = self.term.frequencies(count)
        keys = torch.rand_like(omega)
        return omega * (keys == keys.amax(-3, keepdim=True))

    @property
    def variance(self) -> Tensor:
        return self.term.variance * self.term.rate.shape[-3]

    def scaled(self, factor: Tensor) -> "MainEffects":
        return MainEffects(replace(self.term, amplitude=self.term.amplitude * factor))


@register(_MainEffectsKernel)
def _read(kernel: _MainEffectsKernel, inputs: Inputs) -> MainEffects:
    rate = math.sqrt(5) / kernel.lengthscale
    return MainEffects(Matern(inputs.spread(rate), unit_amplitude(rate) / inputs.d, nu=2.5))
