"""The user's first points."""

import warnings
from copy import copy
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.proposers.base import Proposer, Turn

_SAME_START = 1e-6  # A result this near to a start, in the unit cube, is that start's.


class Starts(Proposer):
    """The points of x0, each moved to where the known constraints hold."""

    replicates = True

    def __init__(self, region: Region) -> None:
        self.X, self._are_taken = _feasible(region.space.starts, region), False

    def propose(self, turn: Turn, n: int) -> Array:
        return self.left(turn.history)[:n]

    def within(self, space: Space) -> Self:
        """Those of them that lie in a narrower box."""
        other = copy(self)
        other.X = self.X[space.in_box(self.X)]
        return other

    def holds(self, x: Array) -> bool:
        return bool(np.isclose(self.X, x, _SAME_START, 0).all(-1).any())

    def left(self, history: History) -> Array:
        """Those that are neither evaluated nor pending. An evaluation answers one start at most.

        A start may have been rounded, or projected on another machine, so a near match will do.
        """
        space, is_done, used = history.space, np.zeros(len(self.X), bool), set[int]()
        if self._are_taken or not len(self.X):
            return self.X[:0]
        U, tree = space.to_cube(self.X), KDTree(space.to_cube(taken := history.taken))
        for radius in (0.0, _SAME_START):
            for i in np.flatnonzero(~is_done):
                same = (taken[:, space.is_whole] == self.X[i, space.is_whole]).all(-1)
                near = [j for j in tree.query_ball_point(U[i], radius, p=np.inf) if same[j]]
                if free := set(near) - used:
                    used.add(min(free))
                    is_done[i] = True
        self._are_taken = bool(is_done.all()) and max(used) < len(history.table)
        return self.X[~is_done]


def _feasible(starts: Array, region: Region) -> Array:
    """SciPy's programs may start anywhere, but `fun` may rely on a known constraint."""
    space, moved, is_infeasible = region.space, starts.copy(), ~region.judged(starts)[1]
    rows = is_infeasible | region.constraints.breaks_inequality(starts)
    moved[rows] = region.project(space.to_cube(starts[rows]))
    for i in np.flatnonzero(is_infeasible)[:1]:
        warnings.warn(
            f"x0 breaks a known constraint at {space.shown(starts[i])}. The nearest feasible point "
            f"is evaluated instead: {space.shown(moved[i])}.",
            RuntimeWarning,
            stacklevel=5,
        )
    return moved
