"""Our `minimize` as a `method` of SciPy's."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.tuning.arrays import as_array
from botorch_deriv.tuning.problem.bounds import parameters_of
from botorch_deriv.tuning.problem.parameters import Real
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.execution.loop import INTERRUPTED, STOPPED
from botorch_deriv.tuning.run.minimize import minimize, takes_intermediate_result

_OURS = (
    *("batch_size", "acquisition", "hyperparameters", "noisy", "seed"),
    *("device", "executor", "journal", "progress", "catch"),
)
_LIMITS = ("maxiter", "maxfev", "maxfun")
_TOLERANCES = ("tol", "ftol", "gtol", "xtol")  # A global search has no use for them.
_BASE_BUDGET, _BUDGET_PER_INPUT = 20, 10
_INTERRUPTED, _INFEASIBLE, _STOPPED = 1, 2, 99  # The last is SciPy's own.


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: bool | Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    budget: int | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as the `method` of `scipy.optimize.minimize`, which calls it.

    Args:
        fun: The objective, as SciPy takes it.
        x0: The first point. It is moved into the bounds and the known constraints.
        args: Further arguments of `fun` and `jac`.
        jac: The gradient, as SciPy takes it. Nothing is differenced.
        hess: Not used.
        hessp: Not used.
        bounds: Required, and finite. If they fix every input, the result is SciPy's own.
        constraints: As for `minimize`.
        callback: Called after each evaluation, as `callback(intermediate_result)` if its parameter
            has that name, and otherwise with the best x so far. `StopIteration` ends the run.
        budget: From `options`, the number of evaluations. None is 20, and 10 more for each input,
            up to 10,000.
        **options: Any other keyword of `minimize`. `disp` shows the progress bar. `maxiter`,
            `maxfev` and `maxfun` cap the budget. Tolerances are ignored, and the rest warn.

    Returns:
        The result of `minimize`, with `nit` and `status` too. `success` is True, and
        `status` 0, if the run came to its end with a feasible answer. Otherwise `status` is 1 after
        Ctrl-C, 2 if no evaluation was feasible, and 99 if the callback stopped the run.

    Example:
        >>> settings = {"bounds": [(-2, 2)] * 2, "options": {"budget": 40}}
        >>> scipy.optimize.minimize(rosen, [0, 0], jac=rosen_der, method=scipy_method, **settings)
    """
    if bounds is None:
        raise ValueError(
            "scipy_method searches a box. Pass bounds, with a finite range for each x."
        )
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown := [key for key in options if key not in (*_OURS, *_LIMITS, *_TOLERANCES, "disp")]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    # For jac=True, SciPy splits the function in two around a cache, which workers cannot share
    # and which would answer a replicate.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = partial(_first_two, vars(fun)["fun"]), True
    x0 = np.atleast_1d(as_array("x0", x0))
    bounds = parameters_of(_for_each_input(bounds, len(x0)))
    if x0.shape != (len(bounds),):
        raise ValueError(
            f"x0 has shape {x0.shape}, but bounds has {len(bounds)} ranges. Give one for each."
        )
    if all(isinstance(each, Real) and each.low == each.high for each in bounds):
        return _at_the_only_point(fun, [each.low for each in bounds], args, jac, constraints)
    space = Space(bounds)
    if budget is None:
        budget = min(_BASE_BUDGET + _BUDGET_PER_INPUT * len(x0), MAX_ROWS)
    check_count("budget", budget)
    settings: dict[str, Any] = {"progress": bool(options.get("disp"))}
    settings |= {key: options[key] for key in _OURS if key in options}
    result = minimize(
        fun,
        bounds,
        budget=int(min([budget, *(options[k] for k in _LIMITS if options.get(k) is not None)])),
        jac=jac or False,
        x0=np.where(space.is_categorical, x0, x0.clip(space.low, space.high)),
        args=args,
        constraints=constraints,
        callback=_in_our_form(callback) if callable(callback) else callback,
        **settings,
    )
    status = 0 if result.success else _INFEASIBLE
    for ending, code in (INTERRUPTED, _INTERRUPTED), (STOPPED, _STOPPED):
        status = code if result.message.startswith(ending) else status
    result.update(status=status, success=status == 0, nit=result.nfev)
    return result


def _first_two(fun: Callable[..., Any], *args: Any) -> Any:
    """SciPy ignores whatever follows the value and the gradient."""
    returned = fun(*args)
    return returned[:2] if isinstance(returned, tuple | list) else returned


def _at_the_only_point(
    fun: Callable[..., Any], x: list[float], args: Any, jac: Any, constraints: Any
) -> OptimizeResult:
    """SciPy's own result for bounds that fix every input. It evaluates `fun` once."""
    settings = {"jac": jac, "bounds": Bounds(x, x), "constraints": constraints}
    result = scipy.optimize.minimize(fun, x, args, "SLSQP", **settings)
    result.update(status=0 if result.success else _INFEASIBLE, nit=result.nfev)
    return result


def _for_each_input(bounds: Any, d: int) -> Any:
    """SciPy repeats a single range, in either of its forms."""
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = list(bounds)
    return pairs * d if len(pairs) == 1 else pairs


def _in_our_form(callback: Callable[..., Any]) -> Callable[[OptimizeResult], None]:
    """SciPy ignores what a callback returns."""
    takes_result = takes_intermediate_result(callback)

    def called(result: OptimizeResult) -> None:
        if takes_result:
            callback(intermediate_result=result)
        else:
            callback(result.x)

    return called
