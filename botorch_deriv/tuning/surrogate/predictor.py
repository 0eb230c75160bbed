"""Predictions of the merit in the user's units, at points of the unit cube."""

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import roots_hermitenorm

from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.numerics.chunks import map_slices
from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.surrogate.plain_fit import APART, plain_fit
from botorch_deriv.tuning.surrogate.predictions import moments_at

_NODES, _WEIGHTS = roots_hermitenorm(32)
_WEIGHTS /= _WEIGHTS.sum()
_FARTHEST = 1e6  # This many sides away a GP has long been its prior, and squares cannot overflow.
_LARGEST = 1e305  # A penalty may be as large as a float can be, and its multiples would overflow.
_MOST_SPANS = 1e3  # A logarithm is not believed for more than this many ranges of the values.


class Predictor:
    """A GP's posterior, mapped back from its scale, and made to pass through exact values.

    The GP takes any fine structure for noise, and leaves out penalties and the points that it has
    no room for. So without noise, what it misses at each evaluation is added back near that.

    Args:
        table: It must have no failures.
    """

    def __init__(self, table: Table, device: torch.device) -> None:
        self._fit, self._is_noisy = plain_fit(table, device), table.is_noisy
        # Known noise is added in the user's units, so on no scale does it raise the mean.
        is_skewed = table.is_noisy and np.isnan(table.y_std).all()
        self._skew = self._fit.noise**2 / 2 * is_skewed
        turns = np.isin(np.arange(table.U.shape[-1]), table.circles.axes)
        # The remainder of a tiny negative number is rounded to 1, so it is taken twice.
        U, first = np.unique(np.where(turns, table.U % 1 % 1, table.U), axis=0, return_index=True)
        self._tree, self._y = KDTree(U, boxsize=1.0 * turns), table.y[first]
        # No two of these boxes overlap, so that predictions are continuous.
        self._radii = np.minimum(self._tree.query(U, [2], p=np.inf)[0][:, 0] / 2, APART)

    def moments(self, U: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at `n x d` points."""
        mean, offsets = self.quantiles(U, _NODES)
        sizes = np.abs(offsets).max(-1, keepdims=True).clip(np.finfo(float).tiny)
        return mean, sizes[:, 0] * np.sqrt((offsets / sizes) ** 2 @ _WEIGHTS)

    def quantiles(self, U: Array, scores: Array) -> tuple[Array, Array]:
        """The n means, and how far above them the quantiles at k normal scores are, as `n x k`."""
        U = U.clip(-_FARTHEST, _FARTHEST)
        mean, offsets = self._of_gp(U, scores)
        if not self._is_noisy:
            distances, nearest = self._tree.query(U, p=np.inf)
            near = np.flatnonzero(distances < self._radii[nearest])
            if len(places := nearest[near]):
                misses = self._y[places] - self._of_gp(self._tree.data[places], scores)[0]
                shares = (1 - (distances[near] / self._radii[places]) ** 2) ** 2
                mean[near] += shares * misses
                offsets[near] *= np.sqrt(1 - shares**2)[:, None]
                doubts = np.sqrt(shares * (1 - shares)) * np.abs(misses).clip(max=_LARGEST)
                offsets[near] += np.outer(doubts, scores)
        return mean, offsets

    @torch.no_grad()
    def trend(self, U: Array) -> Array:
        """The GP's median, as a share of the values' range. It costs no variances, so is quick."""
        posterior = cached_posterior(model := self._fit.model)
        prior, weights = posterior.prior, posterior.mean_weights()
        points = posterior.units.inputs(model._data.X.new_tensor(U))

        def means(part: slice) -> torch.Tensor:
            values = Functionals.values(points[part])
            change = inner(covariance(prior.kernel, values, posterior.observed), weights)
            return prior.mean(values).unsqueeze(-1) + change

        parts = map_slices(means, len(U), posterior.point_cost(), points)
        return self._unwarped(on_host(posterior.units.user_values(torch.cat(parts)))[:, 0])

    @torch.no_grad()
    def _of_gp(self, U: Array, scores: Array) -> tuple[Array, Array]:
        """`quantiles` by the GP alone."""
        model, scale, noise, doubt = self._fit
        mean, std = map(on_host, moments_at(model, model._data.X.new_tensor(U))[:2])
        std = doubt * np.hypot(std, 0.0 if self._is_noisy else noise)
        middle = self._unwarped(mean)[:, None]
        Z = self._unwarped(mean[:, None] + np.outer(std, np.append(_NODES, scores)))
        if scale.knee is not None:
            # An exponential's far tail would swamp its mean, and no value supports it.
            Z = Z.clip(np.minimum(middle, 0) - 1, np.maximum(middle, 1) + 1)
        z = Z[:, : len(_NODES)] @ _WEIGHTS
        return scale.lowest + scale.span * z, scale.span * (Z[:, len(_NODES) :] - z[:, None])

    def _unwarped(self, modelled: Array) -> Array:
        """Values on the GP's scale, as shares of the way from the lowest value to the highest."""
        if (scale := self._fit.scale).knee is None:
            return modelled
        exponents = np.minimum(scale.warp * modelled + self._skew, np.log(_MOST_SPANS / scale.knee))
        return scale.warp.distance(scale.knee * np.expm1(exponents))
