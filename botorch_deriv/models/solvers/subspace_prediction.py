"""Predicting values from the subspace solver, without forming their covariance with each partial.

Split a point's offset from the data into coordinates c in the lags' span, and a part p across it.
Its value's covariance with the gradient at point j is `−ψ'_j Λ (B (c − c_j) + p)`, for the span's
basis B. So every mixed gradient i sees the same vector `z = Λp`, times a number `u_i`, and the d
inputs enter only through products of z with fixed matrices.
"""

from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from botorch_deriv.kernels.radial import Radial
from botorch_deriv.models.solvers.base import Predictor
from botorch_deriv.numerics.distances import half_squared_distances
from botorch_deriv.numerics.linalg import whiten


@dataclass(frozen=True)
class SubspacePredictor(Predictor):
    """For n gradients, whose points' lags span m directions. All lengths are in lengthscales.

    Attributes:
        basis: `d x m`, orthonormal.
        centres: The observed points' coordinates in it, those with gradients first.
        mixing: The solver's, as is `root`.
        precisions: `d x n`: the inverse variances of the mixed gradients.
        from_inside: `n x m x m`: takes a mixed gradient within the span to the rows of `root`.
        from_outside: `d x nm`: does so for one across the span.
        inside: The whitened residual in the rows of `root`.
        outside: `d x n`: the weights of the mixed gradients' other parts in the mean.
    """

    kernel: Radial
    origin: Tensor
    basis: Tensor
    centres: Tensor
    mixing: Tensor
    root: Tensor
    precisions: Tensor
    from_inside: Tensor
    from_outside: Tensor
    inside: Tensor
    outside: Tensor

    def point_cost(self, q: int) -> int:
        (d, n), rows = self.precisions.shape, len(self.root)
        return (6 + min(q, n)) * d + 10 * rows + q * (8 + 3 * n * (q < n))

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (n, m), q = self.from_inside.shape[:2], X.shape[-2]
        offsets = (X - self.origin) * self.kernel.rate.flatten()
        coordinates = offsets @ self.basis
        across, lags = (
            offsets - coordinates @ self.basis.mT,
            coordinates[..., None, :] - self.centres,
        )
        squares = across.square()
        total = 0.5 * (lags.square().sum(-1) + squares.sum(-1, keepdim=True))
        outer = self.kernel.outer(total.unsqueeze(-3))
        psi, slope = (each.squeeze(-3) for each in islice(outer, 2))
        slope = -slope[..., :n]
        u = slope @ self.mixing
        within = self.mixing.mT @ (slope.unsqueeze(-1) * lags[..., :n, :])
        # Each mixed gradient has its own variances, under which `across` is not wholly across.
        leaked = u.unsqueeze(-1) * (across @ self.from_outside).unflatten(-1, (n, m))
        rows = torch.einsum("ilm,...im->...il", self.from_inside, within) + leaked
        explained = whiten(torch.cat([psi, rows.flatten(-2)], -1), self.root)
        mean = explained @ self.inside + (u * (across @ self.outside)).sum(-1)
        leaked = leaked.flatten(-2)
        # The rest of each mixed gradient is white, once its part in the span is taken out.
        inner = explained @ explained.mT - leaked @ leaked.mT
        if q == 1:
            white = (u.square() * (squares @ self.precisions)).sum(-1, keepdim=True)
            return mean, self.kernel.variance[0] - (inner + white)
        if q < n:
            products = (across.unsqueeze(-2) * across.unsqueeze(-3)) @ self.precisions
            white = (u.unsqueeze(-2) * u.unsqueeze(-3) * products).sum(-1)
        else:  # With many points, those products would take far more memory than n passes.
            white = torch.zeros_like(inner)
            for weight, precision in zip(u.mT.unbind(-2), self.precisions.unbind(-1), strict=True):
                scaled = weight.unsqueeze(-1) * across
                white = white.baddbmm(scaled * precision, scaled.mT)
        return mean, self._prior_covariance(coordinates, across) - (inner + white)

    def _prior_covariance(self, coordinates: Tensor, across: Tensor) -> Tensor:
        """By a matrix product, whose rounding is no greater than that of what the data explain."""
        gram = across @ across.mT
        halves = 0.5 * gram.diagonal(dim1=-2, dim2=-1)
        total = halves.unsqueeze(-1) + halves.unsqueeze(-2) - gram
        total = total + half_squared_distances(coordinates, coordinates)
        return next(self.kernel.outer(total.unsqueeze(-3))).squeeze(-3)
