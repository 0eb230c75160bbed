"""Kernel expansions, arranged for a search that evaluates many of them again and again."""

from itertools import islice

import torch
from torch import Tensor

from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.numerics.distances import decay
from botorch_deriv.numerics.optimizers.newton import Smooth


def tabulated(expansion: Expansion) -> Smooth:
    """`expansion.at`, but for `... x S x F x d` points, and not for differentiation.

    With the F functions innermost, operations on their short vectors and small matrices run
    several times as fast.
    """
    if isinstance(expansion.kernel, SquaredExponential):
        return _GaussianMoments(expansion, expansion.kernel)
    if isinstance(expansion.kernel, Radial):
        return _RadialMoments(expansion, expansion.kernel)

    def transposed(X: Tensor, order: int) -> tuple[Tensor, ...]:
        results = expansion.at(X.transpose(-3, -2).contiguous(), order)
        return tuple(each.transpose(-2 - i, -1 - i) for i, each in enumerate(results))

    return transposed


def point_cost(kernel: CovarianceFunction, centres: int, d: int, has_slopes: bool) -> int:
    """Roughly how many tensor elements `tabulated` needs for each point."""
    if not isinstance(kernel, StationaryKernel):
        return kernel.pair_cost(d, (1 + d) * (1 + has_slopes)) * centres + 3 * d * d
    if not isinstance(kernel, Radial):
        return 8 * d * centres + 3 * d * d
    tables = 3 if isinstance(kernel, SquaredExponential) else 10
    return (tables + 3 * d * has_slopes) * centres + 3 * d * d


class _RadialMoments:
    """Sums over the centres as matrix products with 1, c and `ccᵀ`, which are tabulated once.

    For ψ's derivatives and `τ = (x − c) / ℓ²`, let `t_i = weight ψ_i − (slope · τ) ψ_{i+1}`. With
    `s = slope / ℓ²`, a centre's term is `t_0`, its gradient `t_1 τ − ψ_1 s`, and its Hessian
    `t_1 / ℓ² + t_2 ττᵀ − ψ_2 (s τᵀ + τ sᵀ)`. Inside, points are `... x S x d x F`.
    """

    def __init__(self, expansion: Expansion, kernel: Radial) -> None:
        self._kernel, self._precision = kernel, kernel.rate.square().transpose(-3, -2)
        centres = expansion.centres.mT.unsqueeze(-3)
        self._origin = centres[..., :1]
        lags = self._origin - centres
        scaled, self._lags = lags * self._precision, lags.mT
        self._halves = 0.5 * (lags * scaled).sum(-2).unsqueeze(-1)
        self._linear = torch.cat([torch.ones_like(self._halves.mT), scaled], -2)
        squares = (scaled.unsqueeze(-2) * scaled.unsqueeze(-3)).flatten(-3, -2)
        self._quadratic = torch.cat([self._linear, squares], -2)
        self._weights = expansion.weights.mT.unsqueeze(-3).contiguous()
        self._trend = None if expansion.trend is None else expansion.trend[..., None, :, None]
        self._slopes: Tensor | None = None
        if expansion.slopes is not None:
            slopes = expansion.slopes.movedim(-3, -1).unsqueeze(-4).contiguous()
            self._slopes = slopes * self._precision.unsqueeze(-1)
            self._offsets = (self._slopes * lags.unsqueeze(-1)).sum(-3)

    def __call__(self, X: Tensor, order: int) -> tuple[Tensor, ...]:
        X, d = X.mT, X.shape[-1]
        lag = X - self._origin
        Y = lag * self._precision
        total = (self._lags @ Y).add_(self._halves)
        total.add_((lag * Y).sum(-2, keepdim=True), alpha=0.5)
        along = None
        if self._slopes is not None:
            along = (self._slopes * lag.unsqueeze(-2)).sum(-3).add_(self._offsets)
        value, *sums = self._sums(total, along, order > 0)
        if self._trend is not None:
            value = value + (X * self._trend).sum(-2)
        if not order:
            return (value,)

        first, second, *pushes = sums
        pull, gradient = first.split_with_sizes([1, d], -2)
        mass, moment, hessian = second.split_with_sizes([1, d, d * d], -2)
        gradient.addcmul_(pull, Y)
        moment.addcmul_(mass, Y, value=0.5)
        hessian[..., :: d + 1, :].addcmul_(pull, self._precision)
        hessian = hessian.unflatten(-2, (d, d))
        if pushes:
            push, twist = pushes[1].split_with_sizes([1, d], -2)
            gradient.sub_(pushes[0])
            moment.sub_(push.squeeze(-2))
            hessian.sub_(twist).sub_(twist.transpose(-3, -2))
        if self._trend is not None:
            gradient.add_(self._trend)
        hessian.addcmul_(moment.unsqueeze(-2), Y.unsqueeze(-3))
        hessian.addcmul_(moment.unsqueeze(-3), Y.unsqueeze(-2))
        return (value, gradient.mT, hessian.movedim(-1, -3))[: 1 + order]

    def _sums(self, total: Tensor, along: Tensor | None, has_derivatives: bool) -> list[Tensor]:
        """`Σ t_0`, the moments of `t_1` and of `t_2`, `Σ ψ_1 s`, and the moments of `ψ_2 s`."""
        count = 3 if has_derivatives else 1
        # Nearer to a centre, a rough kernel's ψ_i would magnify the rounding of the moments.
        outer = self._kernel.outer(total.clamp_min_(torch.finfo(total.dtype).eps))
        psi = list(islice(outer, count + (along is not None)))
        terms = [self._weights * each for each in psi[:count]]
        if along is not None:
            terms = [t.addcmul_(along, p, value=-1) for t, p in zip(terms, psi[1:], strict=True)]
        sums = [terms[0].sum(-2)]
        if has_derivatives:
            sums += [self._linear @ terms[1], self._quadratic @ terms[2]]
        if has_derivatives and self._slopes is not None:
            sums += [(self._slopes * psi[1].unsqueeze(-3)).sum(-2), self._pushes(psi[2])]
        return sums

    def _pushes(self, psi: Tensor) -> Tensor:
        assert self._slopes is not None
        return self._linear.unsqueeze(-3) @ (self._slopes * psi.unsqueeze(-3))


class _GaussianMoments(_RadialMoments):
    """Here `ψ_i = (−1)^i k`, so the moments of `t_0` and of `k s` give all the sums."""

    def _sums(self, total: Tensor, along: Tensor | None, has_derivatives: bool) -> list[Tensor]:
        k = decay(total).mul_(self._kernel.amplitude)
        terms = k.mul_(self._weights) if along is None else along.add_(self._weights).mul_(k)
        if not has_derivatives:
            return [terms.sum(-2)]
        moments = self._quadratic @ terms
        sums = [moments[..., 0, :], -moments[..., : self._linear.shape[-2], :], moments]
        if along is not None:
            pushes = self._pushes(k)
            sums += [-pushes[..., 0, :], pushes]
        return sums
