"""A descent's step under constraints: SLSQP on the local models, and on the known constraints."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds

from botorch_deriv.numerics.optimizers.slsqp import slsqp
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.proposers.descents.lagrangian import Lagrangian
from botorch_deriv.tuning.proposers.descents.local_model import LocalModel
from botorch_deriv.tuning.proposers.descents.metric import Metric
from botorch_deriv.tuning.settings import DESCENT

_PRECISION = 1e-12  # SLSQP ends this near to a face that it means to be on.
_HELD = 1e-6  # A shortfall of this share of the step's expected length counts as none.
_FLATTEST = 1e-4  # The objective's scale is at least this share of its change over that length.

Functions = Callable[[Array], tuple[Array, Array]]  # From a point to k values and their gradients.


def constrained_minimum(
    lagrangian: Lagrangian,
    model: LocalModel,
    metric: Metric,
    box: Array,
    known: KnownConstraints,
) -> Array:
    """The move within the `2 x d` box that minimises the model of f under those of the margins.

    If they cannot all hold there, it first comes as near to that as it can.
    """
    length, is_equality = lagrangian.descent.reach, lagrangian.descent.centre.is_equality
    predicted, bounds = _scaled_models(lagrangian, model, metric, known), box / length
    is_known = np.arange(len(is_equality)) >= lagrangian.modelled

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
    if (size := float(np.linalg.norm(shortfalls(start)))) > 1:
        start = _slsqp(infeasibility, start, bounds, is_equality[is_known])
    allowed = np.where(is_known | (size <= 1), 0, shortfalls(start))
    found = _slsqp(relaxed, start, bounds, is_equality)
    if not (np.abs(shortfalls(found)) <= np.abs(allowed) + _HELD).all():
        size = max(size, _HELD)
        found = _slsqp(infeasibility, found, bounds, is_equality[is_known])
    # Scaling and rounding must not take a point off a face.
    on_faces = [found <= bounds[0] + _PRECISION, found >= bounds[1] - _PRECISION]
    return np.select(on_faces, list(box), length * found)


def _scaled_models(
    lagrangian: Lagrangian, model: LocalModel, metric: Metric, known: KnownConstraints
) -> Functions:
    """f and all the margins, for moves in units of the expected length, each of about size 1."""
    descent, multipliers, modelled = lagrangian.descent, lagrangian.multipliers, lagrangian.modelled
    centre, axes, length = descent.centre, descent.axes, descent.reach
    gradients = lagrangian.gradient(centre), _FLATTEST * centre.gradient[axes] / lagrangian.unit
    slope = max(*np.linalg.norm(gradients, axis=-1), metric.rest * length)
    slopes = np.append(slope, centre.steepness)
    caution = np.where(centre.is_equality[:modelled], 0, DESCENT.caution * model.bending[1:])

    @lru_cache(maxsize=1)  # SLSQP asks for each part in turn.
    def at(move: bytes) -> tuple[Array, Array]:
        values, gradients = model(z := metric.whitened(np.frombuffer(move)))
        values[1:] += centre.margins[:modelled]
        gradients = metric.plain_slopes(gradients)
        if known.forms:
            U = centre.u[None].copy()
            U[0, axes] += np.frombuffer(move)
            values = np.append(values, known.margins(U))
            gradients = np.vstack([gradients, known.jacobian(U)[0][:, axes]])
        # f is the Lagrangian plus the margins at their prices, so the models cannot disagree.
        values[0] += multipliers @ (values[1:] - centre.margins)
        gradients[0] += multipliers @ gradients[1:]
        values[1 : 1 + modelled] -= caution * (z @ z)
        gradients[1 : 1 + modelled] -= np.outer(2 * caution, metric.plain_slopes(z))
        return values / (length * slopes), gradients / slopes[:, None]

    return lambda v: at((length * v).tobytes())


def _slsqp(functions: Functions, start: Array, bounds: Array, is_equality: Mask) -> Array:
    """Minimise the first function, with the others as margins."""

    def loss(v: Array) -> tuple[Array, Array]:
        values, gradients = functions(v)
        return values[0], gradients[0].copy()

    return slsqp(
        loss, lambda v: np.column_stack(functions(v))[1:], is_equality, start, Bounds(*bounds)
    )
