"""Kernels of the distance alone, which matrix products can evaluate."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from botorch_deriv.kernels.stationary import Separable
from botorch_deriv.numerics.distances import half_squared_distances

_MANY_POINTS = 24  # With fewer, the number of operations matters more than their size.


class Radial(Separable):
    """A function of `Σ_i s_i = r²/2`, half the squared distance in lengthscales."""

    def inner(self, lag: Tensor) -> Iterator[Tensor]:
        precision = self.rate.square()
        yield lag.square() * (0.5 * precision)
        yield lag * precision
        yield precision
        yield from 2 * [torch.zeros_like(precision)]

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        if right.shape[-2] < _MANY_POINTS:
            return super().between(left, right)
        rate, origin = self.rate.squeeze(-1).mT, right[..., :1, :].detach()
        if rate.shape[:-2] != self.batch_shape:
            rate = rate.expand(*self.batch_shape, 1, -1)
        a, b = (left - origin) * rate, (right - origin) * rate
        if b.dim() > 2:
            return self._between_scaled(a, b)
        # Broadcasting would copy b, so the batch becomes more rows.
        return self._between_scaled(a.flatten(end_dim=-2), b).view(*a.shape[:-1], len(b))

    def expand(
        self, X: Tensor, centres: Tensor, weights: Tensor, slopes: Tensor | None, order: int
    ) -> tuple[Tensor, ...]:
        """Evaluate by matrix products, so that only the Hessian needs each pair's d lags.

        In lengthscales, let `t_i = weight ψ_i − (slope · τ) ψ_{i+1}`, for ψ's derivatives. A term
        is `t_0`, its gradient `t_1 τ − ψ_1 slope`, and its Hessian the symmetric part of
        `t_1 I + (t_2 τ − 2ψ_2 slope) τᵀ`.
        """
        rate, C, Y = self._in_lengthscales(X, centres)
        total = half_squared_distances(Y.flatten(-3, -2), C).unflatten(-2, Y.shape[-3:-1])
        psi = list(islice(self.outer(total), order + 1 + (slopes is not None)))
        terms = [weights.unsqueeze(-2) * each for each in psi[: order + 1]]
        if slopes is not None:
            slopes = slopes * rate.mT
            along = Y @ slopes - (slopes * C.mT.unsqueeze(-3)).sum(-2, keepdim=True)
            terms = [t.addcmul(along, p, value=-1) for t, p in zip(terms, psi[1:], strict=True)]
        value = terms[0].sum(-1)
        if order == 0:
            return (value,)
        pull = terms[1].sum(-1, keepdim=True)
        gradient = pull * Y - terms[1] @ C.unsqueeze(-3)
        gradient = gradient if slopes is None else gradient - psi[1] @ slopes.mT
        if order == 1:
            return value, gradient * rate
        lag = Y.unsqueeze(-1) - C.mT.contiguous()[..., None, None, :, :]
        left = terms[2].unsqueeze(-2) * lag
        if slopes is not None:
            left.addcmul_(psi[2].unsqueeze(-2), slopes.unsqueeze(-3), value=-2)
        hessian = left @ lag.mT
        hessian.diagonal(dim1=-2, dim2=-1).add_(pull)
        return value, gradient * rate, symmetrised(hessian, rate)

    def _in_lengthscales(self, X: Tensor, centres: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `... x 1 x 1 x d` rates, and the scaled centres and X, less the first centre."""
        rate, origin = self.rate.transpose(-3, -1), centres[..., :1, :].detach()
        return rate, (centres - origin) * rate.squeeze(-2), (X - origin.unsqueeze(-2)) * rate

    def _between_scaled(self, a: Tensor, b: Tensor) -> Tensor:
        return next(self.outer(half_squared_distances(a, b).unsqueeze(-3))).squeeze(-3)

    def value_cost(self, m: int, d: int) -> int:
        if m < _MANY_POINTS:
            return super().value_cost(m, d)
        return m * (10 + d * bool(self.batch_shape))


def symmetrised(hessian: Tensor, rate: Tensor) -> Tensor:
    """The symmetric part of a Hessian in lengthscales, in the inputs' own units."""
    return (hessian + hessian.mT).mul_(0.5 * rate.unsqueeze(-1) * rate.unsqueeze(-2))
