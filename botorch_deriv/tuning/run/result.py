"""A run's result: its answer, its history and its message."""

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.proposers.descents.convergence import Ending
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.run.descended_answer import Answer
from botorch_deriv.tuning.run.findings.notes import attach, notes_of
from botorch_deriv.tuning.run.fit_result import Fit
from botorch_deriv.tuning.run.optimality import optimality
from botorch_deriv.tuning.schedule.claims import Schedule
from botorch_deriv.tuning.settings import SHARED


def result_of(schedule: Schedule, answer: Answer | None = None) -> OptimizeResult:
    """The fields that `Optimizer.result` describes. It fits no model.

    Args:
        answer: That of a noisy run. Without one, the answer is the best evaluation.
    """
    history, descents, rows = schedule.history, schedule.descents, schedule.history.table.ranking
    result, x = _best_evaluation(history, descents), np.full(history.space.num_inputs, np.nan)
    descent = _descent_at(rows[:1].tolist(), descents)
    if answer is not None:
        x, descent = answer.x, answer.descent
        _move_to(result, answer, history)
    elif len(rows):
        x = history.table.X[rows[0]]
    fields, words = optimality(x, descent, schedule)
    summary = _summary(history, result)
    result.update(fields, message=f"{summary} {words}".strip())
    if history.table.goal.has_residuals:
        Fit(x, descent or _descent_near(x, descents), history).add_to(result)
    attach(result, notes_of(history, schedule.is_local, x))
    return result


def _best_evaluation(history: History, descents: Descents) -> OptimizeResult:
    table, shown, unknown = history.everything, history.space.shown, history.space.low * np.nan
    result = OptimizeResult(
        x=shown(unknown),
        fun=np.nan,
        fun_std=np.nan,
        jac=unknown,
        maxcv=np.nan,
        minima=[OptimizeResult(x=shown(x), fun=y) for x, y in _minima(history.table, descents)],
        nfev=len(table),
        njev=sum(each.has_gradient for each in history.records),
        X=shown(table.X),
        y=table.y.copy(),
        violations=table.violations.copy(),
        feasible=table.is_feasible.copy(),
        errors=[record.error for record in history.records],
        noisy=bool(history.is_noisy),
        success=False,
    )
    for best in table.ranking[:1]:
        result.update(
            x=shown(table.X[best]),
            fun=table.y[best].item(),
            fun_std=np.nan if history.is_noisy else 0.0,
            jac=history.records[best].outputs[0].as_merit(table.goal).jacobian[0].copy(),
            maxcv=table.violations[best].item(),
            success=bool(table.is_feasible[best]),
        )
    return result


def _move_to(result: OptimizeResult, answer: Answer, history: History) -> None:
    x = answer.x
    table, shown = history.table, history.space.shown
    seen = table.violations[(x == table.X).all(-1) & table.is_feasible]
    maxcv = float(seen.min() if len(seen) else history.region.judged(x[None])[0][0])
    result.update(x=shown(x), fun=answer.fun, fun_std=answer.fun_std, jac=x * np.nan, maxcv=maxcv)
    result.minima = [OptimizeResult(x=shown(x), fun=answer.fun)]


def _descent_near(x: Array, descents: Descents) -> Descent | None:
    """The lowest descent that has stepped and whose trust region holds x."""
    u = descents.terrain.space.to_cube(x[None])[0]
    holders = (each for each in descents.all if each.steps and each.holds(u))
    return min(holders, key=lambda each: each.centre.level, default=None)


def _descent_at(rows: list[int], descents: Descents) -> Descent | None:
    """The lowest descent, if the best evaluation is its centre or as good as that.

    A point that leans on `ctol` may be a little lower than the centre of one that has converged.
    """
    if not rows or (lowest := descents.lowest) is None:
        return None
    u = descents.terrain.history.table.U[rows[0]]
    near = [
        d for d in descents.all if np.abs(d.terrain.moves(d.centre.u, u)).max() <= SHARED.same_point
    ]
    ended = [d for d in near if (ending := descents.ending(d)) and ending.has_converged]
    return next(iter(ended), lowest if lowest in near else None)


def _summary(history: History, result: OptimizeResult) -> str:
    table, grid = history.everything, history.space.grid
    text = f"{len(table)} evaluations, of which {np.isnan(table.y).sum()} failed."
    if (cost := table.costs.sum()) != len(table):
        text += f" With their gradients they cost {cost:g}."
    if outside := np.isinf(table.violations).sum():
        text += f" {outside} lie outside the bounds{', or between steps' * grid.has_steps}."
    if not history.is_constrained or np.isnan(result.fun):
        return text
    if result.success:
        return f"{text} {(np.isfinite(table.y) & table.is_feasible).sum()} are feasible."
    if np.isnan(result.maxcv):
        return f"{text} None is known to be feasible, since constraint values are missing."
    return f"{text} None is feasible. x is the least violating, by {result.maxcv:.3g}."


def _minima(table: Table, descents: Descents) -> list[tuple[Array, float]]:
    """The best evaluation, and then the distinct ones where descents converged, from the lowest."""
    endings = ((d.centre.number, descents.ending(d)) for d in descents.all if d.terrain.axes.any())
    ends = {i for i, end in endings if end and end.has_converged and end is not Ending.FLAT}
    found = table.ranking[:1].tolist()
    for i in table.ranking.tolist():
        if i in ends and np.abs(table.about(i)[found] - table.U[i]).max(-1).min() > SHARED.near:
            found.append(i)
    return [(table.X[i], table.y[i].item()) for i in found]
