"""Our `minimize` as a driver of OpenMDAO's."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from openmdao.api import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.parameters import Integer, Real
from botorch_deriv.tuning.run.minimize import minimize

_PASSED_ON = (
    *("scope", "max_step", "gtol", "ftol", "ctol", "target", "timeout", "jac_cost", "acquisition"),
    *("hyperparameters", "noisy", "seed", "device", "journal", "callback", "progress"),
)
_INFINITE = 1e30  # OpenMDAO's users write an open side as this.


class OpenMDAODriver(Driver):
    """Optimises an OpenMDAO problem by `minimize`, and leaves its model at the answer.

    An evaluation is one run of the model and one computation of its total derivatives. The run sees
    the design variables and the responses as any driver does, with their scaling, units and indices
    applied, and starts from their present values. Constraints that are declared linear hold at
    every point. An `AnalysisError` counts as a failed evaluation, and any other error is raised.
    Discrete design variables must be integers with both bounds. It does not run under MPI.

    Args:
        **options: `budget` is the largest number of evaluations, and is required. With
            `gradients=False` no derivatives are computed. The others are `minimize`'s `scope`,
            `max_step`, `gtol`, `ftol`, `ctol`, `target`, `timeout`, `acquisition`,
            `hyperparameters`, `noisy`, `seed`, `device`, `journal`, `callback` and `progress`, in
            the driver's scaled units. All can also be set in `driver.options`.

    Attributes:
        optimize_result: What `minimize` returned, in the scaled units, or None before a run.

    Example:
        >>> prob.driver = OpenMDAODriver(budget=60)
        >>> prob.setup()
        >>> prob.run_driver().success
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("inequality", "equality", "linear", "two_sided"):
            self.supports[f"{name}_constraints"] = True
        self.supports["optimization"] = self.supports["simultaneous_derivatives"] = True
        self.supports["distributed_design_vars"] = False
        self.optimize_result: OptimizeResult | None = None
        self._total_jac_format = "array"

    def run(self) -> bool:
        """Optimise, and return whether that has failed. `Problem.run_driver` calls this."""
        self.result.reset()
        self._check()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        bounds = self._bounds()
        x0 = _joined(self.get_design_var_values(), [*self._designvars])
        x0 = x0.clip([each.low for each in bounds], [each.high for each in bounds])
        analysis = _Analysis(self, x0)
        settings = {name: self.options[name] for name in ("budget", *_PASSED_ON)}
        settings |= {"constraints": analysis.constraints, "catch": AnalysisError}
        jac = analysis.gradient if self.options["gradients"] else False
        self.optimize_result = result = minimize(analysis.value, bounds, jac=jac, x0=x0, **settings)
        if np.isfinite(result.x).all() and not np.array_equal(result.x, analysis.solved):
            analysis.value(result.x)
        return not result.success

    def _declare_options(self) -> None:
        declare, defaults = self.options.declare, inspect.signature(minimize).parameters
        declare("budget", None, desc="The largest number of evaluations.")
        declare("gradients", True, types=bool, desc="Whether to compute total derivatives.")
        for name in _PASSED_ON:
            declare(name, defaults[name].default, desc="As for botorch_deriv.minimize.")

    def _setup_driver(self, problem: Any) -> None:
        self.supports["gradients"] = self.options["gradients"]
        super()._setup_driver(problem)

    def _get_name(self) -> str:
        return "BoTorchDeriv"

    def _check(self) -> None:
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if self.options["budget"] is None:
            raise ValueError("budget is missing. Pass the most evaluations, as in budget=60.")
        if sum(meta["size"] for meta in self._objs.values()) != 1:
            raise ValueError("The model has several objectives. Combine them into one number.")
        if not self._designvars:
            raise ValueError("The model has no design variable. Call add_design_var.")
        if self._problem().comm.size > 1:
            raise ValueError("OpenMDAODriver does not run under MPI. Use one process.")
        if self._designvars_discrete and self.options["gradients"]:
            raise ValueError(
                f"{self._designvars_discrete[0]} is discrete, so OpenMDAO has no total derivatives "
                "for it. Pass gradients=False."
            )

    def _bounds(self) -> list[Real | Integer]:
        bounds: list[Real | Integer] = []
        for name, meta in self._designvars.items():
            kind: Any = Integer if name in self._designvars_discrete else Real
            bounds += map(kind, *_limits(self, "design_var", name, meta).tolist())
        return bounds


class _Analysis:
    """A driver's model as functions of one vector. `minimize` calls `value` first at each point.

    Attributes:
        solved: The point at which the model stands, if it has been solved there.
    """

    def __init__(self, driver: OpenMDAODriver, x0: Array) -> None:
        self._driver, self.solved, self._is_unused = driver, x0 * np.nan, False
        has_gradients, constraints = driver.options["gradients"], driver._cons
        linear = [name for name, meta in constraints.items() if meta["linear"] and has_gradients]
        self._names = [*driver._objs, *(name for name in constraints if name not in linear)]
        self.constraints = [self._linear(linear, x0)] if linear else []
        if names := self._names[1:]:
            jac = (lambda _: self._totals[1:]) if has_gradients else None
            limits = self._limits(names)
            self.constraints += [NonlinearConstraint(lambda _: self._values[1:], *limits, jac)]

    def value(self, x: Array) -> float:
        """Solve the model at x. The solve that the linear constraints needed serves once."""
        driver, is_ready = self._driver, self._is_unused and np.array_equal(x, self.solved)
        self._is_unused = False
        if not is_ready:
            self._solve(x)
        responses = driver.get_objective_values() | driver.get_constraint_values()
        self._values = _joined(responses, self._names)
        return self._values[0]

    def gradient(self, _: Array) -> Array:
        driver = self._driver
        if driver._total_jac is None:
            driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
        self._totals = self._derivatives(self._names)
        return self._totals[0]

    def _solve(self, x: Array) -> None:
        driver, model, self.solved = self._driver, self._driver._problem().model, x * np.nan
        _set(driver, x)
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            with model._relevance.nonlinear_active("iter"):
                driver._run_solve_nonlinear()
        self.solved = x

    def _derivatives(self, names: list[str]) -> Array:
        return self._driver._compute_totals(names, [*self._driver._designvars], "array")

    def _linear(self, names: list[str], x0: Array) -> LinearConstraint:
        self._solve(x0)
        A, self._is_unused = self._derivatives(names).copy(), True
        offset = _joined(self._driver.get_constraint_values(), names) - A @ x0
        return LinearConstraint(A, *(self._limits(names) - offset))

    def _limits(self, names: list[str]) -> Array:
        of = partial(_limits, self._driver, "constraint")
        return np.hstack([of(name, self._driver._cons[name]) for name in names])


def _joined(values: dict[str, Any], names: list[str]) -> Array:
    return np.concatenate([np.ravel(values[name]) for name in names]).astype(float)


def _size(driver: Driver, name: str) -> int:
    """That of a design variable. OpenMDAO gives a discrete one's as 0."""
    meta = driver._designvars[name]
    return meta["size"] or np.size(driver._problem().get_val(meta["source"]))


def _set(driver: Driver, x: Array) -> None:
    """Give the design variables these scaled values."""
    sizes = [_size(driver, name) for name in driver._designvars]
    parts = dict(zip(driver._designvars, np.split(x, np.cumsum(sizes)[:-1]), strict=True))
    for name in driver._designvars_discrete:
        driver._set_design_var(name, parts.pop(name))
    if parts:
        driver._vectors["design_var"].set_data(np.concatenate([*parts.values()]), True)
        driver._set_design_vars([*parts], driver_scaling=True)


def _limits(driver: Driver, kind: str, name: str, meta: dict[str, Any]) -> Array:
    """The `2 x size` scaled lower and upper limits of a design variable or a constraint."""
    size = meta["size"] or _size(driver, name)
    if name in driver._designvars_discrete:
        ends = meta["lower"], meta["upper"]
    else:
        given = driver._autoscaler.get_bounds_scaling(kind)[name]
        ends = (given.lower, given.upper) if meta.get("equals") is None else 2 * (given.equals,)
    ends = (-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1])
    limits = np.array([np.broadcast_to(np.ravel(end), size) for end in ends], float)
    return np.where(np.abs(limits) >= _INFINITE, np.copysign(np.inf, limits), limits)
