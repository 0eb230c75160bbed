"""A local search for `optimize_acqf` that stays on the device."""

import time
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.numerics.checks import check_count, check_finite, check_points, refuse_where
from botorch_deriv.numerics.optimizers.lbfgs import Limits
from botorch_deriv.optim.local.rescaled import Rescaled
from botorch_deriv.optim.region import Linear, Nonlinear
from botorch_deriv.optim.scales import FIRST_STEP, variation_lengths

MAX_NUMBERS = 2**24  # The search holds about 100 times as many: 13 GB in float64.
_DEFAULTS = {"maxiter": 2000, "maxls": 20, "ftol": 2.2e-9}


def gen_candidates_batched(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    nonlinear_inequality_constraints: Nonlinear | None = None,
    options: Mapping[str, Any] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise from all starts at once by projected L-BFGS, in place of `gen_candidates_scipy`.

    Each restart has its own curvature and line search, in tensors on the starts' device. On a GPU
    the host only asks which have ended, once in eight steps. Steps are in the model's lengthscales
    and the tolerance is relative, so the units of inputs and outcomes do not matter.

    Args:
        initial_conditions: `b x q x d` starts, with at most 2²⁴ elements in all.
        acquisition_function: Ours or BoTorch's. It must be deterministic and differentiable.
        lower_bounds: One number, a tensor of shape `d`, or None for no lower bound.
        upper_bounds: One number, a tensor of shape `d`, or None for no upper bound.
        inequality_constraints: Must be None or empty, since only a box is searched.
        equality_constraints: Must be None or empty.
        nonlinear_inequality_constraints: Must be None or empty.
        options: SciPy's "maxiter" (2,000), "maxls" (20) and "ftol" (2.2e-9), for each restart.
        fixed_features: Maps an input's index to its value, or to b values, one for each restart.
        timeout_sec: After this many seconds, the best points so far are returned.

    Returns:
        The `b x q x d` local maxima, and their b values.

    Example:
        >>> optimize_acqf(acquisition, bounds, q=4, num_restarts=256, raw_samples=4096,
        ...               gen_candidates=gen_candidates_batched)
    """
    if inequality_constraints or equality_constraints or nonlinear_inequality_constraints:
        raise UnsupportedError(
            "gen_candidates_batched searches a box, and takes no inequality, equality or nonlinear "
            "constraints. Leave gen_candidates out, or call suggest."
        )
    starts, limits = _checked_starts(initial_conditions), _limits(options or {}, timeout_sec)
    d = starts.shape[-1]
    for index in fixed_features or ():
        check_count("each key of fixed_features", index, least=-d, most=d - 1)
    lower = _side("lower_bounds", -torch.inf if lower_bounds is None else lower_bounds, starts)
    upper = _side("upper_bounds", torch.inf if upper_bounds is None else upper_bounds, starts)
    refuse_where(~(lower <= upper), "lower_bounds", lower, "It must not be above upper_bounds.")
    unit = FIRST_STEP * variation_lengths(acquisition_function, (upper - lower).nan_to_num(1, 1))
    box = torch.stack([lower, upper])
    problem = Rescaled(acquisition_function, starts, box, unit, fixed_features)
    X = problem.points(problem.search(limits)[0])
    with torch.no_grad():  # What a criterion returns along with a gradient may be only a guide.
        values = acquisition_function(X)
    return X.view_as(initial_conditions), values.view(initial_conditions.shape[:-2])


def _checked_starts(starts: Tensor) -> Tensor:
    check_points("initial_conditions", starts, None)
    if not 0 < starts.numel() <= MAX_NUMBERS:
        raise ValueError(
            f"initial_conditions holds {starts.numel():,} numbers, but must hold 1 to "
            f"{MAX_NUMBERS:,}. To split the restarts, pass options={{'batch_limit': ...}}."
        )
    check_finite("initial_conditions", starts, "Remove that start.")
    return starts.reshape(-1, *starts.shape[-2:])


def _side(name: str, bound: float | Tensor, starts: Tensor) -> Tensor:
    side, d = torch.as_tensor(bound, dtype=starts.dtype, device=starts.device), starts.shape[-1]
    if side.numel() not in (1, d):
        raise ValueError(f"{name} has shape {tuple(side.shape)}. Give one number, or {d}.")
    return side.flatten().expand(d)


def _limits(options: Mapping[str, Any], timeout_sec: float | None) -> Limits:
    if unknown := sorted(set(options) - set(_DEFAULTS)):
        message = f"options: {unknown} are ignored. gen_candidates_batched reads {[*_DEFAULTS]}."
        warnings.warn(message, stacklevel=3)
    steps, trials, tolerance = (options.get(name, default) for name, default in _DEFAULTS.items())
    check_count("options['maxiter']", steps, least=0)
    check_count("options['maxls']", trials)
    if not (isinstance(tolerance, Real) and float(tolerance) >= 0):
        raise ValueError(f"options['ftol'] is {tolerance!r}. Give a number that is not negative.")
    deadline = torch.inf if timeout_sec is None else time.monotonic() + timeout_sec
    return Limits(steps, trials, float(tolerance), deadline=deadline)
