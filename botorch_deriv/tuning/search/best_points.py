"""The search for a criterion's best legal points in a region.

`optimize_acqf` searches the region's box first, with integers relaxed. That is the answer if it is
legal. If not, legal candidates are compared, and the best are climbed within the constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.numerics.device import on_host, some_seed
from botorch_deriv.optim.scales import variation_lengths
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.search.ascent import Ascent
from botorch_deriv.tuning.search.legal import are_new
from botorch_deriv.tuning.settings import FAILURES, SEARCH, SHARED
from botorch_deriv.tuning.surrogate.surrogate import Surrogate

LogCriterion = Callable[[Tensor], Tensor]  # From `b x 1 x d` points of the cube to b log values.


@dataclass(frozen=True)
class Search:
    """Maximises a criterion times the probability of feasibility, where failure is unlikely.

    Attributes:
        barred: Points that candidates must not repeat, in the user's units.
    """

    region: Region
    surrogate: Surrogate
    barred: Array

    @property
    def can_relax(self) -> bool:
        """Whether `optimize_acqf` can help. It would miss an equality, and ignore the margins."""
        return self.surrogate.margins is None and not self.region.constraints.is_equality.any()

    def best(
        self,
        criterion: AcquisitionFunction,
        in_box: Callable[[Tensor], Tensor],
        screen: LogCriterion,
    ) -> Array:
        """The best legal point, if any is found.

        For a batch, or beside pending points, only those of `in_box`'s points that are legal.

        Args:
            in_box: Maps `2 x d` bounds to the `q x d` batch that is best within them.
            screen: A cheap criterion, which picks a shortlist from the candidates.
        """
        region, space, hint = self.region, self.region.space, self.region.bounds[:0]
        if self.can_relax:
            U = in_box(self.surrogate.tensor(region.bounds))
            X = space.from_cube(hint := on_host(U))
            is_legal = region.contains(X) & (self.surrogate.risk(U) < FAILURES.tolerated_risk)
            is_legal &= not (space.integer_axes & region.active_axes).any()
            if is_legal.all() or len(X) > 1 or getattr(criterion, "X_pending", None) is not None:
                return X[is_legal]
        lengths = variation_lengths(criterion, self.surrogate.tensor(np.ones(space.num_axes)))
        value = criterion._for_search() if isinstance(criterion, Criterion) else criterion
        return self._from_candidates(value, lengths, screen, hint)

    @torch.no_grad()
    def _from_candidates(
        self, value: LogCriterion, lengths: Tensor, screen: LogCriterion, hint: Array
    ) -> Array:
        seed, ascent = some_seed(), Ascent(value, lengths, self.region, self.surrogate)
        # One start explores and one exploits, since their first values say little of their last.
        pools = [self._ranked(X, screen)[: SEARCH.shortlist] for X in self._pools(hint, seed)]
        X = self._climbed(np.vstack([self._ranked(pool, value)[:1] for pool in pools]), ascent)
        if len(nearby := self.region.neighbours(X, seed)):
            moved = self._ranked(np.vstack([X, nearby]), value)[:1]
            X = self._climbed(moved, ascent) if (moved != X).any() else X
        surrogate, U = self.surrogate, self.surrogate.tensor(self.region.space.to_cube(X))
        if not (surrogate.failures and surrogate.margins and len(X)):
            return X
        # If no safe point can be feasible, a risky one is the better bet.
        is_hopeless = surrogate.margins.scores(U).min() < -SHARED.surprising_stds
        bold = replace(self, surrogate=replace(surrogate, failures=None))
        return bold._from_candidates(value, lengths, screen, hint) if is_hopeless else X

    def _pools(self, hint: Array, seed: int) -> tuple[Array, Array]:
        """Candidates from all over the region, and from near the best points."""
        region, space, rng = self.region, self.region.space, np.random.default_rng(seed)
        spread, rounded = region.sample(SEARCH.candidates, seed), region.project(hint)
        best, count = self.surrogate.best_points(SEARCH.best_points), len(spread) // 2
        # A point between two legal ones keeps to linear constraints.
        origins, targets = best[np.arange(count) % len(best)], space.to_cube(spread[:count])
        if len(hint):  # The best legal point is often on the way to the best of all.
            targets[: count // 2] = hint
        steps = SHARED.near ** rng.random((count, 1)) * (targets - origins)
        between, is_inside = region.reached(origins + steps, origins, seed)
        far = [rounded, region.neighbours(rounded, seed), spread]
        near = [between[is_inside], region.neighbours(space.from_cube(best), seed)]
        return np.vstack(far), np.vstack(near)

    def _climbed(self, X: Array, ascent: Ascent) -> Array:
        """The best of these points and of those that are uphill from them in the real inputs."""
        space = self.region.space
        if len(X) and (self.region.active_axes & ~space.integer_axes).any():
            X = np.vstack([self.region.project(np.array([*map(ascent.end, space.to_cube(X))])), X])
        return self._ranked(X, ascent.criterion)[:1]

    def _ranked(self, X: Array, criterion: LogCriterion) -> Array:
        """The points that are not barred, from the best. Those likely to fail come last."""
        if not len(X := X[are_new(X, self.barred, self.region)]):
            return X
        surrogate, U = self.surrogate, self.surrogate.tensor(self.region.space.to_cube(X))
        values = on_host(criterion(U.unsqueeze(-2))) + surrogate.log_feasibility(U)
        return X[np.lexsort((-values, surrogate.risk(U).clip(FAILURES.tolerated_risk)))]
