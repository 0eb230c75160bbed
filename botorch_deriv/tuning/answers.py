"""A run's answer: its best evaluation or, with noise, the minimum that its model predicts."""

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.limits import TOLERANCE
from botorch_deriv.tuning.diagnosis.replicates import Lowest
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.likely_feasible import (
    MAX_FAILURE_RISK,
    is_likely_feasible,
    likely_feasible,
)
from botorch_deriv.tuning.rules.feasible_search import FeasibleSearch
from botorch_deriv.tuning.rules.legal_points import Guide, made_legal
from botorch_deriv.tuning.rules.qei import QEIRule
from botorch_deriv.tuning.surrogate.fit import BOUND_STDS, Surrogate
from botorch_deriv.tuning.surrogate.hyperparameters import integrated
from botorch_deriv.tuning.surrogate.predictions import in_cube, moments_at

# The answer is never evaluated. So at a new point the posterior standard deviation must be at most
# this many of the noise's, and the mean at most as many below the lowest value.
_NOISE_STDS = 2.0
_PATH_POINTS = 9
_DOUBTED_STDS = 3.0  # A model that misfits errs by more than it expects, so its bound is wide.
_DISTINCT = 1e-3  # Minima are this far apart in some input, as a share of the box.
_SHORT_RUN = 256  # In values and partials.


def best_evaluation(history: History, is_noisy: bool) -> OptimizeResult:
    """The result with all its fields, as if the answer were the best evaluation."""
    space, records, table = history.space, history.records, history.table()
    (x, fun), best, shown = history.best, table.ranking()[:1], space.shown
    X = np.reshape([record.x for record in records], (-1, space.num_inputs))
    violations = np.full(len(X), np.inf)
    violations[space.has_place(X)] = table.violations
    result = OptimizeResult(
        x=shown(x),
        fun=fun,
        fun_std=np.nan if is_noisy or not len(best) else 0.0,
        jac=history.gradients[best[0]].copy() if len(best) else x.copy(),
        maxcv=table.violations[best].item() if len(best) else np.nan,
        minima=[
            OptimizeResult(x=shown(history.X[i]), fun=history.y[i].item()) for i in _minima(history)
        ],
        nfev=len(records),
        njev=sum(bool(np.isfinite(record.gradient).any()) for record in records),
        X=shown(X),
        y=np.array([record.y for record in records], np.float64),
        violations=violations,
        errors=[record.error for record in records],
        noisy=is_noisy,
        success=bool(table.is_feasible[best].any()),
    )
    result.message = _summary(result, history.is_constrained)
    return result


def _summary(result: OptimizeResult, is_constrained: bool) -> str:
    has_value = np.isfinite(result.y)
    text = f"{result.nfev} evaluations, of which {(~has_value).sum()} failed."
    if outside := np.isinf(result.violations).sum():
        text += f" {outside} lie outside the bounds."
    if not is_constrained or np.isnan(result.fun):
        return text
    if result.success:
        return f"{text} {(has_value & (result.violations <= TOLERANCE)).sum()} are feasible."
    if np.isnan(result.maxcv):
        return f"{text} None is known to be feasible, since constraint values are missing."
    return f"{text} None is feasible. x is the least violating, by {result.maxcv:.3g}."


def _minima(history: History) -> list[int]:
    """The best evaluation, and then the feasible ones where descents converged, from the lowest."""
    table, found = history.table(), list[int]()
    ends = {each.centre.number for each in history.descents().all if each.status == "converged"}
    U, ends = table.U, {i for i in ends if table.is_feasible[i]}
    for i in table.ranking().tolist():
        if not found or (i in ends and np.abs(U[found] - U[i]).max(-1).min() > _DISTINCT):
            found.append(i)
    return found


def predicted_best(history: History, surrogate: Surrogate) -> Array:
    """The legal point with the lowest posterior mean, as one row.

    Where feasibility is in doubt, it is the point that is expected to improve the answer most.
    """
    model, cube = surrogate.model, surrogate.cube
    if surrogate.margins is not None:
        return QEIRule().propose(history, surrogate, 1).X
    U = recommend(model, cube, maximize=False)[0].unsqueeze(0)
    unit = moments_at(model, U)[2]  # Puts the mean on the scale of a log criterion.

    def negated_mean(batches: Tensor) -> Tensor:
        return -moments_at(model, batches[:, 0])[0] / unit

    guide = Guide(negated_mean, negated_mean, 0.3 * cube[1])
    if history.is_constrained:
        return FeasibleSearch(history.space, surrogate, *guide).best(history.X[:0])
    return made_legal(U, history, surrogate, guide)


def noisy_answer(history: History, surrogate: Surrogate) -> tuple[Array, float, float]:
    """The answer in the user's units, the mean of an evaluation there, and its standard error.

    It is the model's, unless the noise shows that an evaluated point is surely below the upper
    confidence bound of that. There a prediction gets no credit for being below every value seen.
    """
    x, fun, fun_std = _modelled_answer(history, surrogate)
    table, level = history.table(), max(fun, history.best[1]) + _DOUBTED_STDS * fun_std
    lowest = Lowest.of(table, is_likely_feasible(table, surrogate), level)
    if lowest is not None and lowest.bound < level:
        # The spread of a few values may be far too small, which the bound allows for.
        error = (lowest.bound - lowest.mean) / BOUND_STDS
        return history.X[lowest.row], float(lowest.mean), float(error)
    return x, fun, fun_std


@torch.no_grad()
def _modelled_answer(history: History, surrogate: Surrogate) -> tuple[Array, float, float]:
    """The model's answer, in the form of `noisy_answer`.

    Far from the data the posterior mean can dip where f does not. So the answer is the best point
    that is well enough known, on the line from the feasible evaluation with the lowest upper
    confidence bound to the mean's minimum. With expensive constraints it is the `likely_feasible`
    point with the lowest such bound.
    """
    model, space, ordinary = surrogate.model, history.space, surrogate.ordinary
    if history.limits:
        X = likely_feasible(history, surrogate)
        X = X[_lowest_bound(model, in_cube(model, space, X)), None]
    else:
        starts = ordinary.U[ordinary.is_feasible]
        starts = starts if len(starts) else space.to_cube(history.best[0][None])
        start = (U := surrogate.cube.new_tensor(starts))[_lowest_bound(model, U)]
        end = in_cube(model, space, predicted_best(history, surrogate))
        fractions = torch.linspace(0, 1, _PATH_POINTS, dtype=U.dtype, device=U.device)
        path = start.lerp(end, fractions.unsqueeze(-1)).cpu().numpy()
        X = space.from_cube(path if space.region is None else space.region.nearest(path))
    mean, std, noise = moments_at(model, U := in_cube(model, space, X))
    # The lowest value is 0 on the model's scale. The median caps noise that outliers inflated.
    floor = -torch.minimum(_NOISE_STDS * noise, model._data.Y.median())
    is_trusted = (std <= _NOISE_STDS * noise) & (mean >= floor)
    if surrogate.region is not None:
        is_trusted &= surrogate.region.risk(U) <= MAX_FAILURE_RISK
    is_trusted[0] = True
    best = int(mean.where(is_trusted, torch.inf).argmin())
    estimate = mean[best].maximum(floor)
    error = std[best].maximum(_root_mean_square_error(model, U[best, None], estimate))
    # Known noise is added in the user's units, so on no scale does it raise an evaluation's mean.
    skewing = 0.0 if np.isfinite(ordinary.y_std).any() else float(noise)
    return X[best], *surrogate.scale.expected(float(estimate), float(error), skewing)


def _lowest_bound(model: DerivGP, U: Tensor) -> int:
    mean, std, _ = moments_at(model, U)
    return int((mean + BOUND_STDS * std).argmin())


def violation_at(history: History, x: Array) -> float:
    """That of a noisy run's answer: as evaluated, or else that of the known constraints."""
    table = history.table()
    seen = table.violations[(x == history.X).all(-1) & table.is_feasible]
    return (
        float(seen.min())
        if history.limits and len(seen)
        else history.space.violations(x[None]).item()
    )


def _root_mean_square_error(model: DerivGP, U: Tensor, estimate: Tensor) -> Tensor:
    """The posterior RMS error of an estimate of f, averaged over hyperparameters in a short run."""
    if not isinstance(model, Ensemble) and model._num_rows <= _SHORT_RUN:
        model = integrated(model, "quadrature", None)
    mean, std, _ = moments_at(model, U)
    return std.hypot(mean - estimate)[0]
