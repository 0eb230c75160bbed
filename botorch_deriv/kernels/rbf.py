"""The squared exponential kernel."""

import torch
from gpytorch.kernels import RBFKernel
from torch import Tensor

from botorch_deriv.kernels.radial import Radial, symmetrised
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import Factorised
from botorch_deriv.numerics.distances import decay, gaussian_kernel


class SquaredExponential(Radial, Factorised):
    """`exp(−r²/2)`, the one kernel that is both radial and a product over inputs."""

    def frequencies(self, count: int) -> Tensor:
        return self.rate * self._normals(count)

    def _between_scaled(self, a: Tensor, b: Tensor) -> Tensor:
        return gaussian_kernel(a, b, self.amplitude.squeeze(-1).log())

    def expand(
        self, X: Tensor, centres: Tensor, weights: Tensor, slopes: Tensor | None, order: int
    ) -> tuple[Tensor, ...]:
        """All the derivatives are multiples of k, so not even the Hessian needs the lags.

        In lengthscales, a term is `t = k · (weight + slope · τ)`. Its gradient is `k slope − t τ`,
        and its Hessian `t (ττᵀ − I) − k (slope τᵀ + τ slopeᵀ)`.
        """
        rate, C, Y = self._in_lengthscales(X, centres)

        def times(rows: Tensor, matrix: Tensor) -> Tensor:
            return (rows.flatten(-3, -2) @ matrix).unflatten(-2, rows.shape[-3:-1])

        halves = [0.5 * points.square().sum(-1, keepdim=True) for points in (Y, C)]
        exponent = times(Y, -C.mT).add_(halves[0]).add_(halves[1].mT.unsqueeze(-2))
        k = decay(exponent.sub_(self.amplitude.log()))
        weights = weights.unsqueeze(-2)
        if slopes is not None:
            slopes = slopes * rate.mT
            weights = weights - (slopes * C.mT.unsqueeze(-3)).sum(-2, keepdim=True) + Y @ slopes
        terms = k * weights
        value = terms.sum(-1)
        if order == 0:
            return (value,)
        moment = times(terms, C)
        pull = moment if slopes is None else moment + k @ slopes.mT
        gradient = torch.addcmul(pull, value.unsqueeze(-1), Y, value=-1)
        if order == 1:
            return value, gradient * rate
        squares = (C.unsqueeze(-1) * C.unsqueeze(-2)).flatten(-2)
        hessian = times(terms, squares).unflatten(-1, (X.shape[-1], -1))
        hessian.addcmul_((pull + gradient).unsqueeze(-1), Y.unsqueeze(-2), value=-1)
        if slopes is not None:
            pushes = (k.unsqueeze(-2) * slopes.unsqueeze(-3)).flatten(-3, -2)
            hessian.add_(times(pushes, C).view_as(hessian), alpha=2)
        hessian.diagonal(dim1=-2, dim2=-1).sub_(value.unsqueeze(-1))
        return value, gradient * rate, symmetrised(hessian, rate)


@register(RBFKernel)
def _read(kernel: RBFKernel, inputs: Inputs) -> SquaredExponential:
    rate = kernel.lengthscale.reciprocal()
    return SquaredExponential(inputs.spread(rate), unit_amplitude(rate))
