"""The Gaussian log density, differentiated without going through its Cholesky factor."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_deriv.numerics.linalg import gram_cholesky, whiten
from botorch_deriv.numerics.tensors import broadcast_shape, join


def log_density(residual: Tensor, gram: Tensor, noise: Tensor, trend: Tensor | None) -> Tensor:
    """`log N(residual; 0, K)` with `K = gram + diag(noise)`.

    With a `trend` h, this is `log ∫ N(residual; βh, K) dβ`. Either way the gradient in K is
    `(ααᵀ − P) / 2`, where `α = P residual`, and P is `K⁻¹` less its component along `K⁻¹h`.

    Args:
        residual: `... x N`.
        gram: `... x N x N`.
        noise: `... x N`.
        trend: `... x N`, or None. Not differentiated.
    """
    return _LogDensity.apply(residual, gram, noise, trend)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, gram: Tensor, noise: Tensor, trend: Tensor | None
    ) -> Tensor:
        factor, nugget = gram_cholesky(gram, noise, gram.diagonal(dim1=-2, dim2=-1))
        rows = whiten(residual.unsqueeze(-2), factor)
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        freedom = residual.shape[-1]
        if trend is None:
            misfit = rows.square().sum((-2, -1))
        else:
            direction = whiten(trend.unsqueeze(-2), factor)
            length = direction.norm(dim=-1, keepdim=True)
            direction = direction / length
            rows = rows - (rows @ direction.mT) * direction
            misfit = rows.square().sum((-2, -1)) + 2 * length[..., 0, 0].log()
            rows, freedom = join([rows, direction], -2), freedom - 1
        ctx.save_for_backward(factor, nugget, rows)
        return -0.5 * (misfit + log_determinant + freedom * math.log(2 * math.pi))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        factor, nugget, rows = ctx.saved_tensors
        solved = torch.linalg.solve_triangular(factor, rows, upper=False, left=False)
        batch = broadcast_shape(factor.shape[:-2], solved.shape[:-2])
        # LAPACK returns columns; the transpose of a symmetric matrix is the same one, in rows.
        d_gram = torch.cholesky_inverse(factor).mT.expand(batch + factor.shape[-2:]).contiguous()
        stacked = solved.reshape(-1, *solved.shape[-2:])
        d_gram.view(-1, *factor.shape[-2:]).baddbmm_(stacked.mT, stacked, beta=-0.5, alpha=0.5)
        d_gram.mul_(upstream[..., None, None])
        diagonal = d_gram.diagonal(dim1=-2, dim2=-1)
        d_noise = diagonal.clone()
        diagonal.mul_(1 + nugget)
        return -upstream.unsqueeze(-1) * solved[..., 0, :], d_gram, d_noise, None
