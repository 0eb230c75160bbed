"""Starting batches in which every point has a chance to win."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.optim.initializers import gen_batch_initial_conditions
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_deriv.acquisition.multipoint_ei import qAnalyticEI
from botorch_deriv.numerics.checks import check_bounds, check_count
from botorch_deriv.optim.greedy import greedy_by_improvement, greedy_by_value
from botorch_deriv.optim.polish import SEARCH_POINTS
from botorch_deriv.optim.pool import promising_points
from botorch_deriv.optim.region import Linear, Nonlinear, Region
from botorch_deriv.optim.scales import variation_lengths

_SCORED_AT_ONCE = 256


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
) -> Tensor:
    """Build `num_restarts x q x d` starts for `optimize_acqf` from good single points.

    A point that cannot be the best of its batch has no gradient, and most points of a random
    batch are like that. Here `raw_samples` single points are scored, the best climb a few
    steps, and each batch takes from those the points that add most to it and to the pending
    ones. Linear constraints between the points of a batch get BoTorch's random starts instead.

    The arguments are those of `optimize_acqf`. Of `options`, only "seed" is read.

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
    if not all(intra_point for _, intra_point in nonlinear_inequality_constraints or ()):
        raise UnsupportedError(
            "nonlinear_inequality_constraints between points cannot be met one point at a time. "
            "Pass feasible batch_initial_conditions."
        )
    seed = (options or {}).get("seed")
    seed = int(torch.randint(2**30, (), device="cpu")) if seed is None else seed
    linear = (inequality_constraints, equality_constraints)
    if any(indices.dim() > 1 for group in linear for indices, _, _ in group or ()):
        box = Region(bounds, fixed_features, None, None, None).bounds
        sampling = {"seed": seed, "topn": True, "largest": True, "n_burnin": 1000, "n_thinning": 4}
        count = max(raw_samples, num_restarts)
        return gen_batch_initial_conditions(
            acq_function, box, q, num_restarts, count, None, sampling, *linear
        )

    region = Region(bounds, fixed_features, *linear, nonlinear_inequality_constraints)
    data = _observed_points(acq_function, bounds)
    lengths = variation_lengths(acq_function, region.width)
    is_qei = isinstance(acq_function, qAnalyticEI)
    criterion = acq_function._as_log(SEARCH_POINTS) if is_qei else acq_function
    if not is_qei or is_ensemble(acq_function.model):

        def score(X: Tensor) -> Tensor:
            return torch.cat([criterion(part) for part in X.unsqueeze(-2).split(_SCORED_AT_ONCE)])

        pool, _ = promising_points(score, region, lengths, data, raw_samples, num_restarts, seed)
        with torch.no_grad():
            return greedy_by_value(criterion, pool, q, num_restarts)

    pending = bounds[:0] if criterion.X_pending is None else criterion.X_pending.flatten(end_dim=-2)
    criterion.X_pending = None
    pool, _ = promising_points(
        lambda X: criterion(X.unsqueeze(-2)), region, lengths, data, raw_samples, num_restarts, seed
    )
    # Single points that would make a good batch are the most varied starts.
    shape = (num_restarts, 1) if q == 1 else (q, num_restarts)
    with torch.no_grad():
        mean, covariance, _ = criterion._improvement(torch.cat([pending, pool]))
        picks = greedy_by_improvement(mean, covariance, len(pending), *shape, seed)
    return pool[picks.view(num_restarts, q)]


def check_problem(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    fixed_features: Mapping[int, Any] | None,
) -> None:
    """Refuse what would otherwise fail only after the starts are found."""
    check_count("q", q)
    if isinstance(acq_function, qAnalyticEI):
        check_bounds(bounds, acq_function._belief.like)
        acq_function._check_batch_size(q)
    else:
        check_bounds(bounds, None)
    d = bounds.shape[-1]
    for index in fixed_features or ():  # BoTorch would take it modulo d.
        check_count("each key of fixed_features", index, least=-d, most=d - 1)


def _observed_points(acq_function: AcquisitionFunction, bounds: Tensor) -> Tensor | None:
    """The model's untransformed training inputs, where they are points of this box's space."""
    model: Any = getattr(acq_function, "model", None)
    model = model.models[0] if isinstance(model, ModelList) else model
    if getattr(model, "_has_transformed_inputs", False):
        X = model._original_train_inputs
    else:
        X = (getattr(model, "train_inputs", None) or [None])[0]
    if not isinstance(X, Tensor) or X.shape[-1] != bounds.shape[-1]:
        return None
    return X[(0,) * (X.dim() - 2)].detach().to(bounds)
