"""The expected rise in the mean's maximum, and its gradient in closed form."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from itertools import starmap
from typing import Literal

import torch
from torch import Tensor

from botorch_deriv.acquisition.kg.fantasy_means import Effort, FantasyMeans
from botorch_deriv.acquisition.kg.guidance import straggling
from botorch_deriv.acquisition.kg.mean_maxima import MeanMaxima
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.improvement.univariate import log_improvement_and_slopes
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import join

# What a gradient is taken in. The directions must be one for each point.
Variable = Literal["points", "directions"]


def log_gain(
    means: FantasyMeans, draws: Tensor, effort: Effort, variables: tuple[Variable, ...], pulled: int
) -> tuple[Tensor, ...]:
    """The log of the mean gain over `F x m` draws, and then its `b x q x d` gradients.

    Where gains are too rare to sample, a lower bound takes over: the exact gain if only the
    present maximiser or one point of the batch can be chosen. The fantasies' maximisers are held
    fixed, which by the envelope theorem gives the true gradient.

    With a gradient in the points, the first `pulled` of them pay the penalty for `straggling`.
    """
    maxima, sites, q = means.maxima, means.batch.groups[0], means.points.shape[-2]
    best, rounding = means.maximizers(draws, effort)
    cost = gain_cost(maxima, sites) * best.shape[:-2].numel()
    parts = list(slices(len(draws), cost, draws))

    @lru_cache(maxsize=1)
    def tables(index: int) -> tuple[Tensor, ...]:
        """At μ's maximiser, the batch and some fantasies' maximisers: what they gain, and how."""
        part = parts[index]
        points = join([maxima.maximizer, means.points, best[..., part, :]], -2)
        where = Functionals.values(points)
        to_data = covariance(means.basis.kernel, maxima.posterior.observed, where)
        level = maxima.weights @ to_data
        if maxima.trend is not None:
            level = level + inner(maxima.trend.unsqueeze(-2), points)
        spread = means.spread(where, to_data)
        origin, near, far = torch.cat([level, spread], -2).tensor_split([1, 1 + q], -1)
        rise, shifts = (far - origin).tensor_split([1], -2)
        gains = rise + (draws[part].T * shifts).sum(-2, keepdim=True)
        return gains.where(gains > rounding[..., part], 0.0), near - origin, points, to_data, spread

    total = reduce(torch.add, (tables(i)[0].sum(-1, keepdim=True) for i in range(len(parts))))
    lead, shifts = tables(len(parts) - 1)[1].tensor_split([1], -2)
    variance = shifts.square().sum(-2, keepdim=True)
    floors, *slopes = log_improvement_and_slopes(-lead.abs(), variance, bool(variables))
    value, source = torch.cat([(total / len(draws)).log(), floors], -1).max(-1, keepdim=True)
    if not variables:
        return (value[..., 0, 0],)

    is_source = source == torch.arange(1 + q, device=draws.device)
    of_sample, of_floors = is_source.to(value.dtype).tensor_split([1], -1)
    if is_pulled := bool(pulled) and q > 1:
        penalty, by_floor, by_point = straggling(sites.X, floors, maxima.lengths[..., 0, :], pulled)
        value, of_floors = value - penalty, of_floors - by_floor
    on_near = torch.cat([-lead.sign() * slopes[0], 2 * slopes[1] * shifts], -2) * of_floors

    def weighted(index: int) -> tuple[Tensor, ...]:
        gains, _, *rest = tables(index)
        on_far = (draws[parts[index]].T * (of_sample / total)).where(gains > 0, 0.0)
        weights = torch.cat([on_near[..., 1:, :] / len(parts), on_far], -1)
        return torch.cat([-weights.sum(-1, keepdim=True), weights], -1), *rest

    gradients = _pulled_back(means, map(weighted, reversed(range(len(parts)))), variables)
    if "points" in gradients:  # The bound's choice is a point of the batch, and moves with it.
        moving = (on_near.unsqueeze(-1) * means.gradients).sum(-3)
        gradients["points"] = gradients["points"].addcmul(moving, means.points == sites.X)
    if is_pulled:
        gradients["points"] = gradients["points"] - by_point
    return value[..., 0, 0], *gradients.values()


def _pulled_back(
    means: FantasyMeans, parts: Iterable[tuple[Tensor, ...]], variables: tuple[Variable, ...]
) -> dict[Variable, Tensor]:
    """The gradients of `Σ weights ⊙ spread`, where `spread = D⁻¹ cov(F, f(points))`.

    Let S be the symmetric matrix with the lower triangle of `weights spreadᵀ`. By the Cholesky
    factor's derivative (Murray, 2016), the sum changes as `Σ_i cov(F_i, H_i)` does, for the fixed
    functionals `H = D⁻ᵀ (weights f(points) − S D⁻¹ F)`. Each `cov(f(x), H_i)` is a kernel
    expansion, so its derivatives at the point of `F_i` are all that is needed.

    The points come in parts. Each has `b x m x P` weights whose rows sum to 0, the `b x P x d`
    points, their `b x N x P` prior covariance with the data, and the spread.
    """
    posterior, sites, kernel = means.maxima.posterior, means.batch.groups[0], means.basis.kernel
    q, k, back = sites.X.shape[-2], sites.num_derivatives, means.on_batch.mT
    site = torch.arange(q, device=back.device).repeat(1 + k)
    X, order = sites.X.index_select(-2, site).unsqueeze(-2), 2 if k and "points" in variables else 1

    def sums(weights: Tensor, points: Tensor, to_data: Tensor, spread: Tensor) -> list[Tensor]:
        on_points = back @ weights
        _, *derivatives = kernel.expand(X, points, on_points, None, order)
        return [weights @ spread.mT, on_points @ to_data.mT, *derivatives]

    products, cross, *direct = reduce(_added, starmap(sums, parts))
    through_root = -back @ (products.tril() + products.tril(-1).mT)
    zeros = cross.new_zeros(cross.shape[:-1])
    kriged = posterior.update(zeros, lambda _: cross, lambda: zeros)
    on_data = (through_root @ means.on_data).sub_(posterior.kriging_weights(kriged))
    on_batch = through_root @ means.on_batch
    # A stationary kernel's covariances within one site do not move with it, and may have a kink.
    is_stationary = isinstance(kernel, StationaryKernel)
    between = on_batch * (site.unsqueeze(-1) != site) if is_stationary else on_batch
    rest = Expansion.of(kernel, None, (posterior.observed, on_data), (means.batch, between))
    gradient, *hessian = _added(direct, rest.at(X, order)[1:])
    of_values, of_derivatives = gradient.squeeze(-2).tensor_split([q], -2)

    def in_points() -> Tensor:
        if not k:
            return of_values
        bends = hessian[0][..., q:, 0, :, :].unflatten(-3, (k, q))
        if sites.directions is None:
            return of_values + bends.diagonal(dim1=-4, dim2=-1).sum(-1)
        return of_values + (bends * sites.directions.transpose(-3, -2).unsqueeze(-2)).sum((-4, -1))

    def in_directions() -> Tensor:
        assert sites.directions is not None
        own = on_batch.diagonal(dim1=-2, dim2=-1)[..., q:, None] * sites.directions.squeeze(-2)
        left_out = means.maxima.variances + means.noise if is_stationary else means.noise
        return of_derivatives.addcmul(own, left_out[..., None, 1:])

    return {name: in_points() if name == "points" else in_directions() for name in variables}


def _added(left: Sequence[Tensor], right: Sequence[Tensor]) -> list[Tensor]:
    return [a + b for a, b in zip(left, right, strict=True)]


def gain_cost(maxima: MeanMaxima, sites: Sites) -> int:
    """Roughly how many tensor elements one fantasy's gain and its gradient need."""
    (q, d), (n, _) = sites.X.shape[-2:], maxima.posterior.data.X.shape
    m = q * (1 + sites.num_derivatives)
    # The Gaussian kernel's Hessians need no lags.
    each = 6 if isinstance(maxima.mean.kernel, SquaredExponential) else 6 * d
    return 2 * maxima.pool_covariance.shape[-2] + d * (4 * (q + n) + d) + m * each
