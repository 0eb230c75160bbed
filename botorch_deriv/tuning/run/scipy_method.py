"""Our `minimize` as a `method` of SciPy's."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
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
from botorch_deriv.tuning.run.execution.stops import REACHED
from botorch_deriv.tuning.run.minimize import minimize, takes_intermediate_result

_OURS = (
    *("batch_size", "acquisition", "hyperparameters", "noisy", "seed"),
    *("device", "executor", "journal", "progress", "catch"),
    *("scope", "max_step", "gtol", "ftol", "ctol", "target", "timeout", "jac_cost"),
)
_LIMITS = ("maxiter", "maxfev", "maxfun")
# SciPy's names for our options. The first of them that is given counts.
_SYNONYMS = {"ftol": ("fatol", "tol"), "gtol": ("tol",), "ctol": ("catol", "feasibility_tol")}
_SYNONYMS |= {"target": ("f_target",)}
_IGNORED = ("xtol", "xatol")  # A descent is judged by its gains, and not by its steps.
_KNOWN = {*_OURS, *_LIMITS, *_IGNORED, *chain(*_SYNONYMS.values()), "disp"}
_BASE_BUDGET, _BUDGET_PER_INPUT = 20, 10
_LOCAL_BUDGET = 100  # For each input and one more. A local run seldom needs it all.
_INTERRUPTED, _INFEASIBLE, _UNCONVERGED, _STOPPED = 1, 2, 3, 99  # The last is SciPy's own.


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
        jac: The gradient, as SciPy takes it. A missing one is not estimated by finite differences,
            though a few evaluations may go on checking one that seems wrong.
        hess: Not used.
        hessp: Not used.
        bounds: As SciPy takes them. The run is global if they are all finite, and else local. If
            they fix every input, the result is SciPy's own.
        constraints: As for `minimize`.
        callback: Called after each evaluation, as `callback(intermediate_result)` if its parameter
            has that name, and otherwise with the best x so far. `StopIteration` ends the run.
        budget: From `options`, the largest number of evaluations, up to 10,000. For d inputs, None
            is 20 + 10 d in a global run. In a local run it is `maxiter` or else 100 (d + 1).
        **options: Any other keyword of `minimize`. `disp` shows the progress bar. `maxiter`,
            `maxfev` and `maxfun` cap the budget. `tol` is the default of `gtol` and `ftol`, and
            `fatol`, `catol`, `feasibility_tol` and `f_target` have SciPy's meanings. `xtol` and
            `xatol` are ignored, and the rest warn.

    Returns:
        The result of `minimize`, with `nit` and `status` too. `success` is True, and
        `status` 0, if the run came to its end with a feasible answer, which in a local run has
        converged or met the target. Otherwise `status` is 1 after Ctrl-C, 2 if no evaluation was
        feasible, 3 if a local run did not converge, and 99 if the callback stopped the run.

    Example:
        >>> scipy.optimize.minimize(rosen, [0, 0], jac=rosen_der, method=scipy_method, tol=1e-8)
    """
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown := [key for key in options if key not in _KNOWN]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    # For jac=True, SciPy splits the function in two around a cache, which workers cannot share
    # and which would answer a replicate.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = partial(_first_two, vars(fun)["fun"]), True
    x0 = np.atleast_1d(as_array("x0", x0))
    bounds = parameters_of(_for_each_input(Bounds() if bounds is None else bounds, len(x0)))
    if x0.shape != (len(bounds),):
        raise ValueError(
            f"x0 has shape {x0.shape}, but bounds has {len(bounds)} ranges. Give one for each."
        )
    if all(isinstance(each, Real) and each.low == each.high for each in bounds):
        return _at_the_only_point(fun, [each.low for each in bounds], args, jac, constraints)
    space = Space(bounds)
    is_local = options.get("scope") == "local" or not space.is_bounded
    limits = [options[key] for key in _LIMITS if options.get(key) is not None]
    if budget is None:
        local = MAX_ROWS if limits else _LOCAL_BUDGET * (len(x0) + 1)
        budget = min(local if is_local else _BASE_BUDGET + _BUDGET_PER_INPUT * len(x0), MAX_ROWS)
    check_count("budget", budget)
    settings: dict[str, Any] = {"progress": bool(options.get("disp"))}
    for key in _OURS:
        given = [name for name in (key, *_SYNONYMS.get(key, ())) if options.get(name) is not None]
        settings |= {key: options[given[0]]} if given else {}
    result = minimize(
        fun,
        bounds,
        budget=max(1, int(min([budget, *limits]))),
        jac=jac or False,
        x0=np.where(space.is_categorical | space.is_periodic, x0, x0.clip(space.low, space.high)),
        args=args,
        constraints=constraints,
        callback=_in_our_form(callback) if callable(callback) else callback,
        **settings,
    )
    is_unfinished = is_local and not (result.converged or result.message.startswith(REACHED))
    status = _UNCONVERGED * is_unfinished if result.feasible.any() else _INFEASIBLE
    status = _INFEASIBLE if np.isnan(result.fun) else status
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
    result.update(converged=bool(result.success), active_mask=np.zeros(len(x), int))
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
