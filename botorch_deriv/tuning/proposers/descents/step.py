"""A descent's next point: the minimum of its local model, within the trust region."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import fmin_l_bfgs_b

from botorch_deriv.tuning.arrays import Array, count_among
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.descents.lagrangian import Lagrangian
from botorch_deriv.tuning.proposers.descents.local_model import LocalModel
from botorch_deriv.tuning.proposers.descents.metric import Metric
from botorch_deriv.tuning.proposers.descents.points import Point, Step
from botorch_deriv.tuning.proposers.descents.subproblem import constrained_minimum
from botorch_deriv.tuning.proposers.descents.tracking import Descent
from botorch_deriv.tuning.settings import DESCENT


@dataclass
class NextStep(Proposer):
    """One descent's next point, unless that is taken or likely to fail."""

    descent: Descent

    @np.errstate(all="ignore")  # Values may be as large as a float can be.
    def propose(self, turn: Turn, n: int) -> Array:
        history, descent = turn.history, self.descent
        region = TrustRegion(history.region, descent.centre.u, descent.radius, descent.axes)
        if not np.isfinite(U := next_point(descent, history.table, region)[None]).all():
            return history.pending[:0]
        # The global model is better at following the edge of where evaluations fail.
        is_risky = turn.failures is not None and turn.failures.is_risky(torch.from_numpy(U))
        X = region.project(U)
        return X[:0] if is_risky or count_among(X[0], history.taken) else X


def next_point(descent: Descent, table: Table, region: TrustRegion) -> Array:
    """The local model's minimum in the trust region, as a point of the unit cube.

    With constraints, the metric and the model are those of the Lagrangian, as in SQP.
    """
    centre, axes, radius, known = descent.centre, descent.axes, descent.radius, region.constraints
    point, u = centre.u.copy(), centre.u[axes]
    box = region.bounds[:, axes] - u
    steps = [step for step in _borrowed(descent, table, known) + descent.steps if step.is_usable]
    steps = steps[-DESCENT.memory :]
    lagrangian = Lagrangian(descent, table.margins.shape[-1])
    changes = np.array([lagrangian.gradient(s.end) - lagrangian.gradient(s.start) for s in steps])
    if steps and not np.abs(changes).max() < 1e100:
        steps = []
    if steps and np.abs(changes[-1]).max() > 1e-12:
        metric = Metric.of(np.array([(s.end.u - s.start.u)[axes] for s in steps]), changes)
    else:  # No curvature is known, so the gradient leads to the trust region's edge.
        metric = Metric(np.empty((len(u), 0)), np.empty(0), 1 / radius)
    model = _model(descent, steps, metric, lagrangian)
    if len(centre.margins):
        point[axes] += constrained_minimum(lagrangian, model, metric, box, known)
        return point
    start = metric.solve(descent.downhill()[axes] / lagrangian.unit).clip(*box)
    point[axes] += _minimum(model, metric, start, box)
    return point


def _borrowed(descent: Descent, table: Table, known: KnownConstraints) -> list[Step]:
    """Steps from its first point to the nearest evaluations outside it, where f is like a bowl."""
    first, axes, own = descent.first, descent.axes, [step.end.number for step in descent.steps]
    distances = np.linalg.norm(table.U - first.u, axis=-1)
    distances[own] = distances[(first.u != table.U)[:, ~axes].any(-1) | ~table.is_allowed] = 0
    nearest = [i for i in distances.argsort().tolist() if distances[i] > 0][: DESCENT.points - 1]
    points = (Point.of(table, i, known) for i in reversed(nearest))
    steps = (Step.between(first, point, axes) for point in points)
    return [s for s in steps if s.surprise < DESCENT.nearly_quadratic and s.slopes[0] < s.slopes[1]]


def _model(
    descent: Descent, steps: list[Step], metric: Metric, lagrangian: Lagrangian
) -> LocalModel:
    """The GP of the centre, the last step's end, and the points that are nearest in the metric."""
    centre, axes = descent.centre, descent.axes
    ends = {p.number: p for step in steps for p in (step.start, step.end) if p is not centre}
    points = [centre, *ends.values()]
    Z = metric.whitened(np.array([(p.u - centre.u)[axes] for p in points]))
    distances = np.linalg.norm(Z, axis=-1) * [not steps or p is not steps[-1].end for p in points]
    nearest = distances.argsort(kind="stable")[: DESCENT.points]
    rows = zip(*(lagrangian.with_margins(points[i]) for i in nearest), strict=True)
    values, gradients = (np.stack(each, 1) for each in rows)
    return LocalModel(Z[nearest], values - values[:, :1], metric.whitened_slopes(gradients))


def _minimum(model: LocalModel, metric: Metric, start: Array, box: Array) -> Array:
    """The move within the `2 x d` box that the model likes best, searched from `start`."""
    level = model(0 * start)[0][0]
    length, gain = 0.3 * np.linalg.norm(start), abs(model.slopes[0] @ metric.whitened(start))
    if not (length > 0 and gain > 0):
        return start

    def scaled(v: Array) -> tuple[float, Array]:
        (value,), (gradient,) = model(metric.whitened(length * v))
        return (value - level) / gain, metric.plain_slopes(gradient) * (length / gain)

    trials = (share * start / length for share in (1, 0.3, 0.1, 0.01))
    first = next((v for v in trials if scaled(v)[0] < 0), 0 * start)
    settings = {"m": 20, "maxiter": DESCENT.iterations, "factr": 1e9, "pgtol": 0}
    found = fmin_l_bfgs_b(scaled, first, bounds=box.T / length, **settings)[0]
    # Scaling must not take a point off a face.
    on_faces = [found <= box[0] / length, found >= box[1] / length]
    return np.select(on_faces, list(box), length * found) if found.any() else start
