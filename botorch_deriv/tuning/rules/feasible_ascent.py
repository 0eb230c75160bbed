"""Climbing a log criterion plus the log probability of feasibility, by SLSQP.

Where a margin is well known, `log Φ(μ / σ)` is a cliff, along which a quasi-Newton method crawls.
So each score is a variable z of its own, and the same maximum is that of a smooth problem:

    maximise  criterion(u) + Σ log Φ(z)  subject to  μ(u) − z σ(u) ≥ 0  and the known constraints.

The edge of a region where evaluations fail is a cliff too, and becomes one more constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import Bounds
from scipy.special import log_ndtr
from torch import Tensor

from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.mvn.univariate import DENSITY_AT_ZERO
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.constraints.slsqp import slsqp
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.surrogate.failure_region import FailureRegion
from botorch_deriv.tuning.surrogate.margins import MarginModel

_EVALUATIONS, _TOLERANCE = 25, 1e-2
_FIRST_STEP = 0.2  # In the criterion's lengths.
_SURE = 4.0  # The highest score, at which a margin may as well be certain.
_MOST_SCORES = 48  # SLSQP's cost grows as the cube of their number, so it takes the lowest.
_UNDEFINED = 1e6  # The shortfall of a known margin that is NaN, in its scale.


@dataclass(frozen=True)
class Ascent:
    """A local search in the real axes of the cube.

    Attributes:
        criterion: Maps `1 x d` points to a log value, differentiably.
        lengths: The distance over which it varies, in each input.
    """

    criterion: Callable[[Tensor], Tensor]
    margins: MarginModel | None
    space: Space
    lengths: Tensor
    failures: FailureRegion | None

    def end(self, start: Array) -> Array:
        """Where the search from this point ends. It may be lower, or break a known constraint."""
        first = self._with_gradient(self.criterion, start), self._moments(start)
        is_real, (mean, std) = ~self.space.integer_axes, first[1]
        reals, lengths = int(is_real.sum()), on_host(self.lengths)[is_real]
        is_two_sided = np.zeros(0, bool) if self.margins is None else self._is_equality
        scores = mean[:, 0] / std[:, 0]
        rows = np.argsort(np.where(is_two_sided, -np.inf, scores))[:_MOST_SCORES]
        is_two_sided, sizes = is_two_sided[rows], std[rows, :1]
        # SLSQP's first step is the gradient itself, so the units decide how long that is.
        steepness = float(np.linalg.norm(first[0][1:][is_real] * lengths))
        units = lengths * min(_FIRST_STEP, (_FIRST_STEP / max(steepness, 1e-300)) ** 0.5)
        tried: list[Array] = []

        def point(v: Array) -> Array:
            u = start.copy()
            u[is_real] += units * np.where(np.isnan(v), 0, v)[:reals]
            return u.clip(0, 1)

        def in_variables(parts: Array, by_score: Array) -> Array:
            """Rows of a value and its gradient in u, with that gradient in v instead."""
            return np.concatenate([parts[:, :1], parts[:, 1:][:, is_real] * units, by_score], 1)

        def loss(v: Array) -> tuple[float, Array]:
            tried.append(v)
            value, slopes = _log_probability(v[reals:], is_two_sided)
            criterion = (
                self._with_gradient(self.criterion, point(v)) if v[:reals].any() else first[0]
            )
            both = in_variables(criterion[None], slopes[None])[0]
            return -both[0] - value, -both[1:]

        @lru_cache(maxsize=1)
        def limits(key: bytes) -> Array:
            u, z = point(v := np.frombuffer(key)), v[reals:, None]
            mean, std = (each[rows] for each in (self._moments(u) if v[:reals].any() else first[1]))
            modelled = in_variables((mean - z * std) / sizes, -np.diagflat(std[:, :1] / sizes))
            others = np.vstack([self._known(u), self._edge(u)])
            return np.vstack([modelled, in_variables(others, np.zeros((len(others), len(rows))))])

        region = self.space.region
        is_known_equality = np.empty(0, bool) if region is None else region.is_equality
        is_edge_equality = np.zeros(int(self.failures is not None), bool)
        is_equality = np.concatenate([is_two_sided, is_known_equality, is_edge_equality])
        lower = np.append(-start[is_real] / units, np.full(len(rows), -np.inf))
        upper = np.append((1 - start[is_real]) / units, np.where(is_two_sided, np.inf, _SURE))
        found = slsqp(
            loss,
            lambda v: limits(v.tobytes())[:, 0],
            lambda v: limits(v.tobytes())[:, 1:],
            is_equality,
            np.append(np.zeros(reals), scores[rows].clip(0, _SURE) * ~is_two_sided),
            Bounds(lower, upper),
            _TOLERANCE,
            _EVALUATIONS,
            # Where rounding roughens the variances, every line search takes ten evaluations.
            lambda: len(tried) >= _EVALUATIONS,
        )
        return point(found)

    @property
    def _is_equality(self) -> Mask:
        assert self.margins is not None
        return self.margins.is_equality.cpu().numpy()

    def _with_gradient(self, function: Callable[[Tensor], Tensor], u: Array) -> Array:
        """Its value, and then its gradient."""
        with torch.enable_grad():
            value = function(U := self.lengths.new_tensor(u[None]).requires_grad_())
            (slopes,) = torch.autograd.grad(value.sum(), U)
        return on_host(torch.cat([value.detach().view(1), slopes[0].nan_to_num(0.0, 0.0, 0.0)]))

    def _moments(self, u: Array) -> tuple[Array, Array]:
        if self.margins is None:
            return np.empty((0, 1 + len(u))), np.empty((0, 1 + len(u)))
        return self.margins.moments_and_slopes(u)

    def _edge(self, u: Array) -> Array:
        """The margin to where evaluations fail and its gradient, if any has failed."""
        if self.failures is None:
            return np.empty((0, 1 + len(u)))
        return self._with_gradient(self.failures.margin, u)[None]

    def _known(self, u: Array) -> Array:
        """Each known margin and its gradient, in its scale."""
        if (region := self.space.region) is None:
            return np.empty((0, 1 + len(u)))
        parts = np.hstack([region.margins(u[None]).T, region.jacobian(u[None])[0]])
        return np.nan_to_num(parts / region.scales[:, None], nan=-_UNDEFINED)


def _log_probability(z: Array, is_two_sided: Mask) -> tuple[float, Array]:
    """`log_feasibility` up to a constant, and its gradient."""
    logs = log_ndtr([z, -z])
    above, below = DENSITY_AT_ZERO * np.exp(-0.5 * z**2 - logs)
    return (logs[0] + logs[1] * is_two_sided).sum(), above - below * is_two_sided
