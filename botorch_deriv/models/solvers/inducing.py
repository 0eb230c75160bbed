"""The approximate solver, which summarises all the observations in m inducing variables u.

Each observation is taken to be its kriging prediction from u, plus its noise and the variance that
u leaves unexplained. The data then say as much as m pseudo-observations of u with correlated noise
would. So the result is an exact GP on those, and everything downstream works on it unchanged. That
takes O(N m²) time, and O(N + m²) memory.

The unexplained variance is averaged over nearby points. Row by row, as in FITC (Snelson and
Ghahramani, 2006), it is zero at the inducing points, whose exact data would silence all the rest.

Conjugate gradients would converge slowly and give no variances. Nearest neighbours would predict
well, but with a mean that jumps and no joint posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from botorch_deriv.kernels.functionals import covariance
from botorch_deriv.models.data.neighbourhoods import nearby_order
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.models.solvers.base import Solver
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.inducing_points import Chunk, inducing_variables
from botorch_deriv.models.solvers.system import LinearSystem
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.linalg import add_outer_, gram_cholesky, inner, smallest_nugget, whiten
from botorch_deriv.numerics.tensors import broadcast_shape

_POOLED = 16  # How many nearby points share their unexplained variance.
_LEAST_WIDTH = 2048  # A chunk's rows also meet its pools and their own sites, however small m is.
_LEAST_PRECISION = 1e-4  # Over the prior's. It bounds the noise where the data say nothing.


@dataclass(frozen=True)
class InducingSolver(DenseSolver):
    """For pseudo-observations, whose noise has the covariance `diag(noise) + S Sᵀ`.

    Attributes:
        noise_root: The `... x m x m` matrix S.
    """

    noise_root: Tensor

    def noise_draws(self, like: Tensor) -> Tensor:
        return super().noise_draws(like) + inner(torch.randn_like(like), self.noise_root)

    def extended(self, coupling: Tensor, corner: Solver) -> Solver:
        return Solver.extended(self, coupling, corner)


def summarised(
    prior: Prior, data: Observations, noise: Callable[[Rows], Tensor], most: int
) -> LinearSystem:
    """The system of at most so many pseudo-observations that stand for the data."""
    chunks = [Chunk.of(prior, data, noise, points) for points in _nearby_points(prior, data, most)]
    inducing, basis = inducing_variables(prior, data, chunks, most)
    # In the whitened variables `v = L⁻¹u`, the data's precision is `A = ΦᵀΛ⁻¹Φ`.
    precision = torch.zeros_like(basis.root, memory_format=torch.contiguous_format)
    residual = trend = precision.new_zeros(())
    for chunk in chunks:
        features = basis.whiten(covariance(prior.kernel, inducing, chunk.functionals).mT)
        weights = _variances(chunk, features).rsqrt()
        features = features * weights.unsqueeze(-1)
        add_outer_(precision, features)
        residual, trend = (
            total + inner((vector * weights).unsqueeze(-2), features.mT)
            for total, vector in ((residual, chunk.residual), (trend, is_value(chunk.functionals)))
        )
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    root, _ = gram_cholesky(precision, torch.full_like(diagonal, _LEAST_PRECISION), diagonal)
    del precision, diagonal
    # The least-squares estimate of u has the covariance `L A⁻¹ Lᵀ = S Sᵀ`.
    noise_root = whiten(basis.root, root)
    residual, trend = (inner(whiten(each, root), noise_root) for each in (residual, trend))
    shared = add_outer_(root.zero_(), noise_root.mT).neg_()
    dense = DenseSolver.of(prior.kernel, inducing, basis.noise[..., 0, :], explained=shared)
    solver = InducingSolver(dense.root, dense.noise, noise_root)
    return LinearSystem.standing_for(data, inducing, solver, residual, trend)


def _nearby_points(prior: Prior, data: Observations, most: int) -> list[Tensor]:
    """The indices of the observed points, in chunks. Each run of `_POOLED` is a neighbourhood."""
    observed = data.observed()
    points = observed.any(-1).nonzero().squeeze(-1)
    X = data.X[(0,) * (data.X.dim() - 2)][points]
    runs = points[nearby_order(X, -(-len(X) // _POOLED))].split(_POOLED)
    batch = broadcast_shape(prior.kernel.batch_shape, data.batch_shape)
    cost = batch.numel() * _POOLED * observed.shape[-1] * max(most, _LEAST_WIDTH)
    return [torch.cat(runs[part]) for part in slices(len(runs), cost, X)]


def _variances(chunk: Chunk, features: Tensor) -> Tensor:
    """Λ: each row's noise, plus the share of variance left in nearby rows of its own kind."""
    shares = (1 - features.square().sum(-1) / chunk.variance).clamp_min(0)
    point, column = chunk.places
    pools = one_hot(2 * (point // _POOLED) + column.clamp_max(1)).to(shares)
    counts = chunk.is_given.to(shares)
    pooled = ((shares * counts) @ pools / (counts @ pools).clamp_min(1)) @ pools.T
    return chunk.noise + (pooled + smallest_nugget(shares.dtype)) * chunk.variance
