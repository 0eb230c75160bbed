"""The user's box, and its map to the unit cube."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import Bounds

from botorch_deriv.numerics.checks import check_finite, refuse_where

Array = NDArray[np.float64]

_ROUNDING = float(np.finfo(np.float32).eps)


class Space:
    """A box. An input whose two bounds are equal is fixed, and has no axis in the cube."""

    def __init__(self, bounds: Any) -> None:
        if isinstance(bounds, Bounds):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        pairs = as_array("bounds", bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(
                f"bounds must be one (low, high) pair for each input, but has shape {pairs.shape}. "
                "Write [(low, high), ...], or transpose BoTorch's 2 x d bounds."
            )
        table = torch.from_numpy(pairs)
        check_finite("bounds", table, "Give each input a finite range.")
        reason = "That is above its upper bound. Swap the two."
        refuse_where(table > table[:, 1:], "bounds", table, reason)
        check_finite("the width of bounds", table[:, 1] - table[:, 0], "Narrow that range.")
        self._low, self._high = pairs.T
        self._free = self._low < self._high
        if not self._free.any():
            raise ValueError("bounds leave nothing to vary. Give some input a low below its high.")
        self._width = (self._high - self._low)[self._free]
        self.num_inputs, self.num_axes = len(pairs), len(self._width)

    def points(self, name: str, value: Any) -> Array:
        """Check one point or a list of them, and return `n x d`."""
        X, d = as_array(name, value), self.num_inputs
        if X.ndim > 2 or (X.shape[-1:] != (d,) and not (d == 1 and X.ndim < 2)):
            raise ValueError(
                f"{name} must be one point of {d} numbers, or one such row for each point, "
                f"but has shape {X.shape}."
            )
        table = torch.from_numpy(X)
        check_finite(name, table, "Only values and gradients may be missing.")
        # A point on a face may have left the box by being rounded to single precision.
        slack = _ROUNDING * np.maximum(abs(self._low), abs(self._high))
        slack = np.where(self._free, np.minimum(slack, 1e-3 * (self._high - self._low)), slack)
        outside = torch.from_numpy((self._low - slack > X) | (self._high + slack < X))
        refuse_where(outside, name, table, "That is outside bounds. Move it, or widen them.")
        return X.reshape(-1, d).clip(self._low, self._high)

    def to_cube(self, X: Array) -> Array:
        return (X - self._low)[:, self._free] / self._width

    def gradients_to_cube(self, gradients: Array) -> Array:
        return gradients[:, self._free] * self._width

    def from_cube(self, U: Array) -> Array:
        X = np.tile(self._low, (len(U), 1))
        X[:, self._free] += U * self._width
        return X.clip(self._low, self._high)


def as_array(name: str, value: Any) -> Array:
    """A float64 copy of numbers in any nest of lists, arrays and tensors. None becomes NaN."""
    try:
        return np.array(_without_tensors(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be real numbers, in a list, an array or a tensor with rows of equal "
            f"length, but is {value!r:.80}."
        ) from error


def _without_tensors(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_without_tensors(item) for item in value]
    if np.iscomplexobj(value):
        raise TypeError("NumPy would drop the imaginary part.")
    return value
