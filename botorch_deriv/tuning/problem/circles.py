"""Axes of the cube that close on themselves, so that points a whole number apart are one."""

from dataclasses import dataclass

from botorch_deriv.tuning.arrays import Array


@dataclass(frozen=True)
class Circles:
    """The axes of the periodic parameters."""

    axes: tuple[int, ...] = ()

    def unrolled(self, U: Array, origin: Array) -> Array:
        """The same points, each within half a turn of the origin."""
        if not self.axes:
            return U
        turns = (U - origin).round()
        turns[..., [i for i in range(turns.shape[-1]) if i not in self.axes]] = 0
        return U - turns

    def moves(self, U: Array, origin: Array) -> Array:
        """`U - origin`, by the shorter way round."""
        return self.unrolled(U, origin) - origin
