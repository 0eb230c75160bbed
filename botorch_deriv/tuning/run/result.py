"""A run's result, with its best evaluation as the answer."""

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.settings import SHARED


def best_evaluation(history: History, descents: Descents) -> OptimizeResult:
    """The result with all the fields that `Optimizer.result` describes. It fits no model."""
    table, shown, unknown = history.everything, history.space.shown, history.space.low * np.nan
    result = OptimizeResult(
        x=shown(unknown),
        fun=np.nan,
        fun_std=np.nan,
        jac=unknown,
        maxcv=np.nan,
        minima=[OptimizeResult(x=shown(x), fun=y) for x, y in _minima(history.table, descents)],
        nfev=len(table),
        njev=sum(bool(np.isfinite(each.outputs[0].jacobian).any()) for each in history.records),
        X=shown(table.X),
        y=table.y.copy(),
        violations=table.violations.copy(),
        errors=[record.error for record in history.records],
        noisy=bool(history.is_noisy),
        success=False,
    )
    for best in table.ranking[:1]:
        values, jacobian, *_ = history.records[best].outputs[0]
        result.update(
            x=shown(table.X[best]),
            fun=table.y[best].item(),
            fun_std=np.nan if history.is_noisy else 0.0,
            jac=table.goal.merit_terms(values[None], jacobian[None])[0].sum(0),
            maxcv=table.violations[best].item(),
            success=bool(table.is_feasible[best]),
        )
    result.message = _summary(table, result, history.is_constrained)
    return result


def _summary(table: Table, result: OptimizeResult, is_constrained: bool) -> str:
    text = f"{len(table)} evaluations, of which {np.isnan(table.y).sum()} failed."
    if outside := np.isinf(table.violations).sum():
        text += f" {outside} lie outside the bounds."
    if not is_constrained or np.isnan(result.fun):
        return text
    if result.success:
        return f"{text} {(np.isfinite(table.y) & table.is_feasible).sum()} are feasible."
    if np.isnan(result.maxcv):
        return f"{text} None is known to be feasible, since constraint values are missing."
    return f"{text} None is feasible. x is the least violating, by {result.maxcv:.3g}."


def _minima(table: Table, descents: Descents) -> list[tuple[Array, float]]:
    """The best evaluation, and then the distinct ones where descents converged, from the lowest."""
    ends = {each.centre.number for each in descents.updated().all if each.status == "converged"}
    found = table.ranking[:1].tolist()
    for i in table.ranking.tolist():
        if i in ends and np.abs(table.U[found] - table.U[i]).max(-1).min() > SHARED.near:
            found.append(i)
    return [(table.X[i], table.y[i].item()) for i in found]
