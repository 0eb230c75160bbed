"""A GP of outputs near a centre, for values, partials and noise alike.

Its coordinates are whitened by a metric and divided by the points' typical distance. So it always
sees a round problem of unit size, however deep a descent goes. Its prior mean is a plane through
the centre plus the metric's quadratic, which is how curvature outlives the points that showed it.
It is not built on `DerivGP`'s core, whose noise cannot be even in the inputs yet skewed in these
coordinates.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from botorch_deriv.tuning.arrays import Array, Indices, Mask
from botorch_deriv.tuning.settings import LOCAL, SHARED
from botorch_deriv.tuning.surrogate.local.kernel import TERMS
from botorch_deriv.tuning.surrogate.local.layout import RANK, Layout
from botorch_deriv.tuning.surrogate.local.metric import Metric
from botorch_deriv.tuning.surrogate.local.posterior import Posterior
from botorch_deriv.tuning.surrogate.local.roughness import unexplained
from botorch_deriv.tuning.surrogate.local.sizes import fitted

MOST_ROWS = 256  # A local model holds about this many values and slopes, which bounds a step.
_NOISES = 4  # Constant and relative noise in the values, and then in the partials.


class Nearby(NamedTuple):
    """k outputs at n points, of which the first is the centre.

    Attributes:
        moves: `n x d`, from the centre.
        values: `k x n`.
        gradients: `k x g x d`, at the first g points. The same axes of each are NaN.
        stds: `2 x n`, the known noise of each value and of each point's partials, or NaN.
    """

    moves: Array
    values: Array
    gradients: Array
    stds: Array


class LocalGP:
    """k outputs that share one covariance, up to a scale for each.

    Args:
        curvature: The prior mean's multiple of the metric.
        logs: The log sizes of an earlier fit, from which this one starts.
        has_one_unit: Whether the outputs are comparable, so that the largest should set the sizes.

    Attributes:
        reach: The points' median distance, in the metric.
        scale: What turns a standard deviation into each output's units.
        noise: The standard deviation of each output's noise at the centre.
    """

    def __init__(
        self,
        data: Nearby,
        metric: Metric,
        curvature: float,
        is_noisy: bool,
        logs: Array | None,
        has_one_unit: bool = False,
    ) -> None:
        Z, count = metric.whitened(data.moves), data.gradients.shape[1]
        self.reach = _typical(np.linalg.norm(Z, axis=-1))
        is_seen = np.isfinite(data.gradients[0]).any(0)
        self.layout = layout = Layout(Z / self.reach, count, is_seen, metric)
        self._curvature = curvature * self.reach**2
        errors, slope_errors = self._detrend(data)
        sizes = np.abs(np.hstack([errors, slope_errors.reshape(len(errors), -1)])).max(-1)
        if len(Z) <= 1 + (~is_seen).sum():  # The plane meets every point, and sets the scale.
            sizes = np.linalg.norm(self._slope, axis=-1) / 4
        sizes = np.full_like(sizes, sizes.max()) if has_one_unit else sizes
        unit = np.where(sizes > 0, sizes, 1.0)[:, None]
        self._shapes = layout.slope_noise(slope_errors / unit[..., None])
        self._noises, most = self._noise_terms(data, unit)
        blocks = layout.blocks(
            errors / unit, slope_errors / unit[..., None], self._noises, self._shapes
        )
        prior = np.append(np.zeros(TERMS - 1), np.tile(LOCAL.noise[is_noisy], 2))
        # The metric was learned from these very points, so their small errors overrate it.
        least = (LOCAL.doubt * self._curvature / unit[0, 0]) ** 2 / len(is_seen)
        self.fit = fitted(blocks, prior, prior if logs is None else logs, least, most, has_one_unit)
        self.scale = sizes * self.fit.scales**0.5
        self.noise = self.scale * (self.fit.all[TERMS:] @ self._noises[:, 0, 0]) ** 0.5
        self.posterior = Posterior(layout, blocks, self.fit.all)
        self._weights = self.posterior.weights(errors, slope_errors)

    @property
    def noise_count(self) -> float:
        """How many of the observations it puts down to constant noise in the values."""
        return float(self.fit.counts[-_NOISES])

    @property
    def level_stds(self) -> Array:
        """The standard deviation of each output's value at the centre."""
        return self.scale * self.posterior.level_std

    def at(self, z: Array, has_std: bool = False) -> tuple[Array, Array]:
        """The k means less the centre's values, and their gradients, at whitened moves.

        Args:
            has_std: Whether to append the standard deviation of the change from the centre, in
                `scale`. It takes one move.
        """
        z, k, posterior = z / self.reach, len(self._slope), self.posterior
        predict = posterior.means_and_std if has_std else posterior.means
        values, gradients = predict(z, self._weights)
        values[..., :k] += z @ self._slope.T + self._curvature / 2 * (z * z).sum(-1, keepdims=True)
        gradients[..., :k, :] += self._slope + self._curvature * z[..., None, :]
        return values, gradients / self.reach

    def expecting(self, moves: Array) -> Self:
        """The same mean, with the variance that is left once these moves have been evaluated."""
        other, old, added = copy(self), self.layout, len(moves)
        Z = np.vstack([old.metric.whitened(moves) / self.reach, old.Z])
        layout = Layout(Z, old.count and old.count + added, old.is_seen, old.metric)
        weights = np.pad(self._weights[0], ((0, 0), (added, 0)))
        dipoles = np.pad(self._weights[1], ((0, 0), (layout.count - old.count, 0), (0, 0)))
        noises = np.pad(self._noises, ((0, 0), (0, 0), (added, 0)), "edge")
        shapes = layout.slope_noise(dipoles)[0], self._shapes[1]
        other.posterior = Posterior(
            layout, layout.blocks(weights, dipoles, noises, shapes), self.fit.all
        )
        other._weights = weights, dipoles
        return other

    def _detrend(self, data: Nearby) -> tuple[Array, Array]:
        """Set the prior mean's slope, and return its errors in the values and in the slopes.

        It is the centre's where that is observed, and else a fit to the values.
        """
        layout, Z, squares = self.layout, self.layout.Z, (self.layout.Z**2).sum(-1)
        slopes = layout.metric.whitened_slopes(np.nan_to_num(data.gradients)) * self.reach
        self._slope = layout.seen(slopes[:, :1].sum(1))
        errors = data.values - data.values[:, :1] - self._slope @ Z.T
        errors -= self._curvature / 2 * squares
        if not layout.is_seen.all() and np.isfinite(errors).all():
            weights = 1 / np.maximum(1, squares)[:, None]
            unseen = (Z - layout.seen(Z)) * weights
            more = np.linalg.lstsq(unseen, errors.T * weights, RANK)[0].T
            self._slope, errors = self._slope + more, errors - more @ Z.T
        trend = self._slope[:, None] + self._curvature * Z[: layout.count]
        return errors, layout.seen(slopes - trend)

    def _noise_terms(self, data: Nearby, unit: Array) -> tuple[Array, Array]:
        """The fitted noises and then the known one, for `Layout.blocks`, and a cap on every size.

        Relative noise is in proportion to a value's height above the lowest, so that no offset
        matters, and to a gradient's length. Only the caps keep a steep rise from passing for noise.
        """
        count, is_seen, (shape, across) = self.layout.count, self.layout.is_seen, self._shapes
        base = data.values.min() if len(unit) == 1 else data.values[:, :1]
        heights = (((data.values - base) / unit) ** 2).mean(0)
        steepness = (np.nan_to_num(data.gradients / unit[..., None]) ** 2).sum((0, 2))
        gain = (np.trace(shape) + across) / (len(shape) + 1) or 1.0
        noises = np.zeros((_NOISES + 1, 2, len(heights)))
        noises[0, 0], noises[1, 0] = np.isnan(data.stds[0]), heights / _typical(heights)
        noises[2, 1] = np.isnan(data.stds[1]) / gain
        noises[3, 1, :count] = steepness / _typical(steepness) / gain
        noises[[1, 3], [0, 1]] *= np.isnan(data.stds)
        noises[4] = (np.nan_to_num(data.stds) / unit[0] * [[1], [self.reach]]) ** 2
        most, per_partial = np.full(TERMS - 1 + _NOISES, np.inf), gain / max(1, is_seen.sum())
        errors = unexplained(self.layout.Z, *data[:3])[0] / unit
        most[-4] = (
            (SHARED.surprising_stds * np.median(errors, -1).max()) ** 2
            if len(heights) > 1
            else np.inf
        )
        most[-3] = LOCAL.largest_noise[0] ** 2 * _typical(heights)
        most[-1] = (LOCAL.largest_noise[1] * self.reach) ** 2 * _typical(steepness) * per_partial
        return noises, most


def slopes_first(is_given: Mask) -> tuple[Indices, int]:
    """An order for n points with these `k x n x e` partials, and how many lead it with slopes.

    They are the nearest that have all e, as far as a model can afford them.
    """
    _, n, e = is_given.shape
    has_slopes = is_given.all((0, 2)) & (e > 0)
    has_slopes &= has_slopes.cumsum() * (1 + min(e, n - 1)) <= max(MOST_ROWS, 2 * n)
    return np.argsort(~has_slopes, kind="stable"), int(has_slopes.sum())


def _typical(sizes: Array) -> float:
    """The median of those above 0, or else 1."""
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
