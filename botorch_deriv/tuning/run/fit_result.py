"""A fit's result: its residuals, their Jacobian, and the covariance of the parameters."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import OptimizeResult

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.squares import SumOfSquares
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.run.optimality import binding_normals, named
from botorch_deriv.tuning.surrogate.local.squares import SquaresGP

# A smaller share of the largest singular value is lost in a Jacobian's errors.
_GIVEN_PRECISION, _ROUGH_PRECISION = 1e-10, 1e-6
_INVOLVED = 1e-3  # A parameter with this share in a direction that is lost cannot be identified.
_HUGE = 1e3  # Nor can one whose standard error is this many times its size and its range.
_NONE = " There are no standard errors, as"


class _Plane(NamedTuple):
    """Residuals and their Jacobian in the user's units, with NaN for the unknown."""

    values: Array
    jacobian: Array
    precision: float = _ROUGH_PRECISION


@dataclass(frozen=True)
class Fit:
    """The answer of a run of residuals.

    Attributes:
        descent: The one whose model can give what was not evaluated at x, if any.
    """

    x: Array
    descent: Descent | None
    history: History

    @np.errstate(all="ignore")
    def add_to(self, result: OptimizeResult) -> None:
        """Give the fields of `least_squares` to a result whose `fun` is the cost at x."""
        space, plane = self.history.space, self._completed(self._evaluated())
        result.update(cost=result.fun, cost_std=result.pop("fun_std"))
        result.update(fun=plane.values, jac=plane.jacobian)
        result.grad = self._goal.merit_gradient(plane.values) @ plane.jacobian
        result.minima = [OptimizeResult(x=each.x, cost=each.fun) for each in result.minima]
        is_free = ~space.is_whole & (space.low < space.high) & (result.active_mask == 0)
        is_free &= space.conditions.active(self.x)
        result.cov = np.full((len(self.x), len(self.x)), np.nan)
        if result.active_mask.any():
            result.message += " Those have no standard error, and the others' take them as fixed."
        if is_free.any() and np.isfinite(self.x).all():
            result.cov[np.ix_(is_free, is_free)], words = self._covariance(plane, is_free)
            result.message += words
        stds = np.sqrt(result.cov.diagonal())
        result.x_std = space.by_name(stds.tolist(), self.x) if space.names else stds

    @property
    def _goal(self) -> SumOfSquares:
        return cast(SumOfSquares, self.history.table.goal)

    def _evaluated(self) -> _Plane:
        table = self.history.everything
        for row in np.flatnonzero((self.x == table.X).all(-1) & np.isfinite(table.y))[:1]:
            values, jacobian, *_ = table.residuals[row].given
            precision = _GIVEN_PRECISION if jacobian.dtype == float else _ROUGH_PRECISION
            return _Plane(values.copy(), jacobian.astype(float), precision)
        size = self._goal.counts[0]
        return _Plane(np.full(size, np.nan), np.full((size, len(self.x)), np.nan))

    def _completed(self, plane: _Plane) -> _Plane:
        """With the local model's means for what is unknown or noisy, if it has enough points."""
        descent, space, is_noisy = self.descent, self.history.space, self.history.is_noisy
        is_lacking = np.isnan(
            plane.jacobian[:, ~space.is_whole & space.conditions.active(self.x)]
        ).any()
        if not (descent and descent.steps and (is_lacking or is_noisy)):
            return plane
        model, axes = descent.outlook.model, descent.terrain.axes
        if len(model.rows) <= descent.terrain.unseen(descent.centre).sum():
            return plane
        move = space.circles.moves(space.to_cube(self.x[None])[0], model.centre.u)[axes]
        means, slopes = cast(SquaresGP, model.lagrangian).residuals(move)
        guess, sides = np.full_like(plane.jacobian, np.nan), space.sides(self.x)[axes]
        guess[:, space.owners[axes]] = self._goal.unweighted(slopes.T).T / sides
        if is_noisy:
            return _Plane(self._goal.unweighted(means), guess)
        return _Plane(plane.values, np.where(np.isnan(plane.jacobian), guess, plane.jacobian))

    def _covariance(self, plane: _Plane, is_free: Mask) -> tuple[Array | float, str]:
        """That of the free parameters, as `curve_fit` gives it, and words on what it lacks."""
        goal, space = self._goal, self.history.space
        weighted, sizes = goal.weighted(plane.values), np.abs(self.x)
        root = goal.weighted(plane.jacobian[:, is_free].T) * np.sqrt(goal.curvatures(weighted))
        if not np.isfinite(root).all():
            return np.nan, f"{_NONE} the Jacobian at x is not yet known."
        sizes[space.owners] = np.maximum(sizes[space.owners], space.sides(self.x))
        reach, squares = _HUGE * sizes[is_free], 2 * goal.costs(weighted).sum()
        noise = 1.0 if goal.is_absolute else np.sqrt(squares / len(weighted))
        # An idle parameter's slopes are rounding errors, which once scaled can mimic another's.
        root[np.linalg.norm(root, axis=-1) * reach < noise] = 0
        normals = binding_normals(self.descent, self.history)[:, is_free]
        cov, is_lost, rank = _inverse(root.T, normals, plane.precision)
        if not goal.is_absolute:
            if len(weighted) <= rank:
                return np.nan, f"{_NONE} no residual is left to show the noise."
            cov *= squares / (len(weighted) - rank)
        is_lost |= np.sqrt(cov.diagonal()) > reach
        names = named(np.flatnonzero(is_free)[is_lost], space)
        words = f" The residuals do not identify {names}. Fix some of them, or add data."
        return np.where(is_lost | is_lost[:, None], np.nan, cov), words if names else ""


def _inverse(root: Array, normals: Array, precision: float) -> tuple[Array, Mask, int]:
    """The pseudo-inverse of `rootᵀ root` across some normals, what it leaves open, and its rank."""
    lengths = np.linalg.norm(root, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    normals = normals / lengths
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
    moves = null_space(normals) if len(normals) else np.eye(len(lengths))
    _, sizes, axes = np.linalg.svd(np.linalg.qr(root / lengths @ moves, "r"))
    rank, axes = int((sizes > precision * sizes.max(initial=0)).sum()), axes @ moves.T
    spreads = axes[:rank] / sizes[:rank, None] / lengths
    return spreads.T @ spreads, np.linalg.norm(axes[rank:], axis=0) > _INVOLVED, rank
