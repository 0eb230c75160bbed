"""The answer of a noisy run, whose best evaluation is mostly its luckiest."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.replicates import Lowest
from botorch_deriv.tuning.proposers.criteria.predicted_best import predicted_best
from botorch_deriv.tuning.run.descended_answer import Answer, is_surely_lower
from botorch_deriv.tuning.settings import SEARCH, SHARED
from botorch_deriv.tuning.surrogate.hyperparameters import integrated
from botorch_deriv.tuning.surrogate.margins import log_chance
from botorch_deriv.tuning.surrogate.predictions import moments_at
from botorch_deriv.tuning.surrogate.surrogate import Surrogate

_SHORT_RUN = 256  # Up to so many values and partials, an error allows for the hyperparameters'.


def noisy_answer(history: History, surrogate: Surrogate, local: Answer | None = None) -> Answer:
    """The global model's answer, unless a descent or replicates show a point that is surely lower.

    The global model gets no credit for being below every value seen.
    """
    answer, table = Answer(*_modelled_answer(history, surrogate)), history.table
    level = answer._replace(fun=max(answer.fun, table.y[table.ranking[0]])).bound
    u = history.space.to_cube(answer.x[None])[0]
    if local is not None and is_surely_lower(local, u, level):
        answer, level = local, local.bound
    replicated = Lowest.of(table, surrogate.is_surely_feasible(table), level)
    if replicated is not None and replicated.bound < level:
        # The spread of a few values may be far too small, which the bound allows for.
        error = (replicated.bound - replicated.mean) / SHARED.bound_stds
        return Answer(table.X[replicated.row], float(replicated.mean), float(error))
    return answer


@torch.no_grad()
def _modelled_answer(history: History, surrogate: Surrogate) -> tuple[Array, float, float]:
    """The best point that is known well enough, since the answer is never evaluated.

    Far from the data the posterior mean can dip where f does not. So the answer lies on the line
    from the safe point with the lowest upper confidence bound to the mean's minimum. With expensive
    constraints it is that safe point.
    """
    model, space, X = surrogate.model, history.space, _safe_points(history, surrogate)
    X = X[int(surrogate.upper_bounds(surrogate.tensor(space.to_cube(X))).argmin()), None]
    if not history.table.goal.limits:
        ends = space.to_cube(np.vstack([X, predicted_best(history, surrogate)]))
        ends = space.circles.unrolled(ends, ends[0])
        X = history.region.project(np.linspace(ends[0], ends[-1], SEARCH.line_points))
    mean, std, noise = moments_at(model, U := surrogate.tensor(space.to_cube(X)))
    # The lowest value is 0 on the model's scale. The median caps noise that outliers inflated.
    floor = -torch.minimum(SHARED.bound_stds * noise, model._data.Y.median())
    is_trusted = ((std <= SHARED.bound_stds * noise) & (mean >= floor)).cpu().numpy()
    trusted = np.append(0, np.flatnonzero(is_trusted & (surrogate.risk(U) <= SHARED.small_risk)))
    best = int(trusted[int(mean[trusted].argmin())])
    estimate = mean[best].maximum(floor)
    error = std[best].maximum(_root_mean_square_error(model, U[best, None], estimate))
    # Known noise is added in the user's units, so on no scale does it raise an evaluation's mean.
    skewing = 0.0 if np.isfinite(surrogate.ordinary.y_std).any() else float(noise)
    return X[best], *surrogate.scale.expected(float(estimate), float(error), skewing)


def _safe_points(history: History, surrogate: Surrogate) -> Array:
    """Points that are feasible, and unlikely to seem so only by luck.

    With noise in the margins a run crowds their boundary, where nothing is sure. So points on the
    way from there to safe evaluations count too.
    """
    space, margins = history.space, surrogate.margins
    table = surrogate.ordinary.only(surrogate.ordinary.is_feasible)
    least = math.log(SHARED.confidence)
    if not len(table):
        return history.table.X[history.table.ranking[:1]]
    if margins is None:
        return table.X
    chances = log_chance(table, margins)
    safe = table.only(chances >= min(least, chances.max()))
    if margins.is_exact.all() or margins.is_equality.any():
        return safe.X
    origins = surrogate.best_points(SEARCH.best_points)[:, None]
    shares = np.linspace(0, 1, SEARCH.line_points).reshape(-1, 1, 1, 1) ** 2
    between = origins + shares * space.circles.moves(safe.U[-SEARCH.line_points :], origins)
    U = surrogate.tensor(space.to_cube(X := space.from_cube(between.reshape(-1, space.num_axes))))
    is_safe = (surrogate.log_feasibility(U) >= least) & (surrogate.risk(U) <= SHARED.small_risk)
    return np.vstack([safe.X, X[is_safe & history.region.contains(X)]])


def _root_mean_square_error(model: DerivGP, U: Tensor, estimate: Tensor) -> Tensor:
    """The posterior RMS error of an estimate of f, averaged over hyperparameters in a short run."""
    if not isinstance(model, Ensemble) and model._num_rows <= _SHORT_RUN:
        model = integrated(model, "quadrature", None)
    mean, std, _ = moments_at(model, U)
    return std.hypot(mean - estimate)[0]
