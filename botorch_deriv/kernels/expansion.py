"""Weighted sums of a kernel and its gradient, which is what a posterior mean is."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class Expansion:
    """F functions `trend · x + Σ_j weight_j k(x − c_j) − slope_j · ∇k(x − c_j)`, on shared centres.

    However many derivatives were observed at a centre, they act through one slope.

    Attributes:
        centres: `... x n x d`.
        weights: `... x F x n`.
        slopes: `... x F x d x n`, or None for zeros.
        trend: `... x d`, or None for zeros.
    """

    kernel: CovarianceFunction
    centres: Tensor
    weights: Tensor
    slopes: Tensor | None
    trend: Tensor | None

    @staticmethod
    def of(
        kernel: CovarianceFunction, trend: Tensor | None, *terms: tuple[Functionals, Tensor]
    ) -> "Expansion":
        """`trend · x + Σ cov(f(x), functionals) · coefficients`, for `... x F x N` coefficients."""
        centres, weights, slopes = [], [], []
        for functionals, rows in terms:
            sizes = [(1 + s.num_derivatives) * s.X.shape[-2] for s in functionals.groups]
            if functionals.rows is not None:
                every_row = rows.new_zeros(*rows.shape[:-1], sum(sizes))
                rows = every_row.index_copy(-1, functionals.rows, rows)
            for sites, part in zip(functionals.groups, rows.split(sizes, -1), strict=True):
                table = part.unflatten(-1, (1 + sites.num_derivatives, -1))
                slope = table[..., 1:, :]
                if sites.directions is not None:
                    slope = torch.einsum("...fkn,...nkd->...fdn", slope, sites.directions)
                centres.append(sites.X)
                weights.append(table[..., 0, :])
                slopes.append(slope)
        if not any(slope.shape[-2] for slope in slopes):
            return Expansion(kernel, join(centres, -2), join(weights, -1), None, trend)
        d = centres[0].shape[-1]
        slopes = [s if s.shape[-2] else s.new_zeros(1, d, s.shape[-1]) for s in slopes]
        return Expansion(kernel, join(centres, -2), join(weights, -1), join(slopes, -1), trend)

    def combined(self, coefficients: Tensor) -> "Expansion":
        """Linear combinations of the F kernel sums, one for each row of F coefficients."""
        slopes = self.slopes
        if slopes is not None:
            slopes = (coefficients @ slopes.flatten(-2)).unflatten(-1, slopes.shape[-2:])
        return replace(self, weights=coefficients @ self.weights, slopes=slopes)

    def at(self, X: Tensor, order: int = 0) -> tuple[Tensor, ...]:
        """Evaluate each function at its own S points, given as `... x F x S x d`.

        Returns:
            The `... x F x S` values and, up to `order`, the gradients and Hessians.
        """
        results = list(self.kernel.expand(X, self.centres, self.weights, self.slopes, order))
        if self.trend is not None:
            trend = self.trend[..., None, None, :]
            results[0] = results[0] + (X * trend).sum(-1)
            if order:
                results[1] = results[1] + trend
        return tuple(results)
