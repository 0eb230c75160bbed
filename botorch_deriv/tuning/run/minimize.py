"""A whole run in one call."""

import inspect
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import torch
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.tuning.problem.constraints import parse
from botorch_deriv.tuning.problem.goal import Goal, WithGoal
from botorch_deriv.tuning.problem.limits import TOLERANCE
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.proposers.descents.convergence import Tolerances
from botorch_deriv.tuning.run.execution.budget import Budget
from botorch_deriv.tuning.run.execution.evaluators import Parallel, Serial
from botorch_deriv.tuning.run.execution.loop import INTERRUPTED, Loop
from botorch_deriv.tuning.run.execution.objective import Objective, checked_catch
from botorch_deriv.tuning.run.execution.stops import Stops
from botorch_deriv.tuning.run.options import Options
from botorch_deriv.tuning.run.planner import MAX_BATCH, Planner


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    budget: int,
    jac: bool | Callable[..., Any] = False,
    jac_cost: float | None = None,
    x0: Any = None,
    args: Any = (),
    constraints: Any = (),
    scope: str | None = None,
    max_step: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    ctol: Any = TOLERANCE,
    target: float | None = None,
    timeout: float | None = None,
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

    Local descents go to the bottoms of basins, by a small GP around each. In a finite box a GP of
    the whole box looks for better basins, and each evaluation goes to whichever expects more.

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
            to `x0`. An end may be None or infinite, and None leaves every input of `x0` open.
        budget: The largest number of evaluations, counting those in the journal. At most 10,000.
        jac: True, False, or a function that returns the gradient. That is a vector, with NaN for an
            unknown partial, or a dict of any of the partials, by name or position.
        jac_cost: What a call of a separate `jac` costs, in calls of `fun`, with any constraints'
            Jacobians. The run then decides from each value whether to call it, straight after
            `fun`, and `budget` counts cost. None calls it every time, and counts evaluations.
        x0: A point, or a list of points, to evaluate first and to descend from. One that breaks a
            known constraint is moved to the nearest that does not, with a warning.
        args: Further arguments of `fun` and `jac`, after the point.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
            Linear ones, and those with `keep_feasible=True`, are known: they are called freely, and
            hold at every evaluated point. Any other is expensive. It is called once an evaluation,
            straight after `fun`, and so is its `jac` if that is a function.
        scope: "global" searches the whole box, and spends the budget. "local" only descends, and
            ends once it has converged. None is "global" in a finite box, and else "local".
        max_step: No point is farther than this from an earlier one, in any input. It is a number,
            or one for each input. Along an input with an open side it also sets the scale.
        gtol: A descent has converged once no partial of the Lagrangian that a bound leaves free is
            larger than this.
        ftol: It has also once a further step would lower `fun` by less than this. With neither, it
            goes on to full precision.
        ctol: The largest violation that counts as feasible, in a constraint's own units. It is a
            number, or one for each constraint, or one for each component of the only constraint.
        target: Ends the run at a feasible value this low. With noise, the answer's `fun` must be.
        timeout: Ends the run after this many seconds. Evaluations that are running are finished.
        batch_size: How many points to choose at once or to keep running, at most 1,024.
        acquisition: The policy that chooses points: "auto", "qei", "noisy-qei", "dkg",
            "directional", "deriv-ei", "gpgo", "constant-liar", "liar-mix" or "kriging-believer".
            Only "auto" has descents. `Optimizer` describes them all.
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
        treated as noisy, and `success` whether any evaluation succeeded and was feasible, unless
        the run diverged. If none was, the answer is the least violating.
        `minima` lists the distinct minima that were found,
        each with its `x` and `fun`, and the answer first. `converged` says whether a descent has
        converged at `x`, and `message` why. `active_mask` and `multipliers` are as in SciPy's
        `least_squares` and SLSQP, and `feasible` marks the feasible evaluations.

    Raises:
        RuntimeError: If the first ten evaluations all fail, or all of a smaller budget.
        ValueError: If no point satisfies the known constraints. Nothing has been evaluated.

    Example:
        >>> result = minimize(lambda x: (x @ x, 2 * x), [(-1, 2)] * 3, budget=20, jac=True)
        >>> result = minimize(rosen, x0=[-1.2, 1], budget=100, jac=rosen_der, gtol=1e-6)
    """
    stops, space = Stops(target, timeout), Space(bounds, x0, max_step)
    known, expensive = parse(constraints, space, ctol)
    fun, kind = (fun.fun, fun.goal) if isinstance(fun, WithGoal) else (fun, Goal)
    goal = kind([each.limits for each in expensive])
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(
        fun,
        jac,
        space,
        args,
        expensive,
        checked_catch(catch),
        goal.objective_size,
        goal.has_residuals,
    )
    evaluator = Serial(objective) if executor is None else Parallel(objective, executor)
    check_count("budget", budget, most=MAX_ROWS)
    check_count("batch_size", batch_size, most=MAX_BATCH)
    if (count := len(space.starts)) > budget:
        raise ValueError(f"x0 has {count} points, but budget is {budget}. Raise the budget.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one result, not {callback!r:.80}.")
    if jac_cost is not None and not callable(jac):
        raise ValueError(
            f"jac_cost is the cost of a call of jac, but jac is {jac!r}. Pass a function that "
            "returns the gradient, or drop jac_cost."
        )
    tolerances = Tolerances(gtol, ftol)
    options = Options(
        acquisition, hyperparameters, noisy, seed, device, scope, tolerances, jac_cost
    )
    region = Region(space, known)
    with closing(Planner(region, goal, options, journal)) as planner:
        done = min(budget, round(planner.history.everything.costs.sum()))
        try:
            with tqdm(total=budget, initial=done, unit="evaluation", disable=not progress) as bar:
                reporting = _by_position(callback), bar
                loop = Loop(
                    planner, evaluator, Budget(planner, budget), batch_size, *reporting, stops
                )
                loop.go()
            result, ending = planner.result(), loop.ending
        except KeyboardInterrupt:
            result, ending = planner.best_so_far(may_compute=False), INTERRUPTED
        except BaseException as error:
            vars(error).setdefault("result", planner.best_so_far(may_compute=False))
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
