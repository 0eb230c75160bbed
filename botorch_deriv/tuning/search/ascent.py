"""Climbing a log criterion plus the log probability of feasibility, by SLSQP.

Where a margin is well known, `log Φ(μ / σ)` is a cliff, along which a quasi-Newton method crawls.
So each score is a variable z of its own, and the same maximum is that of a smooth problem:

    maximise  criterion(u) + Σ log Φ(z)  subject to  μ(u) − z σ(u) ≥ 0  and the known constraints.

The edge of the places where evaluations fail is a cliff too, and becomes one more constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import Bounds
from scipy.special import log_ndtr
from torch import Tensor

from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.mvn.univariate import DENSITY_AT_ZERO
from botorch_deriv.numerics.optimizers.slsqp import slsqp
from botorch_deriv.optim.scales import FIRST_STEP
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.settings import SEARCH, SHARED
from botorch_deriv.tuning.surrogate.surrogate import Surrogate

_MOST_SCORES = 48  # SLSQP's cost grows as the cube of their number, so it takes the lowest.


@dataclass(frozen=True)
class Ascent:
    """A local search along a region's real axes.

    Attributes:
        criterion: Maps `b x 1 x d` points of the cube to b log values, differentiably.
        lengths: The distance over which it varies, in each input.
    """

    criterion: Callable[[Tensor], Tensor]
    lengths: Tensor
    region: Region
    surrogate: Surrogate

    def end(self, start: Array) -> Array:
        """Where the search from this point ends. It may be lower, or break a known constraint."""
        space = self.region.space
        is_real = self.region.active_axes & ~space.integer_axes & space.live_axes(start[None])[0]
        if not is_real.any():
            return start
        first = self._with_gradient(self.criterion, start), self._moments(start)
        mean, std = first[1]
        reals, lengths = int(is_real.sum()), on_host(self.lengths)[is_real]
        is_two_sided = self.surrogate.ordinary.goal.sides.is_equality[: len(mean)]
        scores, sure = mean[:, 0] / std[:, 0], SHARED.surprising_stds
        rows = np.argsort(np.where(is_two_sided, -np.inf, scores))[:_MOST_SCORES]
        is_two_sided, sizes = is_two_sided[rows], std[rows, :1]
        # SLSQP's first step is the gradient itself, so the units decide how long that is.
        steepness = float(np.linalg.norm(first[0][1:][is_real] * lengths))
        units = lengths * min(FIRST_STEP, (FIRST_STEP / max(steepness, 1e-300)) ** 0.5)

        def point(v: Array) -> Array:
            u = start.copy()
            u[is_real] += units * np.where(np.isnan(v), 0, v)[:reals]
            return u.clip(*self.region.bounds)

        def in_variables(parts: Array, by_score: Array) -> Array:
            """Rows of a value and its gradient in u, with that gradient in v instead."""
            return np.concatenate([parts[:, :1], parts[:, 1:][:, is_real] * units, by_score], 1)

        def loss(v: Array) -> tuple[float, Array]:
            value, slopes = _log_probability(v[reals:], is_two_sided)
            own = self._with_gradient(self.criterion, point(v)) if v[:reals].any() else first[0]
            both = in_variables(own[None], slopes[None])[0]
            return -both[0] - value, -both[1:]

        def limits(v: Array) -> Array:
            u, z = point(v), v[reals:, None]
            mean, std = (each[rows] for each in (self._moments(u) if v[:reals].any() else first[1]))
            modelled = in_variables((mean - z * std) / sizes, -np.diagflat(std[:, :1] / sizes))
            others = self._edges(u)
            return np.vstack([modelled, in_variables(others, np.zeros((len(others), len(rows))))])

        of_failures = np.zeros(int(self.surrogate.failures is not None), bool)
        lower, upper = (self.region.bounds - start)[:, is_real] / units
        found = slsqp(
            loss,
            limits,
            np.concatenate([is_two_sided, self.region.constraints.is_equality, of_failures]),
            np.append(np.zeros(reals), scores[rows].clip(0, sure) * ~is_two_sided),
            Bounds(
                np.append(lower, np.full(len(rows), -np.inf)),
                np.append(upper, np.where(is_two_sided, np.inf, sure)),
            ),
            SEARCH.tolerance,
            SEARCH.evaluations,
        )
        return point(found)

    def _with_gradient(self, function: Callable[[Tensor], Tensor], u: Array) -> Array:
        """The function's value at u, and then its gradient."""
        with torch.enable_grad():
            value = function(U := self.lengths.new_tensor(u[None, None]).requires_grad_())
            (slopes,) = torch.autograd.grad(value.sum(), U)
        return on_host(torch.cat([value.detach().view(1), slopes[0, 0].nan_to_num(0.0, 0.0, 0.0)]))

    def _moments(self, u: Array) -> tuple[Array, Array]:
        margins, none = self.surrogate.margins, np.empty((0, 1 + len(u)))
        return (none, none) if margins is None else margins.moments_and_slopes(u)

    def _edges(self, u: Array) -> Array:
        """The known margins in their scales, and the margin to failure, each with its gradient."""
        rows, failures = self.region.constraints.linearized(u), self.surrogate.failures
        return np.vstack([rows, self._with_gradient(failures.margin, u)]) if failures else rows


def _log_probability(z: Array, is_two_sided: Mask) -> tuple[float, Array]:
    """`log_feasibility` up to a constant, and its gradient."""
    logs = log_ndtr([z, -z])
    above, below = DENSITY_AT_ZERO * np.exp(-0.5 * z**2 - logs)
    return (logs[0] + logs[1] * is_two_sided).sum(), above - below * is_two_sided
