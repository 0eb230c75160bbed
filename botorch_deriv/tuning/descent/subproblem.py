"""A descent's step under constraints: SLSQP on the local models, and on the known constraints."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.region import KnownRegion
from botorch_deriv.tuning.descent.local_model import LocalModel
from botorch_deriv.tuning.descent.metric import Metric
from botorch_deriv.tuning.descent.points import Point, Step, multipliers
from botorch_deriv.tuning.descent.tracking import Descent

# A step keeps inside each modelled inequality by this share of the bending that it has shown.
_CAUTION = 0.1
_ITERATIONS, _PRECISION = 100, 1e-12
_HELD = 1e-6  # A shortfall that counts as none, as a share of the step's expected length.
_FLATTEST = 1e-4  # The least scale of the objective, as a share of its change over that length.

Functions = Callable[[Array], tuple[Array, Array]]  # From a point to k values and their gradients.


class Lagrangian:
    """`f − multipliers · margins` along a descent's axes, for the multipliers at its centre.

    Attributes:
        unit: The slope by which it is divided, so that nothing overflows.
        multipliers: Those of the expensive constraints, and then of the known ones.
    """

    def __init__(self, descent: Descent, region: KnownRegion | None, steps: list[Step]) -> None:
        self.descent, self._region = descent, region
        centre, axes = descent.centre, descent.axes
        points = {centre, *(p for step in steps for p in (step.start, step.end))}
        self._known = {point: self.known(point.u) for point in points}
        is_known_equality = np.zeros(0, bool) if region is None else region.is_equality
        self.is_equality = np.append(centre.is_equality, is_known_equality)
        gradient = centre.gradient[axes]
        self.unit = np.abs(descent.downhill()).max() or np.abs(gradient).max() or 1.0
        self.multipliers = multipliers(
            gradient / self.unit,
            *self.margins(centre),
            self.is_equality,
            centre.u[axes],
            descent.reach,
        )

    def known(self, u: Array) -> tuple[Array, Array]:
        """The known constraints' margins and Jacobian, anywhere."""
        axes, region = self.descent.axes, self._region
        if region is None:
            return np.empty(0), np.empty((0, axes.sum()))
        return region.margins(u[None])[0], region.jacobian(u[None])[0][:, axes]

    def margins(self, point: Point) -> tuple[Array, Array]:
        """Those of both kinds, and their Jacobian."""
        (margins, jacobian), axes = self._known[point], self.descent.axes
        return np.append(point.margins, margins), np.vstack([point.jacobian[:, axes], jacobian])

    def at(self, point: Point) -> tuple[float, Array]:
        """Its value, less f at the centre, and its gradient."""
        (margins, jacobian), descent = self.margins(point), self.descent
        value = (point.value - descent.centre.value) / self.unit - self.multipliers @ margins
        return value, point.gradient[descent.axes] / self.unit - self.multipliers @ jacobian

    def with_margins(self, point: Point) -> tuple[Array, Array]:
        """The values and gradients of what must be modelled: itself, and the expensive margins."""
        (value, gradient), jacobian = self.at(point), point.jacobian[:, self.descent.axes]
        return np.append(value, point.margins), np.vstack([gradient, jacobian])


def constrained_minimum(
    lagrangian: Lagrangian, model: LocalModel, metric: Metric, box: Array
) -> Array:
    """The move within the `2 x d` box that minimises the model of f under those of the margins.

    If they cannot all hold there, it first comes as near to that as it can.
    """
    length, is_equality = lagrangian.descent.reach, lagrangian.is_equality
    predicted, bounds = _scaled_models(lagrangian, model, metric), box / length
    is_known = np.arange(len(is_equality)) >= len(lagrangian.descent.centre.margins)

    def shortfalls(v: Array) -> Array:
        margins = predicted(v)[0][1:]
        return np.where(is_equality, margins, np.minimum(margins, 0))

    def infeasibility(v: Array) -> tuple[Array, Array]:
        (values, gradients), misses = predicted(v), np.where(is_known, 0, shortfalls(v)) / size
        value, gradient = misses @ misses / 2, misses @ gradients[1:] / size
        rows = 1 + np.flatnonzero(is_known)
        return np.append(value, values[rows]), np.vstack([gradient, gradients[rows]])

    def relaxed(v: Array) -> tuple[Array, Array]:
        values, gradients = predicted(v)
        return values - np.append(0, allowed), gradients

    start = np.zeros(box.shape[-1])
    if (size := np.linalg.norm(shortfalls(start))) > 1:
        start = _slsqp(infeasibility, start, bounds, is_equality[is_known])
    allowed = np.where(is_known | (size <= 1), 0, shortfalls(start))
    found = _slsqp(relaxed, start, bounds, is_equality)
    if not (np.abs(shortfalls(found)) <= np.abs(allowed) + _HELD).all():
        size = max(size, _HELD)
        found = _slsqp(infeasibility, found, bounds, is_equality[is_known])
    # Scaling and rounding must not take a point off a face.
    on_faces = [found <= bounds[0] + _PRECISION, found >= bounds[1] - _PRECISION]
    return np.select(on_faces, list(box), length * found)


def _scaled_models(lagrangian: Lagrangian, model: LocalModel, metric: Metric) -> Functions:
    """f and all the margins, for moves in units of the expected length, each of about size 1."""
    descent, prices = lagrangian.descent, lagrangian.multipliers
    centre, axes, length = descent.centre, descent.axes, descent.reach
    first, jacobian = lagrangian.margins(centre)
    slope = max(
        np.linalg.norm(lagrangian.at(centre)[1]),
        _FLATTEST * np.linalg.norm(centre.gradient[axes] / lagrangian.unit),
        metric.rest * length,
    )
    slopes = np.append(slope, np.linalg.norm(jacobian, axis=-1))
    slopes[slopes == 0] = 1.0
    caution = np.where(centre.is_equality, 0, _CAUTION * model.bending[1:])

    @lru_cache(maxsize=1)  # SLSQP asks for each part in turn.
    def at(move: bytes) -> tuple[Array, Array]:
        u, z = centre.u.copy(), metric.times(np.frombuffer(move), 0.5)
        u[axes] += np.frombuffer(move)
        (values, gradients), (known, known_jacobian) = model(z), lagrangian.known(u)
        margins = np.append(centre.margins + values[1:], known)
        # f is the Lagrangian plus the margins at their prices, so the models cannot disagree.
        value = values[0] + prices @ (margins - first)
        gradient = metric.times(gradients[0] + prices[: len(caution)] @ gradients[1:], 0.5)
        gradient += prices[len(caution) :] @ known_jacobian
        margins[: len(caution)] -= caution * (z @ z)
        modelled = metric.times(gradients[1:] - 2 * np.outer(caution, z), 0.5)
        gradients = np.vstack([gradient, modelled, known_jacobian])
        return np.append(value, margins) / (length * slopes), gradients / slopes[:, None]

    return lambda v: at((length * v).tobytes())


def _slsqp(functions: Functions, start: Array, bounds: Array, is_equality: Mask) -> Array:
    """Minimise the first function, with the others as margins. A failure gives the start."""

    def part(rows: Array | int, which: int) -> Callable[[Array], Array]:
        return lambda v: functions(v)[which][rows].copy()

    kinds = {"eq": 1 + np.flatnonzero(is_equality), "ineq": 1 + np.flatnonzero(~is_equality)}
    constraints = [
        {"type": kind, "fun": part(rows, 0), "jac": part(rows, 1)}
        for kind, rows in kinds.items()
        if len(rows)
    ]
    settings = {"bounds": bounds.T, "options": {"maxiter": _ITERATIONS, "ftol": _PRECISION}}
    found = minimize(
        part(0, 0), start, jac=part(0, 1), method="SLSQP", constraints=constraints, **settings
    ).x
    return found.clip(*bounds) if np.isfinite(found).all() else start
