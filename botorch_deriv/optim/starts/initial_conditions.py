"""Starting batches in which every point has a chance to be the best."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion, SinglePoint, search_plan
from botorch_deriv.models.inspection import observed_points
from botorch_deriv.numerics.checks import check_bounds, check_count
from botorch_deriv.numerics.device import some_seed
from botorch_deriv.optim.region import Linear, Nonlinear, Region
from botorch_deriv.optim.scales import variation_lengths
from botorch_deriv.optim.starts.greedy import STARTING_MEMBERS, greedy_by_value, improving_batches
from botorch_deriv.optim.starts.mean_optima import mean_optima
from botorch_deriv.optim.starts.pool import Score, diverse_best, promising_points, ranking

_SCORED_AT_ONCE = 256
_SHORTLIST, _BEST_POINTS = 24, 96
_POINTS_PER_START = 3  # Starts from further down the pool take long to converge, and seldom win.


def greedy_initial_conditions(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    *,
    nonlinear_inequality_constraints: Nonlinear | None = None,
    generator: Callable[[int, int, int | None], Tensor] | None = None,
) -> Tensor:
    """Build starting batches for `optimize_acqf` from good single points.

    A point that cannot be the best of its batch has no gradient, and most points of a random batch
    are like that. Here single points are scored, the best take a few gradient steps, and each batch
    takes from those the points that add most to it and to the pending ones. For d-KG, expected
    improvement makes a shortlist of batches, which d-KG ranks.

    Args:
        acq_function: Ours or BoTorch's, but not a one-shot acquisition function.
        bounds: `2 x d` lower and upper bounds.
        q: The batch size.
        num_restarts: The number of batches to build.
        raw_samples: The number of single points to score.
        fixed_features: Maps an input's index to the value at which it is held.
        options: Only "seed" is read, which makes the starts repeatable.
        inequality_constraints: BoTorch's `(indices, coefficients, rhs)` tuples, each meaning
            `Σ coefficients · x[indices] ≥ rhs`. If any linear constraint links the points of a
            batch, BoTorch's random starts are used instead.
        equality_constraints: Tuples of that form, each meaning `Σ coefficients · x[indices] = rhs`.
        nonlinear_inequality_constraints: BoTorch's `(function, is_intra_point)` pairs, each meaning
            `function(x) ≥ 0`. One that links the points of a batch needs `generator`.
        generator: Maps `(n, q, seed)` to `n x q x d` feasible batches. If it is given, the starts
            are the best of those.

    Returns:
        The `num_restarts x q x d` starts.

    Example:
        >>> optimize_acqf(acquisition, bounds, q=4, num_restarts=4, raw_samples=1024,
        ...               ic_generator=greedy_initial_conditions)
    """
    check_problem(acq_function, bounds, q, fixed_features)
    check_count("num_restarts", num_restarts)
    check_count("raw_samples", raw_samples)
    if isinstance(acq_function, OneShotAcquisitionFunction):
        raise UnsupportedError(
            f"acq_function: {type(acq_function).__name__} optimises fantasy points with the "
            "batch, and needs BoTorch's own starts. Leave ic_generator out."
        )
    if generator is not None and not callable(generator):
        raise TypeError(
            f"generator is a {type(generator).__name__}, but must map (n, q, seed) to n x q x d "
            "starting points. For a repeatable search, pass seed to suggest."
        )
    is_pointwise = all(intra_point for _, intra_point in nonlinear_inequality_constraints or ())
    if generator is None and not is_pointwise:
        raise UnsupportedError(
            "nonlinear_inequality_constraints between points cannot be met one point at a time. "
            "Pass feasible batch_initial_conditions, or a generator of them."
        )
    seed = some_seed((options or {}).get("seed"))
    linear = (inequality_constraints, equality_constraints)
    is_coupled = any(indices.dim() > 1 for group in linear for indices, _, _ in group or ())
    if is_coupled or generator is not None:
        box = Region(bounds, fixed_features).bounds
        sampling = {"seed": seed, "topn": True, "largest": True, "n_burnin": 1000, "n_thinning": 4}
        count = max(raw_samples, num_restarts)
        fixed = {index % box.shape[-1]: value for index, value in (fixed_features or {}).items()}
        return gen_batch_initial_conditions(
            acq_function, box, q, num_restarts, count, fixed, sampling, *linear, generator
        )

    data = observed_points(getattr(acq_function, "model", None))
    region = Region(bounds, fixed_features, *linear, nonlinear_inequality_constraints)
    lengths = variation_lengths(acq_function, region.width)
    pool_for = partial(
        promising_points,
        region=region,
        lengths=lengths,
        data=data.to(bounds) if data.shape[-1] == bounds.shape[-1] else None,
        peaks=partial(mean_optima, acq_function, region.bounds),
        raw_samples=raw_samples,
        least=num_restarts,
        seed=seed,
    )
    criterion = acq_function._for_search() if isinstance(acq_function, Criterion) else acq_function
    kind = search_plan(criterion, q).starts
    if kind == "shortlist":
        # Expected improvement is far cheaper, and near enough to make a shortlist.
        count = max(num_restarts, _SHORTLIST // min(q, 2))
        starts = _improving(criterion, pool_for, q, count, seed)
        with torch.no_grad():
            return starts[criterion(starts).topk(num_restarts).indices]
    if kind == "maxima":
        return _single_points(criterion, pool_for, lengths, num_restarts).unsqueeze(-2)
    if kind == "improvement":
        if q == 1 and not criterion._num_pending and criterion._baseline is None:
            pool = pool_for(_improvement_score(criterion))  # A lone point needs no covariances.
            best = pool[: _POINTS_PER_START * num_restarts]
            return diverse_best(best, lengths, num_restarts).unsqueeze(-2)
        return _improving(criterion, pool_for, q, num_restarts, seed)

    def score(X: Tensor) -> Tensor:
        return torch.cat([criterion(part) for part in X.unsqueeze(-2).split(_SCORED_AT_ONCE)])

    pool = pool_for(score)
    with torch.no_grad():
        return greedy_by_value(criterion, pool, q, num_restarts)


def _single_points(
    criterion: SinglePoint, pool_for: Callable[[Score], Tensor], lengths: Tensor, count: int
) -> Tensor:
    """`count x d` points at different maxima. A costly criterion ranks a cheap one's maxima."""
    cheap = criterion._for_screening()
    pool = pool_for(lambda X: cheap(X.unsqueeze(-2)))
    if cheap is not criterion:
        pool = diverse_best(pool, lengths, max(_SHORTLIST, count))
        with torch.no_grad():
            pool = pool[ranking(criterion(pool.unsqueeze(-2)))]
    return diverse_best(pool[: max(_BEST_POINTS, count)], lengths, count)


def _improving(
    criterion: Criterion, pool_for: Callable[[Score], Tensor], q: int, count: int, seed: int
) -> Tensor:
    """`count x q x d` batches with a large expected improvement, given the pending points."""
    return improving_batches(criterion, pool_for(_improvement_score(criterion)), q, count, seed)


def _improvement_score(criterion: Criterion) -> Score:
    """The log expected improvement of single points, on a few of any ensemble's members."""
    few = criterion._thinned(STARTING_MEMBERS)
    return lambda X: few._moments.members.log_mean(few._log_single_improvement(X.unsqueeze(-2)))


def check_problem(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    fixed_features: Mapping[int, Any] | None,
) -> None:
    """Refuse what would otherwise fail only after the starts are found."""
    check_count("q", q)
    if isinstance(acq_function, Criterion):
        check_bounds(bounds, acq_function._moments.like)
        acq_function._check_batch_size(q)
    else:
        check_bounds(bounds, None)
    d = bounds.shape[-1]
    for index in fixed_features or ():  # BoTorch would take it modulo d.
        check_count("each key of fixed_features", index, least=-d, most=d - 1)
