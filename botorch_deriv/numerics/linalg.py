"""Cholesky factors that do not fail, and solves that do not copy them across a batch."""

import torch
from torch import Tensor

from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.tensors import broadcast_shape

NUGGET_GROWTH = 30.0
_PANEL = 384  # Columns: enough for a matrix product to run at full speed.


def smallest_nugget(dtype: torch.dtype) -> float:
    """The share of each variance that is always added before factorising a Gram matrix."""
    return max(1e-12, 16 * torch.finfo(dtype).eps)


def gram_cholesky(gram: Tensor, noise: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise `gram + diag(noise + nugget * variance)`, raising the nugget until it works.

    A nugget in proportion to each row's prior `variance` is a constant one on the matrix scaled
    to a unit diagonal. That bounds the condition number however close the points are, and
    whatever the derivatives' units (Marchildon and Zingg, 2023).

    Args:
        gram: `... x N x N`.
        noise: `... x N`.
        variance: `... x N`.

    Returns:
        The lower factor, and the `... x 1` nugget that each matrix needed.
    """
    batch = broadcast_shape(gram.shape[:-2], noise.shape[:-1])
    largest = smallest_nugget(gram.dtype)  # Kept on the host, so only `info` is ever read.
    nugget = gram.new_full((*batch, 1), largest)
    # A derivative along which the kernel is constant has no variance, and is coupled to nothing.
    variance = variance.where(variance > 0, 1.0)
    while True:
        matrix = gram.expand(batch + gram.shape[-2:]).clone()
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise + nugget * variance)
        # LAPACK works on columns, so it can overwrite the transpose, with no further copy.
        out = None if matrix.requires_grad else (matrix.mT, gram.new_empty(batch, dtype=torch.int))
        factor, info = torch.linalg.cholesky_ex(matrix.mT, out=out)
        if not info.any():
            return factor, nugget
        if largest > 1:  # Only NaN or overflow can be the cause now, so pass NaN on.
            return factor.masked_fill(info[..., None, None] != 0, torch.nan), nugget
        largest *= NUGGET_GROWTH
        nugget = nugget.where(info.unsqueeze(-1) == 0, largest)


def covariance_root(covariance: Tensor) -> Tensor:
    """A lower root of small covariance matrices that rounding may have left indefinite.

    The first attempt raises each variance by a few units in its last place. The others add
    growing shares of the largest variance, and all run as one batch, so nothing is read back.
    """
    size, eps = covariance.shape[-1], torch.finfo(covariance.dtype).eps
    variance = covariance.diagonal(dim1=-2, dim2=-1).abs()
    gentle = covariance + torch.diag_embed(variance * (8 * eps))
    root, info = torch.linalg.cholesky_ex(gentle)
    if takes_shortcuts(covariance) and not info.any():
        return root
    largest = covariance.detach().abs().amax((-2, -1), keepdim=True).clamp_min(eps**4)
    identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    # The last share makes any matrix diagonally dominant.
    shares = (2.0 * size) * eps ** torch.linspace(1, 0, 9, dtype=root.dtype, device=root.device)
    return _first_root(gentle, largest * identity * (info != 0)[..., None, None], shares)


def floored(covariance: Tensor, least: Tensor | float | None = None) -> Tensor:
    """With each variance raised to `least`, or else to where dividing by it cannot overflow."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).detach()
    least = torch.finfo(variance.dtype).tiny ** 0.4 if least is None else least
    raised = variance.clamp_min(least).diag_embed()
    return covariance.where(~(variance < least).diag_embed(), raised)


def differentiable_root(covariance: Tensor, variance: Tensor) -> Tensor:
    """The Cholesky factor of a posterior covariance, with a nugget in shares of the prior variance.

    Each matrix gets the least nugget that works. That is chosen first, and without reading
    anything back, so that no failed factor reaches autograd.
    """
    nugget = smallest_nugget(covariance.dtype)
    prior = variance.where(variance > 0, 1.0).diag_embed()
    root, info = torch.linalg.cholesky_ex(covariance.add(prior, alpha=nugget))
    if takes_shortcuts(covariance) and not info.any():
        return root
    shares = nugget ** torch.linspace(1, 0, 7, dtype=root.dtype, device=root.device)
    return _first_root(covariance, prior, shares)


def _first_root(covariance: Tensor, nugget: Tensor, shares: Tensor) -> Tensor:
    """The Cholesky factor of `covariance + share · nugget`, for the first share that works."""
    with torch.no_grad():
        attempts = covariance + shares.view(-1, *[1] * covariance.dim()) * nugget
        first = (torch.linalg.cholesky_ex(attempts).info != 0).to(torch.uint8).argmin(0)
    return torch.linalg.cholesky_ex(covariance + shares.take(first)[..., None, None] * nugget).L


def whiten(rows: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    """`rows @ inv(factor).mT`, for `... x m x N` rows and a triangular `... x N x N` factor."""
    if factor.dim() == 2:
        flat = rows.flatten(end_dim=-2)
        return torch.linalg.solve_triangular(factor, flat.mT, upper=upper).mT.reshape(rows.shape)
    extra = rows.dim() - factor.dim()
    if extra <= 0:
        return torch.linalg.solve_triangular(factor, rows.mT, upper=upper).mT
    # Broadcasting would copy the factor, so the leading batch dimensions become more rows.
    folded = rows.flatten(end_dim=extra - 1).movedim(0, -3).flatten(-3, -2)
    solved = whiten(folded, factor, upper).unflatten(-2, (-1, rows.shape[-2]))
    return solved.movedim(-3, 0).unflatten(0, rows.shape[:extra])


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.mT`, without copying either across the other's batch."""
    if right.dim() == 2 or left.shape[:-2] == right.shape[:-2]:
        return left @ right.mT
    return torch.einsum("...ik,...jk->...ij", left, right)


def add_outer_(total: Tensor, rows: Tensor) -> Tensor:
    """Add `rowsᵀ rows` to a symmetric matrix in place, in little over half a product's time."""
    size = rows.shape[-1]
    for start in range(0, size, _PANEL):
        panel, after = slice(start, start + _PANEL), slice(start + _PANEL, size)
        total[..., panel, start:] += rows[..., panel].mT @ rows[..., start:]
        total[..., after, panel] = total[..., panel, after].mT
    return total


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The dot product of each pair of rows, as `... x 1`."""
    return (left * right).sum(-1, keepdim=True)
