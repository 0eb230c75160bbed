"""The local search of `suggest`: ours on a box, and SciPy's under constraints or its options."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim.parameter_constraints import evaluate_feasibility
from torch import Tensor

from botorch_deriv.acquisition.base import TOLERANCE, Criterion, search_plan
from botorch_deriv.acquisition.qei.base import Multipoint
from botorch_deriv.numerics.optimizers.lbfgs import Limits
from botorch_deriv.optim.local.rescaled import Fixed, Rescaled
from botorch_deriv.optim.region import Linear, Nonlinear, Region, composed
from botorch_deriv.optim.scales import FIRST_STEP, variation_lengths
from botorch_deriv.optim.starts.greedy import improving_batches
from botorch_deriv.optim.starts.pool import ranking

# SciPy first assumes unit curvature. A criterion has about that, in units of half a lengthscale.
_SCIPY_UNIT = 0.5
_RELATIVE_TOLERANCE, _MAX_ITERATIONS = 1e-6, 60
# The most trials in a line search. A maximum can be a millionth of the first step wide, so an exact
# criterion gets many. An estimated one would only spend them on its own error.
_TRIALS, _EXACT_TRIALS = 6, 20
_SAME_POINT, _SAME_VALUE = 0.1, 1e-4  # In first steps, and in the log criterion.
_FIRST_ITERATIONS, _NEW_BATCHES, _FINAL_STARTS = 8, 16, 3


def polish(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Tensor,
    upper_bounds: Tensor,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    nonlinear_inequality_constraints: Nonlinear | None = None,
    options: dict[str, Any] | None = None,
    fixed_features: Fixed | None = None,
    timeout_sec: float | None = None,
    lengths: Tensor | None = None,
    best_only: bool = False,
) -> tuple[Tensor, Tensor]:
    """A `gen_candidates` for `optimize_acqf` whose result does not depend on any units.

    The arguments are those of `gen_candidates_scipy`, and `lengths`, which replaces the d
    `variation_lengths`. Our criteria are searched in a cheap form, and then evaluated in full. With
    `best_only`, the cheap form picks the best restart, which stands in for them all.
    """
    criterion = ranker = acquisition_function
    if isinstance(criterion, Criterion):
        criterion, ranker = criterion._for_search(), criterion._for_ranking()
    options, nonlinear = options or {}, nonlinear_inequality_constraints
    box = torch.stack([lower_bounds, upper_bounds])
    if nonlinear and fixed_features:
        # BoTorch would insert them twice in a constraint's argument. Equal bounds hold them too.
        box, fixed_features = Region(box, fixed_features).bounds, None
        initial_conditions = initial_conditions.where(box[0] < box[1], box[0])
    if lengths is None:
        lengths = variation_lengths(criterion, box[1] - box[0])
    is_box = not (inequality_constraints or equality_constraints or nonlinear)
    is_plain = is_box and timeout_sec is None
    is_ours = is_plain and set(options) <= {"maxiter"}
    plan = search_plan(criterion, q := initial_conditions.shape[-2])
    trials = _EXACT_TRIALS if q == 1 and plan.is_exact else _TRIALS

    unit = FIRST_STEP if is_ours else _SCIPY_UNIT
    problem = Rescaled(criterion, initial_conditions, box, unit * lengths, fixed_features)
    if not (is_ours and getattr(criterion, "_log", False)):
        problem.calibrate()
    if is_ours:
        steps = options.get("maxiter", _MAX_ITERATIONS)
        U, values = problem.search(Limits(steps, trials, _RELATIVE_TOLERANCE, plan.tolerance))
        if best_only:
            X = problem.points(U[ranking(values)[:1]])
            with torch.no_grad():
                return X.repeat(len(U), 1, 1), ranker(X).repeat(len(U))
        if ranker is not acquisition_function and not fixed_features:  # Rank each maximum once.
            distinct, rows = _best_nearby(U, values).unique(return_inverse=True)
            with torch.no_grad():
                return (X := problem.points(U[distinct]))[rows], ranker(X)[rows]
    else:
        if options.get("callback") is not None:
            options = {**options, "callback": problem.callback(options["callback"])}
        with _stalling_as_convergence():
            U, _ = gen_candidates_scipy(
                problem.starts,
                problem,
                *problem.bounds,
                problem.linear(inequality_constraints),
                problem.linear(equality_constraints),
                composed(nonlinear, problem.unscaled),
                options=_with_defaults(options, is_plain, trials),
                fixed_features=fixed_features,
                timeout_sec=timeout_sec,
            )
    X = problem.points(U)
    if nonlinear:
        X = _retreat(X, problem.points(problem.starts), nonlinear)
    with torch.no_grad():
        return X, ranker(X)


def recombining_polish(
    starts: Tensor, criterion: Multipoint, options: dict[str, Any], **box: Any
) -> tuple[Tensor, Tensor]:
    """A `gen_candidates` for a box that lets restarts exchange points, for a better best batch.

    A local search cannot move a point from one maximum to another, and each restart misplaces a
    few. So after some steps, new batches are built from the points of all the restarts.
    """
    coarse = criterion._for_screening()
    X, values = polish(starts, coarse, options={**options, "maxiter": _FIRST_ITERATIONS}, **box)
    with torch.no_grad():
        new = improving_batches(coarse, X.flatten(0, 1), X.shape[1], _NEW_BATCHES, seed=0)
        values, order = torch.cat([values, coarse(new)]).sort(descending=True)
    is_new = values.diff(prepend=values[:1] + 1) < -_SAME_VALUE
    best = torch.cat([X, new])[order[is_new][:_FINAL_STARTS]]
    X, values = polish(best, criterion, options=options, best_only=True, **box)
    return X[:1].repeat(len(starts), 1, 1), values[:1].repeat(len(starts))


def _best_nearby(U: Tensor, values: Tensor) -> Tensor:
    """For each restart, the index of the best restart that has ended on the same maximum."""
    is_same = torch.cdist(U.flatten(1), U.flatten(1), torch.inf) < _SAME_POINT
    return values.nan_to_num(torch.finfo(values.dtype).min).where(is_same, -torch.inf).argmax(-1)


def _retreat(X: Tensor, starts: Tensor, constraints: Nonlinear) -> Tensor:
    """SLSQP ends a little outside a curved constraint. Go back towards the start until inside."""
    for exponent in range(-8, 1):
        inside = evaluate_feasibility(X, nonlinear_inequality_constraints=constraints, tolerance=0)
        X = X.where(inside[..., None, None], X.lerp(starts, 10.0**exponent))
    return X


@contextmanager
def _stalling_as_convergence() -> Iterator[None]:
    """Hide SciPy's warning of a failed line search, which has only met the criterion's own error.

    BoTorch would pass the warning on, whatever the filters, and start again.
    """
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        if "ABNORMAL" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=2)


def _with_defaults(options: dict[str, Any], is_plain: bool, trials: int) -> dict[str, Any]:
    defaults: dict[str, Any] = {"maxiter": _MAX_ITERATIONS}
    if is_plain and options.get("method", "L-BFGS-B") == "L-BFGS-B":
        # The batched L-BFGS-B takes its tolerance in units of eps, and only one of the two forms.
        factr = None if "ftol" in options else TOLERANCE / torch.finfo(torch.float64).eps
        return {**defaults, "factr": factr, "maxls": trials, **options}
    return {**defaults, "ftol": TOLERANCE / 100, **options}
