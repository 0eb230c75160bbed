"""The ask-and-tell interface."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.problem.constraints import parse
from botorch_deriv.tuning.problem.fixed import fixed_values
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.limits import TOLERANCE
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.problem.squares import SumOfSquares
from botorch_deriv.tuning.proposers.descents.convergence import Tolerances
from botorch_deriv.tuning.run.findings import queries
from botorch_deriv.tuning.run.options import Options
from botorch_deriv.tuning.run.planner import Planner
from botorch_deriv.tuning.run.told import told_gradient, told_outputs, told_residuals, told_values

_WEIGHTING = "sigma", "absolute_sigma", "loss", "f_scale"


class Optimizer:
    """Minimise a function that you evaluate yourself, with or without its gradient.

    The first points are those of `x0`, or fill the space. Later ones come from local descents, or
    from a `DerivGP` of the whole box. Results may be told in any order, and for points that were
    never asked for.

    Args:
        bounds: A list of parameters, whose points are NumPy vectors, or a dict of named ones, whose
            points are dicts. Each is a `Real`, an `Integer`, a `Categorical` or a `(low, high)`
            pair. SciPy's `Bounds` will do for a list. An end may be None or infinite, and None
            leaves every input of `x0` open.
        x0: A point, or a list of points, to be asked for first. An open side needs one.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
            Linear ones, and those with `keep_feasible=True`, are known: they are called freely, and
            hold at every point that is asked for. Any other is expensive. It is never called, so
            its function may be None, and you `tell` its values.
        scope: "global" or "local", as for `minimize`. A local run that has ended asks for nothing.
        max_step: The farthest that a point may be from an earlier one, in any input.
        gtol: The projected gradient at which a descent has converged.
        ftol: The further gain at which it has.
        ctol: The largest violation that counts as feasible.
        jac_cost: What a gradient costs, in evaluations of the value. `wants_gradient` weighs it.
        acquisition: The policy that chooses points. "qei" is analytic qEI, and "dkg" is d-KG.
            "auto" finds basins by qEI, and descends them by a local model.
            Once noise hides any further improvement near the best point, it shares the points
            between exploration and d-KG. "directional" is d-KG that keeps one chosen directional
            derivative of each gradient. "deriv-ei" is `DerivEI`, with a step of plain EI instead
            at the probability that the minimum is on the boundary.
            "noisy-qei" is `qAnalyticNoisyEI`. "constant-liar", "liar-mix" and "kriging-believer"
            build each batch one point at a time. "gpgo" is `ExpectedLoss`, or qEI for a batch.
        hyperparameters: "map" fits one set. "mcmc" and "quadrature" average over many, by
            `fit_mcmc` or `fit_quadrature`. None is "quadrature" for "gpgo", and otherwise "map".
        noisy: If True, points may repeat, and the answer is the posterior mean's minimum. None
            finds out from the data, which may take a second evaluation of the best point.
        journal: The path of a JSON Lines file that keeps every result. Those that it already holds
            are told at once. It is locked until `close`, or the end of a `with` block.
        seed: Makes the run repeatable. The global random state is neither used nor changed. None
            is the journal's, or a fresh one.
        device: Where the model computes. The default is the CPU.
        residuals: If True, this is a fit as by `least_squares`, and has its result. You then `tell`
            a vector of residuals as `y`, and their Jacobian as `grad`.
        **weighting: A fit's `sigma`, `absolute_sigma`, `loss` and `f_scale`.

    Example:
        >>> optimizer = Optimizer({"rate": Real(1e-4, 1, log=True), "layers": Integer(1, 4)})
        >>> for x in optimizer.ask(4):
        ...     loss, slope = train(**x)
        ...     optimizer.tell(x, loss, grad={"rate": slope})
        >>> optimizer.result().x
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        x0: Any = None,
        constraints: Any = (),
        scope: str | None = None,
        max_step: Any = None,
        gtol: float | None = None,
        ftol: float | None = None,
        ctol: Any = TOLERANCE,
        jac_cost: float | None = None,
        acquisition: str = "auto",
        hyperparameters: str | None = None,
        noisy: bool | None = None,
        journal: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        residuals: bool = False,
        **weighting: Any,
    ) -> None:
        for name in weighting:
            if not residuals or name not in _WEIGHTING:
                hint = ", without residuals=True" * (name in _WEIGHTING)
                raise TypeError(f"Optimizer got an unexpected keyword argument {name!r}{hint}.")
        self._space = space = Space(bounds, x0, max_step)
        known, expensive = parse(constraints, space, ctol, calls_expensive=False)
        settings = acquisition, hyperparameters, noisy, seed, device, scope
        options = Options(*settings, Tolerances(gtol, ftol), jac_cost)
        limits = [each.limits for each in expensive]
        goal = SumOfSquares(limits, **weighting) if residuals else Goal(limits)
        self._planner = Planner(Region(space, known), goal, options, journal)

    def ask(self, n: int = 1, *, fixed: Mapping[Any, Any] | None = None) -> Any:
        """Choose points to evaluate. They are pending, and later asks allow for them, until told.

        Args:
            n: How many, at most 1,024.
            fixed: Values that some parameters must have in these points, by name or position. The
                rest are chosen to be best for them. Later asks are free again.

        Returns:
            An `n x d` array, or a list of n dicts if the parameters have names. There are fewer,
            or none, only when a local run has ended or awaits results, when a noise-free run has
            used up a finite space, or when no new point satisfies the known constraints.
        """
        return self._space.shown(self._planner.ask(n, fixed_values(fixed, self._space)))

    def tell(
        self,
        x: Any,
        y: Any,
        grad: Any = None,
        *,
        error: str | None = None,
        y_std: Any = None,
        grad_std: Any = None,
        constraint_values: Any = None,
        constraint_grads: Any = None,
    ) -> None:
        """Record one result, or one for each of a list of points. A refused call records nothing.

        Args:
            x: A point, or a list of them. One outside the bounds informs the model, but is never
                the answer.
            y: The value, or one for each. NaN, an infinity or None marks a failed evaluation. In a
                fit it is a point's residuals, and `grad` and the noise have a row for each.
            grad: The partials with respect to the parameters as they are given, whatever their
                scales. It is shaped like `x`, with NaN for an unknown one, or is a dict of any of
                them, by name or position.
            error: Why the evaluation failed, to be kept with it.
            y_std: The standard deviation of the noise in `y`: one number, or one for each point,
                with NaN if it is unknown. A positive one makes the run noisy, unless `noisy=False`.
            grad_std: The same for the partials: one number, or shaped like `grad`.
            constraint_values: What each expensive constraint's function gave, in their order: a
                list of numbers and vectors, or one vector of them all. For a list of points, one
                such for each. It is needed unless the evaluation failed. NaN marks an unknown one.
            constraint_grads: Their Jacobians, arranged likewise, with a row like `grad` for each
                component, or None for a constraint that has none.
        """
        space, planner = self._space, self._planner
        X, limits = space.points("x", x, anywhere=True), planner.goal.limits
        given, count = (y, grad, y_std, grad_std), len(X)
        if planner.goal.has_residuals:
            objectives = told_residuals(given, count, planner.goal.objective_size, space)
        else:
            objectives = told_values(given, count, space)
        has_worked = any(np.isfinite(each.values).all() for each in objectives)
        if limits and constraint_values is None and has_worked:
            raise ValueError(
                "constraint_values is missing, and this Optimizer has expensive constraints. Give "
                "their values at x, or NaN if they are unknown."
            )
        others = told_outputs(
            constraint_values, constraint_grads, count, limits, planner.sizes[1:], space
        )
        self._warn_of_other_choices(X)
        reason, records = None if error is None else str(error), []
        for i, point in enumerate(X):
            outputs = objectives[i], *others[i]
            record = Record.of(point, outputs, reason, planner.history.direction_of(point))
            records.append(replace(record, cost=planner.cost(record.has_gradient)))
        planner.settle_sizes(*records)
        planner.tell(records)
        planner.check_gradients()

    def wants_gradient(self, x: Any) -> bool:
        """Whether the gradient at a point whose value has been told is worth its `jac_cost`.

        Without a `jac_cost` it always is, unless the evaluation failed or has its gradient. In a
        batch, tell all the values first, since a better one can make a gradient needless.

        Args:
            x: That point.
        """
        return self._planner.wants_gradient(self._index_of(x))

    def tell_gradient(
        self, x: Any, grad: Any, *, grad_std: Any = None, constraint_grads: Any = None
    ) -> None:
        """Add the gradient to a point whose value has been told. It is no further evaluation.

        Args:
            x: That point.
            grad: As for `tell`.
            grad_std: As for `tell`.
            constraint_grads: As for `tell`.
        """
        planner, index = self._planner, self._index_of(x)
        if not (record := planner.history.records[index]).awaits_gradient:
            raise ValueError(
                "x has its gradient already, or its evaluation failed. Pass a further evaluation "
                "of it to tell."
            )
        given = grad, grad_std, constraint_grads
        outputs = told_gradient(record.outputs, given, planner.goal.has_residuals, self._space)
        cost = planner.cost(has_derivatives=True)
        planner.amend(index, Record.of(record.x, outputs, record.error, record.direction, cost))
        planner.check_gradients()

    def result(self) -> OptimizeResult:
        """The answer as `x`, `fun` and `fun_std`, with `nfev` and the history `X` and `y`.

        Unless the result's `noisy` is True, the answer is the best evaluation, and `fun_std` is 0.
        `message` says if noise is suspected all the same. In a noisy run, `x` is the posterior
        mean's minimum, or a point nearer to the data if f is too uncertain there. `fun` is then the
        expected value of an evaluation at `x`, outliers aside, and `fun_std` is its standard error.

        `minima` lists the distinct minima that were found, each with its own `x` and `fun`. The
        answer comes first. The others, from the lowest, are where descents have converged.

        With constraints, the answer is the best feasible evaluation, or else the least violating,
        and then `success` is False. `maxcv` is its largest violation, and `violations` has each
        evaluation's: NaN if it is unknown, and infinite outside the bounds.

        `converged` says whether a descent has converged at `x`, and `message` says why or why not.
        `active_mask` is −1 for each input on its lower bound, 1 on its upper, and else 0.
        `multipliers` has the constraints' Lagrange multipliers, in the order and with the signs of
        SciPy's SLSQP, or NaN if no descent has reached `x`. `feasible` marks the evaluations that
        are within `ctol`.

        Failed evaluations are NaN in `y`, and `errors` lists each one's reason, or None. Until one
        succeeds, `x` and `fun` are NaN, and `success` is False.
        """
        return self._planner.result()

    def predict(self, points: Any) -> tuple[Any, Any]:
        """The objective's mean and standard deviation at some points. In a fit it is the cost's.

        They come from a GP that is fitted for this purpose, once for each new result, so the run
        is not affected. It needs values at two points, and holds at most 2,000 values and partials.
        It leaves out failures, penalties and spikes. Without noise an evaluated point gives its own
        value. With noise the deviation is that of the mean, and not of a new evaluation.

        Args:
            points: A point, or a list of up to a million. They may lie outside the bounds.

        Returns:
            Two numbers for a point, or two vectors for a list, in the objective's units.
        """
        return queries.predictions(self._planner.schedule, points)

    def importances(self) -> Any:
        """A share for each parameter, summing to 1, as a dict if they have names, or as an array.

        They are in proportion to the total Sobol indices of the median of `predict`'s model, so
        each counts a parameter's interactions too. Parameters vary evenly on their own scales, and
        over their choices, whatever the constraints. In a local run, a real one varies over the
        range that was explored.
        """
        return queries.importances(self._planner.schedule)

    def close(self) -> None:
        """Release the journal, so that another run may open it."""
        self._planner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _index_of(self, x: Any) -> int:
        """Which of the told results is at this one point."""
        if len(X := self._space.points("x", x, anywhere=True)) != 1:
            raise ValueError(f"x has {len(X)} points. Pass one at a time.")
        if (index := self._planner.history.index_of(X[0])) is None:
            raise ValueError(f"x is {x!r:.80}, which has no result. Tell its value first.")
        return index

    def _warn_of_other_choices(self, X: Array) -> None:
        """An old result may hold a choice that has since been dropped, but a slip is as likely."""
        space = self._space
        for row, index in np.argwhere(space.is_categorical & (space.high < X))[:1]:
            warnings.warn(
                f"x has the choice {space.plain(X[row])[index]!r}, which {space.parameters[index]} "
                "does not offer. The result is kept, but is not modelled. Check its spelling.",
                RuntimeWarning,
                stacklevel=3,
            )
