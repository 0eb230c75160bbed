"""The posterior means that observing a batch could lead to, and their maxima."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.acquisition.kg.mean_maxima import MeanMaxima
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.kernels.tabulated_expansion import point_cost, tabulated
from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.linalg import differentiable_root
from botorch_deriv.numerics.optimizers.newton import newton
from botorch_deriv.numerics.tensors import best_points, join

_UPHILL = 0.4  # How far from a point of the batch a search starts, in correlation lengths.
_TIE = 4.0  # Values within this many rounding errors are equal.


@dataclass(frozen=True)
class Effort:
    """How thoroughly the maximum of each fantasy mean is sought.

    Attributes:
        pool_starts: How many starts come from `MeanMaxima.pool`.
        batch_starts: How many come from beside the batch's points.
        steps: The Newton steps from each start.
    """

    pool_starts: int
    batch_starts: int
    steps: int


@dataclass(frozen=True)
class FantasyMeans:
    """`μ_W(x) = μ(x) + Wᵀ D⁻¹ cov(F, f(x))`, for the m functionals F of each of b batches.

    `D Dᵀ` is their posterior covariance with noise, and W is standard normal. Each `μ_W` is a
    kernel expansion on the data and the batch, so no fantasy model is built. An ensemble's members
    add a dimension after b. Nothing here is for autograd.

    Attributes:
        noise: The `1 + d` noise variances of a value and its partials.
        on_batch: `D⁻¹`, `b x m x m`: the weights of F for each component of W.
        on_data: `b x m x N`: those of the data.
        basis: μ, and then the function that each component of W multiplies.
        points: The `b x q x d` batches, clamped to the box.
        values: `b x (1 + m) x q`: those of the basis at the points.
        gradients: `b x (1 + m) x q x d`: those of the basis at the points.
    """

    maxima: MeanMaxima
    batch: Functionals
    noise: Tensor
    on_batch: Tensor
    on_data: Tensor
    basis: Expansion
    points: Tensor
    values: Tensor
    gradients: Tensor

    @staticmethod
    def of(maxima: MeanMaxima, sites: Sites, noise: Tensor) -> "FantasyMeans":
        """Build for `b x q x d` sites."""
        posterior, lift = maxima.posterior, maxima.posterior.members.lift
        X, directions, kernel = lift(sites.X), sites.directions, posterior.prior.kernel
        directions = None if directions is None else lift(directions, 3)
        batch = Functionals((Sites(X, sites.num_derivatives, directions),))
        prediction, prior = posterior.predict(batch), covariance(kernel, batch, batch)
        noises = batch.noise(*noise.tensor_split([1], -1))
        total = prediction.covariance(prior, prediction) + noises.diag_embed()
        root = differentiable_root(total, prior.diagonal(dim1=-2, dim2=-1))
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        on_data = -inverse @ posterior.kriging_weights(prediction)
        basis = Expansion.of(
            kernel,
            maxima.trend,
            (posterior.observed, join([maxima.weights, on_data], -2)),
            (batch, pad(inverse, (0, 0, 1, 0))),
        )
        points = X.clamp(*maxima.bounds)
        values, gradients = replace(basis, trend=None).at(points.unsqueeze(-3), 1)
        if maxima.trend is not None:  # It belongs to μ alone.
            values[..., 0, :] += (points * maxima.trend.unsqueeze(-2)).sum(-1)
            gradients[..., 0, :, :] += maxima.trend.unsqueeze(-2)
        return FantasyMeans(
            maxima, batch, noise, inverse, on_data, basis, points, values, gradients
        )

    def spread(self, where: Functionals, to_data: Tensor) -> Tensor:
        """`D⁻¹ cov(F, where)`, up to a constant, given the data's prior covariance with `where`."""
        to_batch = covariance(self.basis.kernel, self.batch, where)
        return (self.on_data @ to_data).add_(self.on_batch @ to_batch)

    def maximizers(self, draws: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
        """The `b x F x d` maximisers for `F x m` draws of W, and each mean's rounding error."""
        maxima = self.maxima
        spread = self.spread(Functionals.values(maxima.pool), maxima.pool_covariance)

        def search(draws: Tensor) -> tuple[Tensor, Tensor]:
            coefficients = pad(draws, (1, 0), value=1.0)
            means = self.basis.combined(coefficients)
            heights = (draws @ spread).add_(maxima.heights)
            from_pool = best_points(maxima.pool.unsqueeze(-3), heights, effort.pool_starts)
            from_batch = self._uphill(coefficients, effort.batch_starts)
            starts = torch.cat([from_pool.movedim(-3, -1), from_batch.movedim(-3, -1)], -3).mT
            ends, values = newton(
                tabulated(means), starts, maxima.bounds, maxima.lengths, effort.steps
            )
            rounding = means.weights.abs().sum(-1, keepdim=True) * unit  # Large with exact data.
            # Of starts that reach one maximum, the first is taken, and not rounding's choice.
            order = torch.arange(values.shape[-2], dtype=values.dtype, device=values.device)
            ranks = values.mT.addcmul(rounding, order, value=-_TIE)
            return best_points(ends.transpose(-3, -2), ranks).squeeze(-2), rounding

        unit = torch.finfo(draws.dtype).eps * maxima.variances[..., None, :1]
        cost = search_cost(maxima, self.batch.groups[0], effort) * spread.shape[:-2].numel()
        parts = slices(len(draws), cost, draws)
        found, rounding = concatenated((search(draws[part]) for part in parts), -2)
        return found, rounding.mT

    def _uphill(self, coefficients: Tensor, count: int) -> Tensor:
        """For each fantasy, `count` points a short step uphill from the batch's most promising."""
        lengths, points = self.maxima.lengths, self.points.unsqueeze(-3)
        gradient = (coefficients @ self.gradients.flatten(-2)).unflatten(-1, points.shape[-2:])
        slope = gradient.mul_(lengths)
        steepness = slope.norm(dim=-1, keepdim=True).clamp_min_(1e-30)
        moved = torch.addcmul(points, slope.div_(steepness), lengths, value=_UPHILL)
        promise = (coefficients @ self.values).add_(steepness.squeeze(-1), alpha=_UPHILL)
        return best_points(moved, promise, count).clamp_(*self.maxima.bounds)


def search_cost(maxima: MeanMaxima, sites: Sites, effort: Effort) -> int:
    """Roughly how many tensor elements the search of one fantasy mean needs."""
    (q, d), mean = sites.X.shape[-2:], maxima.mean
    has_slopes = mean.slopes is not None or sites.num_derivatives > 0
    each = point_cost(mean.kernel, q + mean.centres.shape[-2], d, has_slopes) + 4 * d * d
    starts = effort.pool_starts + min(q, effort.batch_starts)
    return maxima.pool.shape[-2] + 2 * q * d + starts * each
