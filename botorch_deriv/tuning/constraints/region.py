"""The part of the unit cube where the known constraints hold."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.forms import Linear, Nonlinear
from botorch_deriv.tuning.constraints.known import KnownConstraints
from botorch_deriv.tuning.constraints.lattice import linear_solution, listed
from botorch_deriv.tuning.constraints.projection import cleared, projected, repaired
from botorch_deriv.tuning.constraints.walk import are_cut_off, blended, farthest_first, walked
from botorch_deriv.tuning.space.box import Space

_TRIALS, _SEEDS, _MOST_PROJECTIONS = 4096, 32, 64
_LARGE = 0.05  # A region with this share of the box is sampled by rejection.
_WALKERS, _LONGEST_STRIDE = 256, 16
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
        self.every_point = listed(self)
        if self.every_point is not None:
            self._seeds = box.to_cube(self.every_point)
        else:
            U = box.to_cube(X := box.spread(_TRIALS, 0))
            self._seeds = U[self.holds(self.margins_at(X))]
            self._share = len(self._seeds) / _TRIALS
            if len(self._seeds) < _SEEDS:
                self._seeds = np.vstack([self._seeds, *self._projections(U)])
        if not len(self._seeds):
            names = ", ".join(each.limits.name for each in constraints)
            raise ValueError(
                f"No point within bounds was found that satisfies {names}. Check the signs and the "
                "limits, or widen the bounds. If the region is only tiny, narrow them around it."
            )

    @property
    def is_in_thin_pieces(self) -> bool:
        """Whether it seems to have no volume and no connection, so that no search can cross it."""
        is_linear = all(isinstance(each, Linear) for each in self.constraints)
        if is_linear or self.box.integer_axes.all() or self._share >= _LARGE:
            return False
        return are_cut_off(self, self._walkers, np.random.default_rng(0))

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
        return cleared(self, U)

    def reached(self, U: Array, origins: Array, seed: int) -> Array:
        """Where moves from `origins` to U end once repaired, in the user's units, if feasible."""
        U = self._repaired(U, origins, np.random.default_rng(seed))
        return self.box.from_cube(U[self.contains(U)])

    def neighbours(self, X: Array, seed: int) -> Array:
        """The points, and their neighbours in the box with whatever repair makes them feasible.

        Under an equality such as `3 a = 5 b` an integer must go several steps, so a move that
        cannot be repaired is lengthened.
        """
        box, rng, found = self.box, np.random.default_rng(seed), []
        each = [box.neighbours(x[None]) for x in X]
        origins = np.repeat(X, [*map(len, each)], axis=0)
        moves = np.vstack(each) - origins
        for stride in range(1, 1 + (_LONGEST_STRIDE if self.is_equality.any() else 1)):
            ends = origins + stride * moves
            is_tried = box.in_box(ends) & ((stride == 1) | ~moves[:, box.is_categorical].any(-1))
            origins, moves = origins[is_tried], moves[is_tried]
            U = self._repaired(box.to_cube(ends[is_tried]), box.to_cube(origins), rng)
            found.append(U[is_feasible := self.contains(U)])
            origins, moves = origins[~is_feasible], moves[~is_feasible]
        return np.unique(box.from_cube(np.vstack(found)), axis=0)

    def _repaired(self, U: Array, origins: Array, rng: np.random.Generator) -> Array:
        rows = ~self.contains(U := self.box.snapped(U))
        U[rows] = repaired(self, U[rows], origins[rows], np.ones_like(self.is_equality), rng)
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
        is_curved = self.has_nonlinear_equality and not self.box.integer_axes.all()
        return _CURVED_STEPS if is_curved else _STEPS

    @cached_property
    def _walkers(self) -> Array:
        rng = np.random.default_rng(0)
        return walked(self, blended(self, self._seeds, _WALKERS, rng), self._steps[0], rng)


def restricted(box: Space, known: Sequence[Linear | Nonlinear]) -> Space:
    """The space within these constraints, which is the box itself if there are none."""
    if not known:
        return box
    if (region := KnownRegion(box, known)).is_in_thin_pieces:
        warnings.warn(
            "The region where the known constraints hold is not connected, and its pieces have no "
            "volume, so the run may miss most of them. Choose the piece by Integer or Categorical "
            "parameters. To limit how many inputs are not 0, give each an Integer(0, 1) switch, "
            "with the linear constraints input <= high * switch and sum(switches) <= limit.",
            RuntimeWarning,
            stacklevel=3,
        )
    return box.within(region)
