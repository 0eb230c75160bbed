"""`optimize_acqf` with settings that are tuned for speed and for good batches."""

from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion, SearchPlan, search_plan
from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.numerics.checks import check_seed
from botorch_deriv.numerics.device import seeded
from botorch_deriv.numerics.threads import one_thread_at_a_time
from botorch_deriv.optim.local.knowledge_gradient import JointSearch, Search, stochastic_ascent
from botorch_deriv.optim.local.polish import polish, recombining_polish
from botorch_deriv.optim.starts.initial_conditions import check_problem, greedy_initial_conditions

RAW_SAMPLES, _RECOMBINED_RESTARTS = 1024, 12


def suggest(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int = 1,
    *,
    seed: int | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    """Find the batch that maximises an acquisition function, ours or BoTorch's.

    This is `optimize_acqf` from `greedy_initial_conditions`, searching in the model's
    lengthscales, and in logs for our criteria. A box is searched as by `gen_candidates_batched`.
    Constraints, a timeout or any option but "maxiter" bring in SciPy.

    Args:
        acq_function: What to maximise.
        bounds: `2 x d` lower and upper bounds.
        q: The batch size.
        seed: Makes the result repeatable, and leaves the global random state alone.
        **kwargs: Passed to `optimize_acqf`, in place of our defaults: `fixed_features`,
            constraints, `sequential`, `num_restarts`, `raw_samples`, `options` and so on. For
            d-KG, `options["method"]` may be "stochastic" or "L-BFGS-B". The default goes by size.

    Returns:
        The `q x d` batch, and the acquisition's value there. For d-KG that is estimated on
        fresh fantasies, which the search has not seen.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEI(model, best_f=Y.max()), bounds, q=4, seed=0)
    """
    return _optimize(acq_function, bounds, q, seed, kwargs)[:2]


def suggest_with_direction(
    acq_function: qDirectionalKG,
    bounds: Tensor,
    q: int = 1,
    *,
    seed: int | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the batch and the derivative's direction that together maximise `qDirectionalKG`.

    The search is that of `suggest`, with the direction as d more variables.

    Args:
        acq_function: The `qDirectionalKG` to maximise.
        bounds: `2 x d` lower and upper bounds.
        q: The batch size.
        seed: Makes the result repeatable, and leaves the global random state alone.
        **kwargs: Passed to `optimize_acqf`, in place of our defaults: `fixed_features`,
            constraints, `sequential`, `num_restarts`, `raw_samples`, `options` and so on.
            `options["method"]` may be "stochastic" or "L-BFGS-B". The default goes by size.

    Returns:
        The `q x d` batch, the unit direction of shape `d` along which to keep its derivatives, and
        the criterion's value there.

    Example:
        >>> X, direction, gain = suggest_with_direction(qDirectionalKG(model, bounds), bounds, q=4)
        >>> dY, directions = gradients(X) @ direction[:, None], direction.expand(4, 1, -1)
    """
    if not isinstance(acq_function, qDirectionalKG):
        raise TypeError(
            f"acq_function is a {type(acq_function).__name__}, which has no direction. "
            "Pass a qDirectionalKG, or call suggest."
        )
    X, value, search = _optimize(acq_function, bounds, q, seed, kwargs)
    assert isinstance(search, JointSearch)
    if not search.found:  # Every feature was fixed, or the caller brought their own search.
        return X, acq_function.direction(X), value
    directions = [search.direction(batch) for batch in X.reshape(-1, *X.shape[-2:])]
    return X, torch.stack(directions).view_as(X[..., 0, :]), value


def _local_search(plan: SearchPlan, kwargs: dict[str, Any]) -> Search:
    """The local search that the criterion asks for, if the caller's arguments allow it."""
    method = (kwargs.get("options") or {}).get("method")
    is_box = not any(value for name, value in kwargs.items() if name.endswith("_constraints"))
    is_left_to_us = set(kwargs) <= {"num_restarts", "raw_samples", "fixed_features"}
    if method == "stochastic" or (plan.method == "stochastic" and method is None and is_box):
        return stochastic_ascent
    if not (is_left_to_us and plan.is_faithful):
        return polish
    return recombining_polish if plan.method == "recombining" else partial(polish, best_only=True)


def _optimize(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    seed: int | None,
    kwargs: dict[str, Any],
) -> tuple[Tensor, Tensor, Search]:
    """`suggest`'s results, and the local search that found them."""
    check_problem(acq_function, bounds, q, kwargs.get("fixed_features"))
    check_seed(seed)
    plan = search_plan(acq_function, q)
    search = _local_search(plan, kwargs)
    restarts = _RECOMBINED_RESTARTS if search is recombining_polish else plan.restarts
    search = JointSearch(search) if plan.has_direction else search
    settings: dict[str, Any] = {"num_restarts": restarts, "gen_candidates": search}
    if kwargs.get("batch_initial_conditions") is None:
        settings["raw_samples"] = RAW_SAMPLES
    if not isinstance(acq_function, OneShotAcquisitionFunction):
        settings["ic_generator"] = partial(
            greedy_initial_conditions,
            nonlinear_inequality_constraints=kwargs.get("nonlinear_inequality_constraints"),
        )
    # An `acq_function_sequence` takes the place of `acq_function`, and is not put in logs.
    is_ours = isinstance(acq_function, Criterion) and not kwargs.get("acq_function_sequence")
    criterion = acq_function._as_log() if is_ours else acq_function
    with one_thread_at_a_time(), seeded(seed), torch.enable_grad():
        X, value = optimize_acqf(criterion, bounds, q, **{**settings, **kwargs})
    is_as_reported = value is None or criterion is acq_function
    return X, value if is_as_reported else acq_function._reported(value), search
