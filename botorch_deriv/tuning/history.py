"""What a run has seen, and what it is waiting for."""

import numpy as np

from botorch_deriv.tuning.space import Array, Space
from botorch_deriv.tuning.surrogate import Table

# A told point settles a pending one this close, in shares of the box, as after rounding.
_SAME_POINT = 1e-3


class History:
    """Points in the user's units. NaN marks a failed value and an unknown partial.

    A point may be asked for with a direction, in the unit cube. Other points' are NaN.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self.X = self.gradients = self.pending = np.empty((0, space.num_inputs))
        self._directions = self._pending_directions = np.empty((0, space.num_axes))
        self.y = np.empty(0)

    def expect(self, X: Array, directions: Array) -> None:
        self.pending = np.concatenate([self.pending, X])
        self._pending_directions = np.concatenate([self._pending_directions, directions])

    def record(self, X: Array, y: Array, gradients: Array) -> None:
        y = np.where(np.isfinite(y), y, np.nan)
        gradients = np.where(np.isfinite(gradients) & np.isfinite(y)[:, None], gradients, np.nan)
        directions = [self._settle(point) for point in self._space.to_cube(X)]
        self.X, self.y = np.concatenate([self.X, X]), np.concatenate([self.y, y])
        self.gradients = np.concatenate([self.gradients, gradients])
        self._directions = np.vstack([self._directions, *directions])

    def known_partials(self) -> list[int]:
        """The cube's axes along which some derivative has been told."""
        known = np.isfinite(self._space.gradients_to_cube(self.gradients))
        return np.flatnonzero(known.any(0)).tolist()

    def table(self, directional: bool) -> Table:
        """The results in the unit cube, with whole gradients or with one derivative a point."""
        U, gradients = self._space.to_cube(self.X), self._space.gradients_to_cube(self.gradients)
        if not directional:
            return Table(U, self.y, gradients, None)
        known = np.isfinite(gradients)
        # Points that came with no direction take the known axes in turn.
        turn = np.arange(len(U)) % np.maximum(known.sum(-1), 1)
        axes = known.cumsum(-1) == 1 + turn[:, None]
        directions = known * np.where(np.isnan(self._directions), axes, self._directions)
        slopes = np.where(directions.any(-1), np.nansum(directions * gradients, -1), np.nan)
        return Table(U, self.y, slopes[:, None], directions[:, None])

    def _settle(self, point: Array) -> Array:
        """Stop waiting for the pending point that this one is, and return its direction."""
        distance = np.abs(self._space.to_cube(self.pending) - point).max(-1)
        if not np.any(distance <= _SAME_POINT):
            return np.full_like(point, np.nan)
        index = distance.argmin()
        direction = self._pending_directions[index]
        self.pending = np.delete(self.pending, index, axis=0)
        self._pending_directions = np.delete(self._pending_directions, index, axis=0)
        return direction
