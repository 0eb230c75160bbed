"""The search for one point under constraints: candidates that are legal, and then SLSQP.

It maximises a log criterion plus the log probability of feasibility, within the known region.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.numerics.device import on_host, some_seed
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.rules.feasible_ascent import Ascent
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.space.design import design
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.margins import log_feasibility

_CANDIDATES, _NEAR_BEST, _BEST_OBSERVED, _SHORTLIST = 255, 96, 4, 8
_NEAREST = 1e-3  # The shortest step from a good point, as a share of the way to a candidate.


@dataclass(frozen=True)
class FeasibleSearch:
    """Finds the legal point with the highest criterion, weighted by its chance to be feasible.

    Attributes:
        criterion: Maps `b x 1 x d` points of the cube to b log values.
        screen: A cheap criterion, which picks the candidates.
        lengths: The distance over which the criterion varies, in each input.
    """

    space: Space
    surrogate: Surrogate
    criterion: Callable[[Tensor], Tensor]
    screen: Callable[[Tensor], Tensor]
    lengths: Tensor

    @torch.no_grad()
    def best(self, barred: Array) -> Array:
        """One row in the user's units, or none if every legal point that is found is barred."""
        space, seed = self.space, some_seed()
        spread = space.spread(_CANDIDATES, seed)
        pools = [self._legal(each, barred) for each in (spread, self._near_best(spread, seed))]
        pools = [self._ranked(pool, self.screen)[:_SHORTLIST] for pool in pools if len(pool)]
        if not pools:
            return design(space, barred, 1, seed, may_repeat=False)
        # One start explores and one exploits, since their first values say little of their last.
        starts = np.vstack([self._ranked(pool, self.criterion)[:1] for pool in pools])
        X = self._ranked(self._refined(starts, barred), self.criterion)[:1]
        if space.integer_axes.any():
            nearby = np.vstack([X, self._legal(self._neighbours(X, seed), barred)])
            moved = self._ranked(nearby, self.criterion)[:1]
            if (moved != X).any():
                X = self._ranked(self._refined(moved, barred), self.criterion)[:1]
        return X

    def _near_best(self, spread: Array, seed: int) -> Array:
        """Points on the way from the best ones to others, which keeps to linear constraints."""
        space, rng = self.space, np.random.default_rng(seed)
        best = self.surrogate.best_points(_BEST_OBSERVED)
        origins, targets = best[np.arange(_NEAR_BEST) % len(best)], space.to_cube(spread)
        steps = _NEAREST ** rng.random((_NEAR_BEST, 1)) * (targets[:_NEAR_BEST] - origins)
        U, region = origins + steps, space.region
        between = space.from_cube(U) if region is None else region.reached(U, origins, seed)
        return np.vstack([between, self._neighbours(space.from_cube(best), seed)])

    def _neighbours(self, X: Array, seed: int) -> Array:
        region = self.space.region
        return self.space.neighbours(X) if region is None else region.neighbours(X, seed)

    def _legal(self, X: Array, barred: Array) -> Array:
        seen, region = set(map(tuple, barred)), self.space.region
        X = X[[tuple(x) not in seen for x in X]]
        return X if region is None or not len(X) else X[region.holds(region.margins_at(X))]

    def _ranked(self, X: Array, criterion: Callable[[Tensor], Tensor]) -> Array:
        U, margins = self.lengths.new_tensor(self.space.to_cube(X)), self.surrogate.margins
        values = criterion(U.unsqueeze(-2)) + self.surrogate.log_barrier(U)
        if margins is not None:
            values = values + log_feasibility(margins.scores(U), margins.is_equality)
        return X[np.argsort(-on_host(values), kind="stable")]

    def _value(self, U: Tensor) -> Tensor:
        return self.criterion(U.unsqueeze(-2))

    def _refined(self, X: Array, barred: Array) -> Array:
        """These points, and the legal ones that are uphill from them in the real inputs."""
        space = self.space
        if space.integer_axes.all():
            return X
        ascent = Ascent(
            self._value, self.surrogate.margins, space, self.lengths, self.surrogate.region
        )
        U = np.array([ascent.end(u) for u in space.to_cube(X)])
        U = U if space.region is None else space.region.nearest(U)
        return np.vstack([self._legal(space.from_cube(U), barred), X])


@torch.no_grad()
def constraints_bind(space: Space, surrogate: Surrogate) -> bool:
    """Whether the posterior mean's minimum over the box is more likely infeasible than not."""
    U, margins = (
        recommend(surrogate.model, surrogate.cube, maximize=False)[0][None],
        surrogate.margins,
    )
    if space.region is not None and not space.region.contains(on_host(U))[0]:
        return True
    return margins is not None and bool((margins.scores(U) <= 0).any())
