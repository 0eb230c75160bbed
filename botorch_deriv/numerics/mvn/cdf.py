"""The multivariate normal's CDF, its complement, and its moments below a bound."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_deriv.numerics.checks import check_count, check_tensor
from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root, floored
from botorch_deriv.numerics.mvn.argmax_constraints import argmax_constraints
from botorch_deriv.numerics.mvn.bivariate import log_wedge_moments
from botorch_deriv.numerics.mvn.lattice import MAX_POINTS
from botorch_deriv.numerics.mvn.orthant import Triangular, on_face, triangularise
from botorch_deriv.numerics.mvn.truncated import Draws, summarise
from botorch_deriv.numerics.mvn.univariate import DENSITY_AT_ZERO, depth
from botorch_deriv.numerics.tensors import broadcast_shape

MAX_DIMENSION = 64
_MOMENT_POINTS = 2**15  # The moments' integrands are unbounded, and converge more slowly.


def normal_cdf(
    upper: Tensor,
    mean: Tensor,
    covariance: Tensor,
    *,
    log: bool = False,
    num_points: int | None = None,
) -> Tensor:
    """`P(Z ≤ upper)` for each of a batch of Gaussian vectors Z.

    It is deterministic, and differentiable once in all three tensors. For one or two variables the
    relative error is 1e-10. More take a lattice rule on Genz's (1992) separation of variables. The
    gradient takes m(m + 1)/2 more CDFs.

    Args:
        upper: `... x m` bounds, which may be infinite. m is at most 64.
        mean: The `... x m` mean of Z.
        covariance: Its `... x m x m` covariance, positive semidefinite. The three batch shapes
            broadcast.
        log: Return the logarithm, which does not underflow.
        num_points: The size of the lattice rule, at most 2²⁰. None is 2,048 for three or four
            variables, and 8,192 for more.

    Returns:
        The probabilities or their logarithms, with the broadcast batch shape.

    Example:
        >>> probability = normal_cdf(torch.zeros_like(mean), mean, covariance)
    """
    z, correlation, _ = _standardised(*_checked(upper, mean, covariance, num_points))
    value = _log_cdf(z, correlation, num_points, complement=False)
    value = value.masked_fill(upper.isneginf().any(-1), -torch.inf)
    return value if log else value.exp()


def truncated_normal_moments(
    upper: Tensor, mean: Tensor, covariance: Tensor, *, num_points: int | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of each of a batch of Gaussian vectors Z, given `Z ≤ upper`.

    The results are deterministic and differentiable. Multiplied by the probability that
    `normal_cdf` gives, the raw moments are the `E[Z^α 1{Z ≤ upper}]` of Marmin et al. (2016).

    Args:
        upper: `... x m` bounds, which may be infinite. m is at most 64.
        mean: The `... x m` mean of Z before truncation.
        covariance: Its `... x m x m` covariance, positive semidefinite. The three batch shapes
            broadcast.
        num_points: The size of the lattice rule, at most 2²⁰. None is 2¹⁵.

    Returns:
        The `... x m` mean and the `... x m x m` covariance after truncation.

    Example:
        >>> mean_below, covariance_below = truncated_normal_moments(upper, mean, covariance)
    """
    gap, covariance = _checked(upper, mean, covariance, num_points)
    z, correlation, std = _standardised(gap, covariance)
    m = z.shape[-1]
    root = covariance_root(correlation.reshape(-1, m, m))
    problem = triangularise(root.permute(1, 2, 0), z.reshape(-1, m).T)

    def moments(draws: Draws, _: slice) -> tuple[Tensor, Tensor]:
        y, shares = torch.stack(draws.y, 1), draws.log_weights.softmax(-1).unsqueeze(1)
        centre = (y * shares).sum(-1, keepdim=True)
        return centre, ((y - centre) * shares) @ (y - centre).mT

    centre, spread = summarise(problem, num_points or _MOMENT_POINTS, moments, is_tilted=True)
    loadings = std.reshape(-1, m, 1) * (root @ problem.basis().mT)
    shift, matrices = loadings @ centre, loadings @ spread @ loadings.mT
    return mean + shift.view(z.shape), matrices.view(*z.shape, m)


def log_any_positive(mean: Tensor, covariance: Tensor, num_points: int | None) -> Tensor:
    """`log P(max_k Y_k > 0)`, to a small relative error. The batch shapes must be equal."""
    z, correlation, _ = _standardised(-mean, covariance)
    return _log_cdf(z, correlation, num_points, complement=True)


def _checked(
    upper: Tensor, mean: Tensor, covariance: Tensor, num_points: int | None
) -> tuple[Tensor, Tensor]:
    """`upper − mean` and the covariance, with one batch shape. Reads no value."""
    check_tensor("covariance", covariance)
    m = covariance.shape[-1] if covariance.dim() else 0
    if covariance.shape[-2:] != (m, m) or not 1 <= m <= MAX_DIMENSION:
        raise ValueError(
            f"covariance has shape {tuple(covariance.shape)}. Give (..., m, m), with m from 1 to "
            f"{MAX_DIMENSION}."
        )
    batch = covariance.shape[:-2]
    for name, vector in (("upper", upper), ("mean", mean)):
        check_tensor(name, vector, covariance, "covariance")
        sizes = zip(reversed(batch), reversed(vector.shape[:-1]), strict=False)
        if vector.shape[-1:] != (m,) or any(1 != a != b != 1 for a, b in sizes):
            raise ValueError(
                f"{name} has shape {tuple(vector.shape)}. Give (..., {m}), with a batch shape that "
                f"broadcasts with {tuple(batch)}."
            )
        batch = broadcast_shape(batch, vector.shape[:-1])
    if num_points is not None:
        check_count("num_points", num_points, most=MAX_POINTS)
    return (upper - mean).expand(*batch, m), covariance.expand(*batch, m, m)


def _standardised(gap: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standardised bounds, the correlation matrix and the standard deviations.

    The bounds are clamped to `±eps^(−1/4)`, since far beyond that a ratio of densities has no
    correct digits.
    """
    covariance = floored(0.5 * (covariance + covariance.mT))
    std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    reach = torch.finfo(gap.dtype).eps ** -0.25 * std.detach()
    z = gap.clamp(-reach, reach) / std
    return z, (covariance / std.unsqueeze(-1) / std.unsqueeze(-2)).clamp(-1, 1), std


def _log_cdf(z: Tensor, correlation: Tensor, num_points: int | None, complement: bool) -> Tensor:
    """`log P(Z ≤ z)` or `log(1 − P)` for standardised Z, with Plackett's gradient."""
    m = z.shape[-1]
    flat, matrices = z.reshape(-1, m), correlation.reshape(-1, m, m)
    with_gradient = torch.is_grad_enabled() and (z.requires_grad or correlation.requires_grad)

    def evaluate(part: slice) -> tuple[Tensor, ...]:
        rows, upper = covariance_root(matrices[part]).permute(1, 2, 0), flat[part].T
        events = rows.unsqueeze(2), upper.unsqueeze(1)
        boundaries = _boundaries(*events) if with_gradient else []
        if complement:
            # The tail is a sum of disjoint events, one for each variable that can be the largest.
            largest, bounds = argmax_constraints(-upper, rows)
            events = torch.cat([events[0], largest], 2), torch.cat([events[1], bounds], 1)
        logs, *rest = _log_probabilities([events, *(each[:2] for each in boundaries)], num_points)
        value = logs[0]
        if complement:
            value = logs[1:].logsumexp(0).where(value > -math.log(2), (-value.exp()).log1p())
        if not with_gradient:
            return (value,)
        faces, *pairs = (
            (each[2] + log - value).exp().T for each, log in zip(boundaries, rest, strict=True)
        )
        edges = faces.new_zeros(len(faces), m, m)
        if pairs:
            first, second = torch.tril_indices(m, m, -1, device=z.device)
            edges[:, first, second] = pairs[0]
        edges = edges + edges.mT
        diagonal = flat[part] * faces + (matrices[part] * edges).sum(-1)
        sign = -1.0 if complement else 1.0
        return value, sign * faces, (0.5 * sign) * (edges - diagonal.diag_embed())

    with torch.inference_mode():  # Much of the time would go to autograd's bookkeeping.
        parts = map_slices(evaluate, len(flat), 4 * m ** (4 if with_gradient else 3), z)
    value, *slopes = concatenated(parts)
    return with_gradients(value, (flat, matrices), slopes).view(z.shape[:-1])


def _boundaries(rows: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The orthant's faces and then its edges: the other constraints there, and the log density.

    Density times probability is `∂P/∂z_i` for a face, and `∂²P/∂z_i∂z_j` for an edge, with j < i.
    """
    m = len(upper)
    index = torch.arange(m, device=upper.device)
    first, second = torch.tril_indices(m, m, -1, device=upper.device)
    log_density, results = torch.zeros_like(upper[0]), []
    for source, tight in ((0 * index, index), (first, second))[:m]:
        rows, upper, gap, spread = on_face(rows, upper, source, tight)
        log_density = log_density[source] - 0.5 * gap.square() + (DENSITY_AT_ZERO / spread).log()
        results.append((rows, upper, log_density))
    return results


def _log_probabilities(groups: list[tuple[Tensor, Tensor]], num_points: int | None) -> list[Tensor]:
    """The `k x b` log probabilities of groups of problems. In group i, i constraints are empty.

    The later groups enter only the gradient, and take a quarter of the points.
    """
    rows, upper = (torch.cat(each, -2) for each in zip(*groups, strict=True))
    problems, start, results = triangularise(rows.flatten(2), upper.flatten(1)), 0, []
    for i, (_, bounds) in enumerate(groups):
        part = problems.part(slice(start, start := start + bounds[0].numel()))
        logs = _log_probability(part, len(upper) - i, num_points, thinning=4 if i else 1)
        results.append(logs.view(bounds.shape[1:]))
    return results


def _log_probability(problem: Triangular, m: int, num_points: int | None, thinning: int) -> Tensor:
    """The log probability of the first m constraints, using `1 / thinning` of the points."""
    limits = problem.limits
    if m < 2:
        return log_ndtr(limits[:m]).sum(0)
    if m == 2 and num_points is None:
        return log_wedge_moments(limits[0], limits[1], -problem.columns[0, 1])[0] - depth(limits[0])
    size = max(1, (num_points or (2048 if m <= 4 else 8192)) // thinning)
    problem = problem.part(slice(None), m)
    totals = summarise(problem, size, lambda d, _: (d.log_weights.logsumexp(-1),), is_tilted=True)
    return totals[0].clamp_max(0)
