"""Scaled kernels, sums and products."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import torch
from gpytorch.kernels import AdditiveKernel, ProductKernel, ScaleKernel
from torch import Tensor

from botorch_deriv.kernels import tables
from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.jet import Jet
from botorch_deriv.kernels.registry import Inputs, read, register
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.numerics.tensors import broadcast_shape


@dataclass(frozen=True)
class _Pair(CovarianceFunction):
    first: CovarianceFunction
    second: CovarianceFunction

    @property
    def smoothness(self) -> float:
        return min(self.first.smoothness, self.second.smoothness)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shape(self.first.batch_shape, self.second.batch_shape)

    def of_members(self, index: Tensor) -> Self:
        return type(self)(self.first.of_members(index), self.second.of_members(index))

    def pair_cost(self, d: int, entries: int) -> int:
        return self.first.pair_cost(d, entries) + self.second.pair_cost(d, entries)


class Sum(_Pair):
    def table(self, left: Sites, right: Sites) -> Tensor:
        return self.first.table(left, right) + self.second.table(left, right)

    def variance_at(self, X: Tensor) -> Tensor:
        return self.first.variance_at(X) + self.second.variance_at(X)

    def expand(
        self, X: Tensor, centres: Tensor, weights: Tensor, slopes: Tensor | None, order: int
    ) -> tuple[Tensor, ...]:
        parts = (k.expand(X, centres, weights, slopes, order) for k in (self.first, self.second))
        return tuple(map(torch.add, *parts))

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.first.scaled(factor), self.second.scaled(factor))


class Product(_Pair):
    def table(self, left: Sites, right: Sites) -> Tensor:
        return tables.product(self.first.table(left, right), self.second.table(left, right))

    def variance_at(self, X: Tensor) -> Tensor:
        return self.first.variance_at(X) * self.second.variance_at(X)

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.first.scaled(factor), self.second)


class _StationaryPair(_Pair, StationaryKernel):
    """Combines its parts' jets, which are smaller than their tables, if both have them."""

    first: StationaryKernel
    second: StationaryKernel


class StationarySum(Sum, _StationaryPair):
    def table(self, left: Sites, right: Sites) -> Tensor:
        return (StationaryKernel if self.smoothness >= 1 else Sum).table(self, left, right)

    def jet(self, lag: Tensor, order: int) -> Jet:
        return self.first.jet(lag, order) + self.second.jet(lag, order)

    def weighted_jet(self, lag: Tensor, weight: Tensor, slope: Tensor, order: int) -> Jet:
        arguments = (lag, weight, slope, order)
        return self.first.weighted_jet(*arguments) + self.second.weighted_jet(*arguments)

    def derivative_variances(self) -> tuple[Tensor, Tensor]:
        (a2, a4), (b2, b4) = self.first.derivative_variances(), self.second.derivative_variances()
        return a2 + b2, a4 + b4

    def frequencies(self, count: int) -> Tensor:
        share = self.first.variance / self.variance
        is_first = share.new_empty(*self.batch_shape, 1, 1, count).uniform_() < share
        return self.first.frequencies(count).where(is_first, self.second.frequencies(count))

    @property
    def variance(self) -> Tensor:
        return self.first.variance + self.second.variance


class StationaryProduct(Product, _StationaryPair):
    def table(self, left: Sites, right: Sites) -> Tensor:
        return (StationaryKernel if self.smoothness >= 1 else Product).table(self, left, right)

    def jet(self, lag: Tensor, order: int) -> Jet:
        return self.first.jet(lag, order) * self.second.jet(lag, order)

    def weighted_jet(self, lag: Tensor, weight: Tensor, slope: Tensor, order: int) -> Jet:
        first = self.first.weighted_jet(lag, weight, slope, order)
        second = self.second.weighted_jet(lag, torch.zeros_like(weight), slope, order)
        return first * self.second.jet(lag, order) + self.first.jet(lag, order) * second

    def derivative_variances(self) -> tuple[Tensor, Tensor]:
        a0, (a2, a4) = self.first.variance, self.first.derivative_variances()
        b0, (b2, b4) = self.second.variance, self.second.derivative_variances()
        return a2 * b0 + a0 * b2, a4 * b0 + 6 * a2 * b2 + a0 * b4

    def frequencies(self, count: int) -> Tensor:
        return self.first.frequencies(count) + self.second.frequencies(count)

    @property
    def variance(self) -> Tensor:
        return self.first.variance * self.second.variance


def added(first: CovarianceFunction, second: CovarianceFunction) -> Sum:
    """The sum, which is stationary if its terms are."""
    return (StationarySum if _are_stationary(first, second) else Sum)(first, second)


def multiplied(first: CovarianceFunction, second: CovarianceFunction) -> Product:
    """The product, which is stationary if its factors are."""
    return (StationaryProduct if _are_stationary(first, second) else Product)(first, second)


def _are_stationary(*kernels: CovarianceFunction) -> bool:
    return all(isinstance(kernel, StationaryKernel) for kernel in kernels)


@register(ScaleKernel)
def _read_scale(kernel: ScaleKernel, inputs: Inputs) -> CovarianceFunction:
    # A ScaleKernel adopts its base's active_dims and bypasses them, so they apply only once.
    return read(kernel.base_kernel, inputs).scaled(kernel.outputscale[..., None, None, None])


@register(AdditiveKernel)
@register(ProductKernel)
def _read_pairs(kernel: AdditiveKernel | ProductKernel, inputs: Inputs) -> CovarianceFunction:
    parts = [read(part, inputs.seen_by(part)) for part in kernel.kernels]
    return reduce(added if type(kernel) is AdditiveKernel else multiplied, parts)
