"""The part of a region that is near one of its points."""

from copy import copy
from functools import cached_property

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.regions.region import Region

OVERHANG = 1.001  # Rounding and repairs may take a point this many radii from the centre.
_ROUNDING = 1e-12


class TrustRegion(Region):
    """The points of a region that differ from a centre by at most a radius, along some axes only.

    Args:
        centre: A point of the outer region, in the unit cube.
        axes: Those that may vary, by no more than `max_step` either. A category never does.
    """

    def __init__(self, outer: Region, centre: Array, radius: float, axes: Mask) -> None:
        space = self.space = outer.space
        self._outer = outer
        self.constraints, self._seeds = copy(outer.constraints), centre[None]
        reach = np.where(axes & ~space.is_categorical[space.owners], [[-radius], [radius]], 0)
        limits = space.reach(space.from_cube(centre[None])[0]).clip(*outer.bounds)
        self.bounds = self.constraints.bounds = (centre + reach).clip(*limits)
        self._corners = centre + OVERHANG * (self.bounds - centre)
        self._ends = space.unsettled(self._corners)

    @cached_property
    def every_point(self) -> Array | None:
        X = self._outer.every_point
        return None if X is None else X[self.contains(X)]

    def contains(self, X: Array) -> Mask:
        is_near = (self._ends[0] <= X) & (self._ends[1] >= X)
        if axes := list(self.space.circles.axes):  # An arc's ends do not say which way it goes.
            U = self.space.circles.unrolled(self.space.to_cube(X), self._seeds[0])
            low, high = self._corners + np.outer(
                [-1, 1], self.space.strides(self.space.high) / 2 + _ROUNDING
            )
            is_near[:, self.space.owners[axes]] = ((low <= U) & (high >= U))[:, axes]
        return (is_near | ~self.space.conditions.active(X)).all(-1) & super().contains(X)

    def sample(self, count: int, seed: int) -> Array:
        """Up to `count` points, since those that no repair brings inside are left out."""
        low, high = self.bounds
        U = np.random.default_rng(seed).uniform(low, high, (count, len(low)))
        X, is_inside = self.reached(U, self._seeds.repeat(count, 0), seed)
        return X[is_inside]
