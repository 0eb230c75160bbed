"""The solver that suits any kernel and any observations: a dense Cholesky factor."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.solvers.base import Solver
from botorch_deriv.models.solvers.radial_density import radial_log_density
from botorch_deriv.numerics.linalg import gram_cholesky, whiten
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class DenseSolver(Solver):
    """L is the lower triangular `... x N x N` matrix `root`, which takes O(N³) to find."""

    root: Tensor
    noise: Tensor

    @staticmethod
    def size(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> float:
        return len(observed)

    @staticmethod
    def log_density(
        kernel: CovarianceFunction,
        observed: Functionals,
        noise: Tensor,
        residual: Tensor,
        trend: Tensor | None,
    ) -> Tensor:
        quick = radial_log_density(kernel, observed, noise, residual) if trend is None else None
        if quick is not None:
            return quick
        return _LogDensity.apply(residual, covariance(kernel, observed, observed), noise, trend)

    @staticmethod
    def of(
        kernel: CovarianceFunction,
        observed: Functionals,
        noise: Tensor,
        explained: Tensor | None = None,
    ) -> "DenseSolver":
        """Factorise K, less any part of it that earlier observations have `explained`."""
        gram = covariance(kernel, observed, observed)
        variance = gram.diagonal(dim1=-2, dim2=-1)
        root, nugget = gram_cholesky(
            gram if explained is None else gram - explained, noise, variance
        )
        return DenseSolver(root, (noise + nugget * variance).unsqueeze(-2))

    def whiten(self, rows: Tensor) -> Tensor:
        return whiten(rows, self.root)

    def solve(self, whitened: Tensor) -> Tensor:
        return whiten(whitened, self.root.mT, upper=True)

    def log_determinant(self) -> Tensor:
        return 2 * self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def extended(self, coupling: Tensor, corner: Solver) -> Solver:
        assert isinstance(corner, DenseSolver)
        upper, lower = pad(self.root, (0, corner.root.shape[-1])), join([coupling, corner.root], -1)
        return DenseSolver(join([upper, lower], -2), join([self.noise, corner.noise], -1))


class _LogDensity(torch.autograd.Function):
    """`Solver.log_density` from a Gram matrix, with a closed-form gradient.

    The gradient in K is `(ααᵀ − P) / 2`, where `α = P residual`, and P is `K⁻¹`, less its component
    along `K⁻¹h` if there is a trend h.
    """

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, gram: Tensor, noise: Tensor, trend: Tensor | None
    ) -> Tensor:
        factor, nugget = gram_cholesky(gram, noise, gram.diagonal(dim1=-2, dim2=-1))
        value, rows = DenseSolver(factor, noise).log_density_of(residual, trend)
        ctx.save_for_backward(factor, nugget, rows)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        factor, nugget, rows = ctx.saved_tensors
        solved = whiten(rows, factor.mT, upper=True)
        # Outputs that share the factor become more rows of one product, so K⁻¹ is not copied.
        weighted = _folded(solved * upstream[..., None, None], factor)
        # LAPACK returns columns; the transpose of a symmetric matrix is the same one, in rows.
        d_gram = torch.cholesky_inverse(factor).mT.contiguous()
        d_gram.mul_(upstream.sum_to_size(factor.shape[:-2])[..., None, None])
        stacked = d_gram.view(-1, *factor.shape[-2:])
        stacked.baddbmm_(weighted.mT, _folded(solved, factor), beta=-0.5, alpha=0.5)
        diagonal = d_gram.diagonal(dim1=-2, dim2=-1)
        d_noise = diagonal.clone()
        diagonal.mul_(1 + nugget)
        return -upstream.unsqueeze(-1) * solved[..., 0, :], d_gram, d_noise, None


def _folded(rows: Tensor, factor: Tensor) -> Tensor:
    """`... x r x N` rows as `b x R x N`: all those that belong to each of b factors."""
    batch = (1,) * (rows.dim() - factor.dim()) + factor.shape[:-2]
    shared = [dim for dim, size in enumerate(batch) if size == 1]
    last = list(range(len(batch) - len(shared), len(batch)))
    return rows.movedim(shared, last).reshape(factor.shape[:-2].numel(), -1, rows.shape[-1])
