"""Draws from a GP prior, as sums of random sinusoids."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals, Sites
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class FourierFeatures:
    """Functions `Σ_j a_j cos(ω_j · x) + b_j sin(ω_j · x)`, on shared frequencies.

    With normal a and b, and ω from the kernel's spectrum, their covariance is the kernel's
    (Rahimi and Recht, 2007).

    Attributes:
        frequencies: `... x d x J`.
        a: `... x J`, one row a function, as is `b`.
    """

    frequencies: Tensor
    a: Tensor
    b: Tensor

    @staticmethod
    def draw(kernel: StationaryKernel, shape: torch.Size, count: int) -> "FourierFeatures":
        """A batch of functions, whose `shape` ends in the kernel's, on `count` frequencies."""
        frequencies = kernel.frequencies(count).squeeze(-2)
        std = (kernel.variance[..., 0, 0] / count).sqrt()
        a, b = std * frequencies.new_empty(2, *shape, count).normal_()
        return FourierFeatures(frequencies, a, b)

    def values(self, X: Tensor) -> Tensor:
        """The `... x n` values at `... x n x d` points, whose batch shape must broadcast."""
        return self._table(Sites(X))

    def observed(self, functionals: Functionals) -> Tensor:
        """The `... x N` values and derivatives of each function that `functionals` lists."""
        tables = [self._table(sites) for sites in functionals.groups]
        return functionals.select(join(tables, -1, event_dims=1))

    def at(self, X: Tensor, order: int = 0) -> tuple[Tensor, ...]:
        """Values and derivatives as from `Expansion.at`, for a kernel with no batch shape."""
        omega, angles = self.frequencies.T, X @ self.frequencies
        a, b, cosines = self.a.unsqueeze(-2), self.b.unsqueeze(-2), angles.cos()
        sines = angles.sin_()
        terms = (a * cosines).addcmul_(b, sines)
        if order == 0:
            return (terms.sum(-1),)
        gradient = cosines.mul_(b).addcmul_(a, sines, value=-1) @ omega
        if order == 1:
            return terms.sum(-1), gradient
        hessian = terms @ (-omega.unsqueeze(-1) * omega.unsqueeze(-2)).flatten(-2)
        return terms.sum(-1), gradient, hessian.unflatten(-1, (X.shape[-1], -1))

    def _table(self, sites: Sites) -> Tensor:
        """The values and derivatives at one group of sites, in the order of its rows."""
        angles = sites.X @ self.frequencies
        cosines, sines = angles.cos(), angles.sin()
        a, b = self.a.unsqueeze(-2), self.b.unsqueeze(-2)
        table = inner(cosines, a) + inner(sines, b)
        if sites.num_derivatives:
            slopes = inner(cosines, b * self.frequencies) - inner(sines, a * self.frequencies)
            if sites.directions is not None:
                slopes = (sites.directions * slopes.unsqueeze(-2)).sum(-1)
            table = join([table, slopes], -1)
        return table.mT.flatten(-2)
