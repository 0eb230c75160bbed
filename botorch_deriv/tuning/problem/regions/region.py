"""The part of the box where the known constraints hold, which is all of it if there are none."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.constraints import Linear, Nonlinear
from botorch_deriv.tuning.problem.regions.known import KnownConstraints
from botorch_deriv.tuning.problem.regions.lattice import linear_solution, listed
from botorch_deriv.tuning.problem.regions.projection import cleared, projected, repaired
from botorch_deriv.tuning.problem.regions.walk import are_cut_off, blended, farthest_first, walked
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.settings import REGION

_MOST_NUMBERS = 2**22  # A large problem gets fewer trials and moves, to stay within this size.


class Region:
    """A set of legal points, which can be sampled, projected on, and moved about in.

    X stands for points in the user's units, and U for points in the unit cube.

    Attributes:
        bounds: A `2 x d` box in the unit cube that holds the region.
        constraints: The known constraints, for a search that follows their margins.

    Raises:
        ValueError: If the region is empty, or no point of it can be found.
    """

    def __init__(self, space: Space, forms: Sequence[Linear | Nonlinear] = ()) -> None:
        self.space, self.constraints = space, KnownConstraints(space, forms)
        self.bounds = self.constraints.bounds
        self._seeds: Array
        self._share, self._seeds = self._survey() if forms else (1.0, self.bounds[:1].clip(0, 1))
        if not len(self._seeds):
            names = ", ".join(each.limits.name for each in forms)
            raise ValueError(
                f"No point within bounds was found that satisfies {names}. Check the signs and the "
                "limits, or widen the bounds. If the region is only tiny, narrow them around it."
            )
        if self._is_in_thin_pieces():
            warnings.warn(
                "The region where the known constraints hold is not connected, and its pieces have "
                "no volume, so the run may miss most of them. Choose the piece by Integer or "
                "Categorical parameters. To limit how many inputs are not 0, give each an "
                "Integer(0, 1) switch, with the linear constraints input <= high * switch and "
                "sum(switches) <= limit.",
                RuntimeWarning,
                stacklevel=3,
            )

    @property
    def active_axes(self) -> Mask:
        """The axes of the cube along which its points differ."""
        return self.bounds[0] < self.bounds[1]

    @cached_property
    def every_point(self) -> Array | None:
        """All its points, or None if they are too many to list."""
        return listed(self.constraints)

    def contains(self, X: Array) -> Mask:
        """Which points of the box are in the region, to within rounding."""
        return self.constraints.holds(self.constraints.margins_at(X))

    def judged(self, X: Array) -> tuple[Array, Mask]:
        """Each point's largest violation of a known constraint, and whether `ctol` allows them all.

        The violation is infinite outside the box.
        """
        known, is_allowed = self.constraints, self.space.in_box(X)
        violations, margins = np.full(len(X), np.inf), known.margins_at(X[is_allowed])
        violations[is_allowed] = known.sides.violations(margins)
        is_allowed[is_allowed] = known.sides.hold(margins).all(-1)
        return violations, is_allowed

    def sample(self, count: int, seed: int) -> Array:
        """The first points of a sequence that covers the region."""
        if self._share >= REGION.large_share:
            inside, tried = self.space.low[None][:0], 0
            while len(inside) < count:
                X = self.space.spread(2 * tried + int(count / self._share), seed)[tried:]
                inside, tried = np.vstack([inside, X[self.contains(X)]]), tried + len(X)
            return inside[:count]
        if self.every_point is not None:
            order = np.random.default_rng(seed).permutation(len(self.every_point))
            return self.every_point[np.resize(order, count)]
        blocks = []
        for start in range(0, count, REGION.walkers):
            rng = np.random.default_rng([seed, start])
            U = walked(self.constraints, self._walkers, 1 + self._moves // REGION.thinning, rng)
            blocks.append(U[farthest_first(U, count - start)])
        return self.space.from_cube(np.vstack(blocks))

    def project(self, U: Array) -> Array:
        """The nearest point of the region to each of `n x d` points of the cube.

        Integers and categories are rounded, and change further only if they must. Where the
        projection fails, as it can in a nonconvex region, it is the nearest of a sample.
        """
        space, U = self.space, self.space.snapped(U.clip(*self.bounds))
        for i in np.flatnonzero(~self.constraints.contains(U)):
            u = projected(self.constraints, U[i])
            if not self.contains(space.from_cube(u[None]))[0]:
                u = self._seeds[np.square(self._seeds - U[i]).sum(-1).argmin()]
            U[i] = u
        return space.from_cube(cleared(self.constraints, U))

    def reached(self, U: Array, origins: Array, seed: int) -> tuple[Array, Mask]:
        """Where moves from `origins` to U end after a quick repair, and which are inside."""
        known, U, rng = self.constraints, self.space.snapped(U), np.random.default_rng(seed)
        rows = ~known.contains(U)
        U[rows] = repaired(known, U[rows], origins[rows], np.ones_like(known.is_equality), rng)
        return (X := self.space.from_cube(U)), self.contains(X)

    def neighbours(self, X: Array, seed: int) -> Array:
        """The points of the region that differ from one of X by a step in an integer or a category.

        Other inputs make up for a step that breaks a constraint. Under an equality such as
        `3 a = 5 b` an integer must go several steps, so a move that fails is lengthened.
        """
        space, each, found = self.space, [*map(self.space.moves, X)], [X[:0]]
        origins, moves = np.repeat(X, [*map(len, each)], axis=0), np.vstack([X[:0], *each])
        for stride in range(1, 1 + (REGION.steps if self.constraints.is_equality.any() else 1)):
            ends = space.grid.moved(origins, stride * moves)
            is_tried = space.in_box(ends) & (
                (stride == 1) | ~moves[:, space.is_categorical].any(-1)
            )
            origins, moves = origins[is_tried], moves[is_tried]
            ends, inside = self.reached(space.to_cube(ends[is_tried]), space.to_cube(origins), seed)
            found.append(ends[inside])
            origins, moves = origins[~inside], moves[~inside]
        return np.unique(np.vstack(found), axis=0)

    def _survey(self) -> tuple[float, Array]:
        """The region's share of the box, and some of its points in the cube."""
        space, known = self.space, self.constraints
        X = space.spread(min(REGION.trials, _MOST_NUMBERS // (4 * space.num_inputs)), 0)
        inside = X[self.contains(X)]
        share, seeds = len(inside) / len(X), space.to_cube(inside)
        if self.every_point is not None:
            return share, space.to_cube(self.every_point)
        if len(seeds) >= REGION.shortlist or (solution := linear_solution(known)) is None:
            return share, seeds
        count = np.clip(_MOST_NUMBERS // (len(known.scales) * space.num_axes), 2, REGION.points)
        starts = np.vstack([solution, space.to_cube(X[:count])])
        U = cleared(known, starts)
        is_found = known.contains(U)
        # SLSQP is far slower than Newton's steps, so it only makes up a shortage.
        for i in np.flatnonzero(~is_found):
            if is_found.sum() < count // 2:
                U[i] = projected(known, starts[i])
                is_found[i] = known.contains(U[i, None])[0]
        return share, np.vstack([seeds, U[is_found]])

    def _is_in_thin_pieces(self) -> bool:
        """Whether it seems to have no volume and no connection, so that no search can cross it."""
        known, is_large = self.constraints, self._share >= REGION.large_share
        if is_large or known.is_linear.all() or self.space.integer_axes.all():
            return False
        return are_cut_off(known, self._walkers, np.random.default_rng(0))

    @property
    def _moves(self) -> int:
        """How many moves spread the walkers. They cost more in many inputs, or on a curve."""
        known, space = self.constraints, self.space
        if (known.is_equality & ~known.is_linear).any() and not space.integer_axes.all():
            return REGION.curved_moves
        size = REGION.walkers * space.num_axes * (1 + known.is_equality.sum())
        return min(REGION.moves, int(_MOST_NUMBERS // size))

    @cached_property
    def _walkers(self) -> Array:
        known, rng = self.constraints, np.random.default_rng(0)
        return walked(known, blended(known, self._seeds, REGION.walkers, rng), self._moves, rng)
