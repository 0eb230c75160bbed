"""`log E[max(0, Y_1, ..., Y_q)]` for Gaussian Y, with its exact gradient.

Put `Y_0 = 0`. Let `p_k` be the probability that `Y_k` is the largest, and `w_kl` the density of the
event that `Y_k` and `Y_l` tie as the largest. Price's theorem gives

    ∂E/∂μ = p,        ∂E/∂Σ = ½ Σ_{l<k} w_kl (e_k − e_l)(e_k − e_l)ᵀ,      e_0 = 0,

which are `q + q(q+1)/2` normal CDFs. The value `Σ_k E[Y_k 1{k is largest}]` comes out of the
integrals for p. It equals Stein's `Σ μ_k p_k + Σ Var(Y_k − Y_l) w_kl`, but has only positive terms,
where Stein's cancel to one part in z² at z standard deviations below zero.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.improvement.univariate import log_expected_improvement
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import covariance_root
from botorch_deriv.numerics.mvn import univariate as normal
from botorch_deriv.numerics.mvn.argmax_constraints import argmax_constraints
from botorch_deriv.numerics.mvn.orthant import on_face, tightest, triangularise

# A term that is bounded by this share of the value is skipped, where skipping is possible.
_NEGLIGIBLE = 1e-12
# So is the full rule, if a small one finds that other points take less than this share from a term.
_SMALL_RULE, _CONTESTED = 64, 1e-4


def log_expected_max(
    mean: Tensor, covariance: Tensor, num_points: int | None, is_adaptive: bool = False
) -> Tensor:
    """The log expected maximum of 0 and a Gaussian vector. Differentiable once.

    Args:
        mean: `... x q`.
        covariance: `... x q x q`, of the same batch shape. It may be singular.
        num_points: The size of the cubature rule for each p. Each w takes half as many.
            None, which is exact, is for q of 1 or 2.
        is_adaptive: Whether, on the CPU, a term that hardly needs that rule may take a small one.
    """
    q = mean.shape[-1]
    if q == 1:
        return log_expected_improvement(mean[..., 0], covariance[..., 0, 0])
    means, matrices = mean.reshape(-1, q), covariance.reshape(-1, q, q)
    with_gradient = torch.is_grad_enabled() and (mean.requires_grad or covariance.requires_grad)
    terms = q * (q + 3) // 2 if with_gradient else q
    with torch.inference_mode():  # Much of the time would go to autograd's bookkeeping.
        parts = [
            _evaluate(means[part], matrices[part], num_points, is_adaptive, with_gradient)
            for part in slices(len(means), 6 * terms * q * q + (2048 if q == 2 else 0), mean)
        ]
    value, *slopes = concatenated(parts)
    return with_gradients(value, (means, matrices), slopes).reshape(mean.shape[:-1])


def _evaluate(
    mean: Tensor, covariance: Tensor, num_points: int | None, is_adaptive: bool, with_gradient: bool
) -> tuple[Tensor, ...]:
    """The log value and, if asked, its gradients, for `b x q` means.

    Every sum is scaled by `exp(shift)`, which cancels the tail of the likeliest improvement.
    """
    q = mean.shape[-1]
    root, present = _distinct_root(mean, covariance)
    mean = mean.T
    std = root.square().sum(1).sqrt()
    z = normal.standardize(mean, std)
    depths = normal.depth(z).masked_fill(~present, torch.inf)
    shift = depths.amin(0)
    scale = (shift - depths).exp()
    # Beyond the limit on z, the improvement is the mean itself.
    singles = scale * torch.maximum(std * normal.scaled_improvement(z), mean)
    rows, upper = argmax_constraints(mean, root, present=present)
    bound = scale * normal.scaled_cdf(z)
    if with_gradient:
        first, second = torch.tril_indices(q, q, device=mean.device)
        tie_rows, tie_upper, gap, spread = on_face(rows, upper, first, second)
        both = present[first] & pad(present, (0, 0, 1, 0), value=True)[second]
        tie_depth = (0.5 * gap.square()).masked_fill(~both, torch.inf)
        rest_depth = normal.depth(tightest(tie_rows, tie_upper))
        bound = torch.cat([bound, _relative(shift, tie_depth + rest_depth)])
        rows, upper = torch.cat([rows, tie_rows], 2), torch.cat([upper, tie_upper], 1)
    matters = bound * std.amax(0) > _NEGLIGIBLE * singles.amax(0)
    # Each term's bound, as a share of the largest of its kind.
    shares = torch.cat([each / each.amax(0) for each in (singles, bound[q:]) if len(each)])
    limit, rest, weighted_rest = _integrate(
        rows, upper, matters, shares if is_adaptive else None, q, num_points
    )

    value = (singles * weighted_rest[:q]).sum(0)
    # The largest single improvement is a lower bound, which a coarse rule could miss.
    value = value.maximum(singles.amax(0))
    if not with_gradient:
        return (value.log() - shift,)
    p = bound[:q] * rest[:q]
    ties = _relative(shift, tie_depth + normal.depth(limit[q:])) * normal.scaled_cdf(limit[q:])
    ties = ties * rest[q:] / spread * normal.DENSITY_AT_ZERO
    return value.log() - shift, (p / value).T, 0.5 * _laplacian(ties / value, first, second, q)


def _distinct_root(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A `q x q x b` root of the covariance, and `q x b` flags of the variables to keep.

    Of variables that differ by a constant, only the largest is kept, or the first of equals.
    """
    info = torch.finfo(mean.dtype)
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(info.tiny**0.4)
    total = variance.unsqueeze(-1) + variance.unsqueeze(-2)
    repeats = total - 2 * covariance <= 16 * info.eps * total
    rank = mean.argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    present = ~(repeats & (rank.unsqueeze(-1) > rank.unsqueeze(-2))).any(-1)
    kept = covariance * (present.unsqueeze(-1) & present.unsqueeze(-2))
    kept.diagonal(dim1=-2, dim2=-1).copy_(variance)
    return covariance_root(kept).permute(1, 2, 0).contiguous(), present.T


def _integrate(
    rows: Tensor,
    upper: Tensor,
    matters: Tensor,
    shares: Tensor | None,
    q: int,
    num_points: int | None,
) -> Tensor:
    """`Triangular.integrate` for `terms x b` problems: q terms for the p, and then any for the w.

    On the CPU, the problems that `matters` does not mark are skipped, and `shares` lets the others
    begin with a small rule.
    """
    rows, upper, num_argmax = rows.flatten(2), upper.flatten(1), matters[:q].numel()
    chosen = None
    if takes_shortcuts(rows) and not matters.all():
        chosen, num_argmax = matters.flatten().nonzero().squeeze(-1), int(matters[:q].sum())
        rows, upper = rows[..., chosen], upper[:, chosen]
    if shares is not None:
        shares = shares.flatten() if chosen is None else shares.flatten()[chosen]
    is_argmax = torch.arange(upper.shape[-1], device=rows.device) < num_argmax
    problems = triangularise(rows, upper, is_argmax.long() - 1)

    def integrate(part: slice, constraints: int, size: int | None) -> Tensor:
        some = problems.part(part, constraints)
        if shares is None or size is None or not takes_shortcuts(rows):
            return some.integrate(size)
        result = some.integrate(_SMALL_RULE)
        if (is_contested := shares[part] * (1 - result[1:].amin(0)) > _CONTESTED).any():
            result[:, is_contested] = some.part(is_contested).integrate(size)
        return result

    result = integrate(slice(num_argmax), q, num_points)
    if len(matters) > q:
        # Ties enter only the gradient, which needs fewer digits. Their last constraint is empty.
        ties = integrate(slice(num_argmax, None), q - 1, num_points and num_points // 2)
        result = torch.cat([result, ties], -1)
    if chosen is not None:
        result = result.new_zeros(3, matters.numel()).index_copy_(1, chosen, result)
    return result.unflatten(1, matters.shape)


def _laplacian(weights: Tensor, first: Tensor, second: Tensor, q: int) -> Tensor:
    """`Σ w_kl (e_k − e_l)(e_k − e_l)ᵀ`, as `b x q x q`."""
    edges = weights.new_zeros(weights.shape[-1], q + 1, q + 1)
    edges[:, first + 1, second] = weights.T
    edges = edges + edges.mT
    return (edges.sum(-1).diag_embed() - edges)[:, 1:, 1:]


def _relative(shift: Tensor, exponent: Tensor) -> Tensor:
    """`exp(shift − exponent)`, for an exponent that only rounding can take below the shift."""
    return (shift - exponent).clamp_max(0).exp()
