"""Fitting a model to data in one call."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.problem.goal import WithGoal
from botorch_deriv.tuning.problem.parameters import Parameter
from botorch_deriv.tuning.problem.squares import SumOfSquares
from botorch_deriv.tuning.run.minimize import minimize


def least_squares(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    budget: int,
    jac: bool | Callable[..., Any] | None = None,
    x0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    **options: Any,
) -> OptimizeResult:
    """Minimise `cost = ½ Σ (r / sigma)²` for expensive residuals r, with or without their Jacobian.

    The run is that of `minimize`, but its models are of the residuals and not only of their sum.
    An evaluation with any residual that is NaN or infinite counts as failed.

    Args:
        fun: Takes a point, and returns a vector of up to 100,000 residuals, or `(residuals,
            Jacobian)` if `jac` is True. To report known noise it returns a dict, as for `minimize`.
        bounds: As for `minimize`. SciPy's pair of vectors must be given as `Bounds(lb, ub)`.
        budget: The largest number of evaluations.
        jac: True, None, or a function that returns the Jacobian. That is a dense or sparse matrix
            with a row for each residual, or a dict of any of its columns, by name or position. NaN
            marks an unknown partial. None is estimated by finite differences.
        x0: A point, or a list of points, to evaluate first and to descend from.
        sigma: The standard deviation of the data behind each residual, or one for all, or their
            covariance matrix.
        absolute_sigma: If True, `cov` takes `sigma` as it is. Otherwise that is scaled to match the
            residuals that are left, as in SciPy's `curve_fit`.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function, as in SciPy's
            `least_squares`. It applies to the residuals after they are divided by `sigma`.
        f_scale: The size of such a residual at which a robust loss begins to discount it.
        **options: Any other keyword of `minimize`. `gtol`, `ftol` and `target` are about the cost.

    Returns:
        The result of `minimize`, with these changes. `fun` is the vector of residuals at `x`, not
        divided by `sigma`, and `jac` is their Jacobian. What was not evaluated of it comes from the
        local model, and in a noisy run both do. `cost` is the cost, `cost_std` its standard error,
        and `grad` its gradient. `y` holds each evaluation's cost, and `minima` lists rival fits,
        each with its `x` and `cost`. `cov` is the covariance of the parameters, in the order of
        `bounds`, and `x_std` has their standard errors, shaped like `x`. Both are NaN for one that
        is whole, fixed, on a bound or not identified, and `message` names the last two kinds.

    Example:
        >>> fit = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - data, x0=[1, 1], budget=40)
        >>> fit.x, fit.x_std
    """
    is_pair = isinstance(bounds, tuple) and len(bounds) == 2
    if is_pair and not any(isinstance(each, Parameter) for each in bounds):
        raise ValueError(
            "bounds is a tuple of two, which could be SciPy's (lb, ub) or two ranges. Pass "
            "Bounds(lb, ub) for the first, or a list of (low, high) pairs for the second."
        )
    weights = {"sigma": sigma, "absolute_sigma": absolute_sigma, "loss": loss, "f_scale": f_scale}
    fit = WithGoal(fun, partial(SumOfSquares, **weights))
    return minimize(fit, bounds, budget=budget, jac=jac or False, x0=x0, **options)
