"""A whole run in one call."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.bounds import broadcast_bounds
from botorch_deriv.tuning.problem.constraints import parse
from botorch_deriv.tuning.problem.goal import Goal, WithGoal
from botorch_deriv.tuning.problem.limits import TOLERANCE
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.execution.evaluators import Parallel, Serial
from botorch_deriv.tuning.run.execution.loop import INTERRUPTED, Loop
from botorch_deriv.tuning.run.execution.objective import Objective, checked_catch
from botorch_deriv.tuning.run.planner import MAX_BATCH, Options, Planner


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    budget: int,
    jac: bool | Callable[..., Any] = False,
    x0: Any = None,
    args: Any = (),
    constraints: Any = (),
    batch_size: int = 1,
    acquisition: str = "auto",
    hyperparameters: str | None = None,
    noisy: bool | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = True,
    catch: type[Exception] | Iterable[type[Exception]] = Exception,
) -> OptimizeResult:
    """Minimise an expensive function, with or without its gradient.

    An evaluation that raises, or returns NaN or an infinity, is recorded as failed, with a
    warning. The run goes on, and keeps away from where failures cluster. Ctrl-C returns the result
    so far. Any error that ends the run carries that result as its attribute `result`.

    Args:
        fun: Takes a point, and returns a number, or `(value, gradient)` if `jac` is True. To
            report known noise, it returns a dict of `Optimizer.tell`'s arguments instead: "y", and
            any of "grad", "y_std" and "grad_std".
        bounds: A list of parameters, for which a point is a NumPy vector, or a dict of named ones,
            for which it is a dict. Each is a `Real`, an `Integer`, a `Categorical` or a
            `(low, high)` pair. SciPy's `Bounds` will do for a list, and scalar ones are broadcast
            to `x0`.
        budget: The total number of evaluations, counting those in the journal. At most 10,000.
        jac: True, False, or a function that returns the gradient. That is a vector, with NaN for an
            unknown partial, or a dict of any of the partials, by name or position.
        x0: A point, or a list of points, to evaluate first. One that breaks a known constraint is
            moved to the nearest that does not, with a warning.
        args: Further arguments of `fun` and `jac`, after the point.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
            Linear ones, and those with `keep_feasible=True`, are known: they are called freely, and
            hold at every evaluated point. Any other is expensive. It is called once an evaluation,
            straight after `fun`, and so is its `jac` if that is a function.
        batch_size: How many points to choose at once or to keep running, at most 1,024.
        acquisition: The policy that chooses points: "auto", "qei", "noisy-qei", "dkg",
            "directional", "deriv-ei", "gpgo", "constant-liar", "liar-mix" or "kriging-believer".
            "auto" is analytic qEI, with exploration and d-KG once noise hides any further
            improvement. `Optimizer` describes the others.
        hyperparameters: "map" fits one set. "mcmc" and "quadrature" average over many, by
            `fit_mcmc` or `fit_quadrature`. None is "quadrature" for "gpgo", and otherwise "map".
        noisy: If True, the answer is the posterior mean's minimum, not the best observation. None
            finds out, by evaluating the best point again if the model suspects noise.
        seed: Makes the run repeatable, given the same order of results.
        device: Where the model computes. The default is the CPU.
        executor: Evaluates `batch_size` points in parallel. Any `concurrent.futures` executor, or a
            Dask `Client`. It is left running. None evaluates in the calling thread.
        journal: The path of a JSON Lines file that keeps each result. The same call resumes it,
            and so does one with other ranges, with a warning.
        callback: Called after each evaluation with the result so far, whose `x` is the best
            observation. It ends the run by returning True or raising `StopIteration`. As in SciPy,
            its parameter may be a keyword-only `intermediate_result`.
        progress: Whether to show a progress bar.
        catch: The exceptions of `fun`, `jac` and expensive constraints that count as failures. Any
            other ends the run. With `()` all do, as in SciPy.

    Returns:
        SciPy's `OptimizeResult`. `x` and `fun` are the answer, and `fun_std` is the standard error
        of `fun`, or 0 without noise. `X`, `y` and `errors` hold each of the `nfev` evaluations'
        point, value (NaN if it failed) and reason for failing, and `violations` its largest
        violation of a constraint. The answer's is `maxcv`, and its gradient, if evaluated, is
        `jac`. `njev` counts the evaluations that gave a partial. `noisy` says whether the run was
        treated as noisy, and `success` whether any evaluation succeeded and was feasible. If none
        was, the answer is the least violating. `minima` lists the distinct minima that were found,
        each with its `x` and `fun`, and the answer first.

    Raises:
        RuntimeError: If the first ten evaluations all fail, or all of a smaller budget.
        ValueError: If no point satisfies the known constraints. Nothing has been evaluated.

    Example:
        >>> result = minimize(lambda x: (x @ x, 2 * x), [(-1, 2)] * 3, budget=20, jac=True)
    """
    space = Space(broadcast_bounds(bounds, x0))
    known, expensive = parse(constraints, space)
    kind = fun.goal if isinstance(fun, WithGoal) else Goal
    goal = kind([each.limits for each in expensive])
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(
        fun, jac, space, args, expensive, checked_catch(catch), goal.objective_size
    )
    evaluator = Serial(objective) if executor is None else Parallel(objective, executor)
    check_count("budget", budget, most=MAX_ROWS)
    check_count("batch_size", batch_size, most=MAX_BATCH)
    starts = space.points("x0", [] if x0 is None else x0)
    if len(starts) > budget:
        raise ValueError(f"x0 has {len(starts)} points, but budget is {budget}. Raise the budget.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one result, not {callback!r:.80}.")
    options = Options(acquisition, hyperparameters, noisy, seed, device)
    region = Region(space, known)
    starts = _feasible_starts(starts, region)
    with closing(Planner(region, goal, options, journal)) as planner:
        done = min(budget, len(planner.history.records))
        try:
            with tqdm(total=budget, initial=done, unit="evaluation", disable=not progress) as bar:
                loop = Loop(planner, evaluator, budget, batch_size, _by_position(callback), bar)
                loop.go(starts)
            result, ending = planner.result(), loop.ending
        except KeyboardInterrupt:
            result, ending = planner.best_so_far(), INTERRUPTED
        except BaseException as error:
            vars(error).setdefault("result", planner.best_so_far())
            raise
    result.message = f"{ending} {result.message}".strip()
    return result


def takes_intermediate_result(callback: Callable[..., Any]) -> bool:
    """Whether a callback has SciPy's newer signature, which is called by keyword."""
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-in functions have none.
        return False
    only = parameters.get("intermediate_result") if len(parameters) == 1 else None
    return only is not None and only.kind in (only.POSITIONAL_OR_KEYWORD, only.KEYWORD_ONLY)


def _by_position(callback: Callable[..., Any] | None) -> Callable[[OptimizeResult], Any] | None:
    if callback is not None and takes_intermediate_result(callback):
        return lambda result: callback(intermediate_result=result)
    return callback


def _feasible_starts(starts: Array, region: Region) -> Array:
    """SciPy's programs may start anywhere, but `fun` may rely on a known constraint."""
    space = region.space
    is_infeasible = ~(region.violations(starts) <= TOLERANCE)
    moved = starts.copy()
    rows = is_infeasible | region.constraints.breaks_inequality(starts)
    moved[rows] = region.project(space.to_cube(starts[rows]))
    for i in np.flatnonzero(is_infeasible)[:1]:
        warnings.warn(
            f"x0 breaks a known constraint at {space.shown(starts[i])}. The nearest feasible point "
            f"is evaluated instead: {space.shown(moved[i])}.",
            RuntimeWarning,
            stacklevel=3,
        )
    return moved
