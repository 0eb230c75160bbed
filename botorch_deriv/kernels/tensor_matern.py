"""The product of one-dimensional Matérn kernels, as a GPyTorch kernel and in closed form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude
from botorch_deriv.kernels.stationary import Factorised, gamma_draws


class TensorMaternKernel(Kernel):
    """`k(x, x') = Π_i matern_ν(|x_i − x'_i| / ℓ_i)`, the kernel of the kriging literature.

    GPyTorch's `MaternKernel` takes the Euclidean distance instead. The two agree only in one
    dimension. This one is DiceKriging's `matern5_2`, `matern3_2` and `exp`. Like any GPyTorch
    kernel, it maps `... x n x d` and `... x m x d` points to `... x n x m` covariances.

    Args:
        nu: 2.5, 1.5 or 0.5. The process has `nu − 0.5` derivatives.
        ard_num_dims: The number of lengthscales, or None for one that is shared.
        **kwargs: Passed to `gpytorch.kernels.Kernel`: `active_dims`, `batch_shape`,
            `lengthscale_prior` and `lengthscale_constraint`.

    Example:
        >>> covar_module = ScaleKernel(TensorMaternKernel(nu=2.5, ard_num_dims=3))
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, ard_num_dims: int | None = None, **kwargs: Any) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, but is {nu!r}.")
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        self.nu = nu

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is not supported. Use one kernel per input.")
        right = x2.mT.unsqueeze(-1 if diag else -2)
        d = x1.shape[-1]
        jet = _read(self, Inputs(d, range(d))).jet(x1.mT.unsqueeze(-1) - right, order=0)
        return jet.value[..., 0, :, 0] if diag else jet.value.squeeze(-3)


@dataclass(frozen=True)
class TensorMatern(Factorised):
    """`s_i = r − log p(r)`, with `r = rate_i |τ_i|` and Matérn's polynomial p."""

    nu: float

    @property
    def smoothness(self) -> float:
        return self.nu - 0.5

    def inner(self, lag: Tensor) -> Iterator[Tensor]:
        signed = lag * self.rate
        r = signed.abs()
        if self.nu == 0.5:
            yield r
        elif self.nu == 1.5:
            p = 1 + r
            yield r - p.log()
            yield self.rate * signed / p
            yield (self.rate / p).square()
            yield -2 * signed.sign() * (self.rate / p) ** 3
        else:
            linear, square = 1 + r, signed.square()
            p = linear + square / 3
            yield r - p.log()
            yield (self.rate / 3) * signed * linear / p
            yield (self.rate / p).square() * (3 + 6 * r + 2 * square) / 9
            yield -signed * (self.rate / p) ** 3 * (18 * linear + 4 * square) / 27
            yield (self.rate / p) ** 4 * (square * (36 + 24 * r + 4 * square) - 18) / 27

    def frequencies(self, count: int) -> Tensor:
        """Each input's frequency is an independent Student's t with 2ν degrees of freedom."""
        normals = self._normals(count)
        return self.rate * normals * (2 * gamma_draws(torch.full_like(normals, self.nu))).rsqrt()


@register(TensorMaternKernel)
def _read(kernel: TensorMaternKernel, inputs: Inputs) -> TensorMatern:
    rate = math.sqrt(2 * kernel.nu) / kernel.lengthscale
    return TensorMatern(inputs.spread(rate), unit_amplitude(rate), kernel.nu)
