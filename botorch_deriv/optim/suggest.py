"""`optimize_acqf` with settings that are tuned for speed and for good batches."""

from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_deriv.acquisition.multipoint_ei import qAnalyticEI
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.numerics.device import seeded
from botorch_deriv.optim.initial_conditions import check_problem, greedy_initial_conditions
from botorch_deriv.optim.polish import polish

_RESTARTS, _RAW_SAMPLES = 4, 1024


def suggest(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int = 1,
    *,
    seed: int | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    """Find the batch that maximises an acquisition function, ours or BoTorch's.

    This is `optimize_acqf` from `greedy_initial_conditions`, searching in units that suit
    L-BFGS-B, and in logs for `qAnalyticEI`.

    Args:
        acq_function: What to maximise.
        bounds: `2 x d` lower and upper bounds.
        q: The batch size.
        seed: Makes the result repeatable, and leaves the global random state alone.
        **kwargs: Passed to `optimize_acqf`, in place of our defaults: `fixed_features`,
            constraints, `sequential`, `num_restarts`, `raw_samples`, `options` and so on.

    Returns:
        The `q x d` batch, and the acquisition's value there.

    Example:
        >>> X, log_value = suggest(qLogAnalyticEI(model, best_f=Y.max()), bounds, q=4, seed=0)
    """
    check_problem(acq_function, bounds, q, kwargs.get("fixed_features"))
    if seed is not None:
        check_count("seed", seed, least=0, most=2**62)
    settings: dict[str, Any] = {"num_restarts": _RESTARTS, "gen_candidates": polish}
    if kwargs.get("batch_initial_conditions") is None:
        settings["raw_samples"] = _RAW_SAMPLES
    if not isinstance(acq_function, OneShotAcquisitionFunction):
        settings["ic_generator"] = partial(
            greedy_initial_conditions,
            nonlinear_inequality_constraints=kwargs.get("nonlinear_inequality_constraints"),
        )
    criterion = acq_function._as_log() if isinstance(acq_function, qAnalyticEI) else acq_function
    with seeded(seed), torch.enable_grad():
        X, value = optimize_acqf(criterion, bounds, q, **{**settings, **kwargs})
    if value is None or criterion is acq_function or acq_function._log:
        return X, value
    return X, value.exp()
