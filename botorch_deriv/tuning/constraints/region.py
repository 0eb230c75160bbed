"""The part of the unit cube where the known constraints hold."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.forms import Linear, Nonlinear
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.constraints.projection import linear_solution, projected
from botorch_deriv.tuning.constraints.walk import blended, farthest_first, walked
from botorch_deriv.tuning.space.box import Space

_TRIALS, _SEEDS, _MOST_PROJECTIONS = 4096, 32, 64
_ENUMERATED = 2**16  # A finite box of at most so many points is checked point by point.
_LARGE = 0.05  # A region with this share of the box is sampled by rejection.
_WALKERS = 256
# Moves to spread the walkers, and then for each sample. A move on a nonlinear equality is costly.
_STEPS, _CURVED_STEPS = (120, 6), (6, 1)


class KnownRegion(KnownConstraints):
    """Known constraints with a point that meets them all, and the means to find more.

    Attributes:
        every_point: The region's points in the user's units, if they are few enough to list.

    Raises:
        ValueError: If the region is empty, or no point of it can be found.
    """

    def __init__(self, box: Space, constraints: Sequence[Linear | Nonlinear]) -> None:
        super().__init__(box, constraints)
        is_small = box.size <= _ENUMERATED
        X = np.array([*box.every_point()]) if is_small else box.spread(_TRIALS, 0)
        inside = X[self.holds(self.margins_at(X))]
        self.every_point = inside if is_small else None
        self._share, self._seeds = len(inside) / len(X), box.to_cube(inside)
        if not is_small and len(inside) < _SEEDS:
            self._seeds = np.vstack([self._seeds, *self._projections(box.to_cube(X))])
        if not len(self._seeds):
            names = ", ".join(each.limits.name for each in constraints)
            raise ValueError(
                f"No point within bounds was found that satisfies {names}. Check the signs and the "
                "limits, or widen the bounds. If the region is only tiny, narrow them around it."
            )

    def nearest(self, U: Array) -> Array:
        """For each of `n x d` points, a feasible one: itself, or its projection by SLSQP.

        Integers and categories are rounded, and change further only if they must. Where the
        projection fails, as it can in a nonconvex region, it is the nearest of a sample.
        """
        U = self.box.snapped(U)
        for i in np.flatnonzero(~self.contains(U)):
            if (u := projected(self, U[i])) is None:
                u = self._seeds[np.square(self._seeds - U[i]).sum(-1).argmin()]
            U[i] = u
        return U

    def spread(self, count: int, seed: int) -> Array:
        """The first points of a sequence that covers the region, in the user's units."""
        if self.every_point is not None:
            order = np.random.default_rng(seed).permutation(len(self.every_point))
            return self.every_point[np.resize(order, count)]
        if self._share >= _LARGE:
            return self._by_rejection(count, seed)
        blocks = []
        for block in range(count // _WALKERS + 1):
            rng = np.random.default_rng([seed, block])
            U = walked(self, self._walkers, self._steps[1], rng)
            blocks.append(farthest_first(U))
        return self.box.from_cube(np.vstack(blocks)[:count])

    def _by_rejection(self, count: int, seed: int) -> Array:
        inside, tried = np.empty((0, self.box.num_inputs)), 0
        while len(inside) < count:
            X = self.box.spread(tried + int(1.2 * (count - len(inside)) / self._share), seed)[
                tried:
            ]
            inside, tried = np.vstack([inside, X[self.holds(self.margins_at(X))]]), tried + len(X)
        return inside[:count]

    def _projections(self, U: Array) -> list[Array]:
        if (solution := linear_solution(self)) is None:
            return []
        found = (projected(self, u) for u in [solution, *U[:_MOST_PROJECTIONS]])
        return list(islice((u for u in found if u is not None), _SEEDS))

    @property
    def _steps(self) -> tuple[int, int]:
        return _CURVED_STEPS if self.has_nonlinear_equality else _STEPS

    @cached_property
    def _walkers(self) -> Array:
        rng = np.random.default_rng(0)
        return walked(self, blended(self, self._seeds, _WALKERS, rng), self._steps[0], rng)


def restricted(box: Space, known: Sequence[Linear | Nonlinear]) -> Space:
    """The space within these constraints, which is the box itself if there are none."""
    return box.within(KnownRegion(box, known)) if known else box
