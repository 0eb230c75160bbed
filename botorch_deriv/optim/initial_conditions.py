"""Starting batches in which every point has a chance to win."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.optim.initializers import gen_batch_initial_conditions
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.deriv_ei import DerivEI
from botorch_deriv.acquisition.knowledge_gradient import qDerivKG
from botorch_deriv.numerics.checks import check_bounds, check_count
from botorch_deriv.numerics.expected_max import log_expected_max
from botorch_deriv.optim.greedy import greedy_by_value, improving_batches
from botorch_deriv.optim.peaks import mean_peaks
from botorch_deriv.optim.pool import Score, leaders, promising_points
from botorch_deriv.optim.region import Linear, Nonlinear, Region
from botorch_deriv.optim.scales import variation_lengths

_SCORED_AT_ONCE = 256
_SHORT_LIST, _CONTENDERS = 24, 96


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
    ones. For d-KG, expected improvement makes a short list of batches, which d-KG ranks. Linear
    constraints between the points of a batch get BoTorch's random starts instead.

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
    lengths = variation_lengths(acq_function, region.width)
    survey = partial(
        promising_points,
        region=region,
        lengths=lengths,
        data=_observed_points(acq_function, bounds),
        peaks=partial(mean_peaks, acq_function, region.bounds),
        raw_samples=raw_samples,
        least=num_restarts,
        seed=seed,
    )
    criterion = acq_function._for_search() if isinstance(acq_function, Criterion) else acq_function
    if isinstance(criterion, qDerivKG):
        # Expected improvement is far cheaper, and near enough to make a short list.
        starts = _improving(criterion, survey, q, max(num_restarts, _SHORT_LIST // min(q, 2)), seed)
        with torch.no_grad():
            return starts[criterion(starts).topk(num_restarts).indices]
    if isinstance(criterion, DerivEI):
        pool = survey(lambda X: criterion(X.unsqueeze(-2)))
        return leaders(pool[: max(_CONTENDERS, num_restarts)], lengths, num_restarts).unsqueeze(-2)
    if isinstance(criterion, Criterion) and not is_ensemble(criterion.model):
        return _improving(criterion, survey, q, num_restarts, seed)

    def score(X: Tensor) -> Tensor:
        return torch.cat([criterion(part) for part in X.unsqueeze(-2).split(_SCORED_AT_ONCE)])

    pool = survey(score)
    with torch.no_grad():
        return greedy_by_value(criterion, pool, q, num_restarts)


def _improving(
    criterion: Criterion, survey: Callable[[Score], Tensor], q: int, count: int, seed: int
) -> Tensor:
    """`count x q x d` batches with a large expected improvement, given the pending points."""

    def score(X: Tensor) -> Tensor:
        mean, variance, _ = criterion._improvement(X.unsqueeze(-2))
        return log_expected_max(mean, variance, 1)

    return improving_batches(criterion, survey(score), q, count, seed)


def check_problem(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    fixed_features: Mapping[int, Any] | None,
) -> None:
    """Refuse what would otherwise fail only after the starts are found."""
    check_count("q", q)
    if isinstance(acq_function, Criterion):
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
