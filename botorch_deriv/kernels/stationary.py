"""Kernels of the lag between two points, whose derivatives all follow from one jet."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Gamma

from botorch_deriv.kernels.base import CovarianceFunction, require_derivatives
from botorch_deriv.kernels.jet import Jet
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.kernels.tables import assembled, constant_table
from botorch_deriv.numerics.distances import decay
from botorch_deriv.numerics.tensors import map_tensors


class StationaryKernel(CovarianceFunction):
    """A kernel `k(τ)` of the lag `τ = x − x'` alone.

    Lags are `... x d x n x m`: with the short axis outside, tensor operations run along the
    long ones. Hyperparameters are `... x d x 1 x 1` or `... x 1 x 1 x 1`, to match.
    """

    @abstractmethod
    def jet(self, lag: Tensor, order: int) -> Jet:
        """k and its derivatives up to `order`, which is 0, 1 or 2."""

    @abstractmethod
    def weighted_jet(self, lag: Tensor, weight: Tensor, slope: Tensor, order: int) -> Jet:
        """The jet of `weight · k − slope · ∇k`, which is one centre's term in a kernel expansion.

        Callers must symmetrise its Hessian, of which only the symmetric part is correct.
        """

    @abstractmethod
    def derivative_variances(self) -> tuple[Tensor, Tensor]:
        """The prior variances of each `∂_i f` and of each `∂²_ii f`, both `... x d x 1 x 1`."""

    @abstractmethod
    def frequencies(self, count: int) -> Tensor:
        """`... x d x 1 x count` random ω, with `k(τ) = k(0) E[cos(ω · τ)]`."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """`k(0)`, as `... x 1 x 1 x 1`."""

    @abstractmethod
    def scaled(self, factor: Tensor) -> "StationaryKernel":
        """`factor * k`."""

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        return self.jet(lags(left, right), 0).value.squeeze(-3)

    def variance_at(self, X: Tensor) -> Tensor:
        return self.variance[..., 0, 0]

    def table(self, left: Sites, right: Sites) -> Tensor:
        order = (left.num_derivatives > 0) + (right.num_derivatives > 0)
        if not order:
            return constant_table(left, right, self.between(left.X, right.X))
        jet = self.jet(lags(left.X, right.X), order)
        assert jet.gradient is not None
        by_right = -jet.gradient if right.num_derivatives else jet.gradient
        outers = [(-u, v) for u, v in jet.outers]
        return assembled(left, right, jet.value, jet.gradient, by_right, outers, jet.diagonal)

    def expand(
        self, X: Tensor, centres: Tensor, weights: Tensor, slopes: Tensor | None, order: int
    ) -> tuple[Tensor, ...]:
        kernel = map_tensors(lambda part: part[..., None, None, :, :, :], self)
        lag = (X.unsqueeze(-1) - centres.mT.contiguous()[..., None, None, :, :]).unsqueeze(-2)
        weights = weights[..., None, None, None, :]
        if slopes is None:
            jet = kernel.jet(lag, order)
        else:
            jet = kernel.weighted_jet(lag, weights, slopes[..., None, :, None, :], order)

        def total(terms: Tensor) -> Tensor:
            return (terms * weights if slopes is None else terms).sum((-2, -1))

        value = total(jet.value).squeeze(-1)
        if jet.gradient is None:
            return (value,)
        if jet.diagonal is None:
            return value, total(jet.gradient)
        hessian = total(jet.diagonal).diag_embed()
        for u, v in jet.outers:
            hessian = hessian + (u * weights if slopes is None else u)[..., 0, :] @ v[..., 0, :].mT
        return value, total(jet.gradient), 0.5 * (hessian + hessian.mT)


@dataclass(frozen=True)
class Separable(StationaryKernel):
    """`k(τ) = amplitude · ψ(Σ_i s_i(τ_i))`, the shape of every stock family.

    A family yields the successive derivatives of two scalar functions, ψ and `s_i`, and the
    chain rule here does the rest, with one exponential for each pair of points. Each
    derivative is computed only if it is asked for.

    Attributes:
        rate: The inverse length of each input. It is zero outside `active_dims`.
    """

    rate: Tensor
    amplitude: Tensor

    @abstractmethod
    def inner(self, lag: Tensor) -> Iterator[Tensor]:
        """`s_i` and its derivatives, each broadcastable to the lags' shape.

        There are three, and a fourth if the process has two derivatives.
        """

    @abstractmethod
    def outer(self, total: Tensor) -> Iterator[Tensor]:
        """ψ and its first three derivatives at `total = Σ_i s_i`, each times the amplitude."""

    @property
    def smoothness(self) -> float:
        return torch.inf

    @property
    def batch_shape(self) -> torch.Size:
        return self.amplitude.shape[:-3]

    def table(self, left: Sites, right: Sites) -> Tensor:
        if self.smoothness >= 1:
            return super().table(left, right)
        # A rough kernel can still be a factor or a term on inputs that have no derivatives.
        inputs = left.differentiated() | right.differentiated()
        if inputs and self.rate[..., sorted(inputs), :, :].any():
            require_derivatives(self)
        return constant_table(left, right, self.between(left.X, right.X))

    def jet(self, lag: Tensor, order: int) -> Jet:
        inner = self.inner(lag)
        outer = self.outer(next(inner).sum(-3, keepdim=True))
        value = next(outer)
        if order == 0:
            return Jet(value)
        s1, psi1 = next(inner), next(outer)
        if order == 1:
            return Jet(value, psi1 * s1)
        s2, psi2 = next(inner), next(outer)
        return Jet(value, psi1 * s1, psi1 * s2, ((psi2 * s1, s1),))

    def weighted_jet(self, lag: Tensor, weight: Tensor, slope: Tensor, order: int) -> Jet:
        inner = self.inner(lag)
        outer = self.outer(next(inner).sum(-3, keepdim=True))
        s1, psi0, psi1 = next(inner), next(outer), next(outer)
        along = (slope * s1).sum(-3, keepdim=True)
        value = weight * psi0 - along * psi1
        if order == 0:
            return Jet(value)
        s2, psi2 = next(inner), next(outer)
        first, bend = weight * psi1 - along * psi2, slope * s2
        gradient = (first * s1).addcmul_(psi1, bend, value=-1)
        if order == 1:
            return Jet(value, gradient)
        s3, second = next(inner), weight * psi2 - along * next(outer)
        diagonal = (first * s2).addcmul_(psi1, slope * s3, value=-1)
        return Jet(value, gradient, diagonal, (((second * s1).addcmul_(psi2, bend, value=-2), s1),))

    def derivative_variances(self) -> tuple[Tensor, Tensor]:
        _, _, s2, _, s4 = self.inner(torch.zeros_like(self.rate))
        _, psi1, psi2 = islice(self.outer(torch.zeros_like(self.amplitude)), 3)
        return -psi1 * s2, psi1 * s4 + 3 * psi2 * s2.square()

    @property
    def variance(self) -> Tensor:
        return self.amplitude

    def _normals(self, count: int) -> Tensor:
        """`... x d x 1 x count` standard normal draws."""
        return self.rate.new_empty(*self.batch_shape, *self.rate.shape[-3:-1], count).normal_()

    def scaled(self, factor: Tensor) -> "Separable":
        return replace(self, amplitude=self.amplitude * factor)


class Factorised(Separable):
    """A product over inputs, `Π_i exp(−s_i)`."""

    def outer(self, total: Tensor) -> Iterator[Tensor]:
        value = self.amplitude * decay(total)
        while True:
            yield value
            value = -value


def lags(left: Tensor, right: Tensor) -> Tensor:
    """The differences `x − x'` as `... x d x n x m`, for `... x n x d` and `... x m x d` points."""
    return left.mT.unsqueeze(-1) - right.mT.contiguous().unsqueeze(-2)


def gamma_draws(shape: Tensor) -> Tensor:
    """A draw from the gamma distribution of unit scale, for each shape parameter."""
    return Gamma(shape, torch.ones_like(shape), validate_args=False).sample()


def stationary(kernel: CovarianceFunction, method: str, remedy: str) -> StationaryKernel:
    """The kernel itself, for a method that takes no other kind."""
    if not isinstance(kernel, StationaryKernel):
        raise UnsupportedError(
            f"covar_module: {method} needs RBF, Matérn, rational quadratic or periodic kernels, or "
            f"scalings, sums and products of those, and this has another. {remedy}"
        )
    return kernel
