"""NumPy's types, and converting lists, arrays and tensors from the user to them."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_array(name: str, value: Any) -> Array:
    """A float64 copy of numbers in any nest of lists, arrays and tensors. None becomes NaN."""
    try:
        return np.array(_without_tensors(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be real numbers, in a list, an array or a tensor with rows of equal "
            f"length, but is {value!r:.80}."
        ) from error


def count_among(x: Array, X: Array) -> int:
    """How many rows of X are exactly x."""
    return int((x == X).all(-1).sum())


def row_keys(X: Array) -> list[bytes]:
    """A key for each row, far quicker than a tuple. Adding 0 makes the two zeros one."""
    return [row.tobytes() for row in X + 0.0]


def _without_tensors(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_without_tensors(item) for item in value]
    if issparse(value):
        return _without_tensors(value.toarray())
    if np.iscomplexobj(value):
        raise TypeError("NumPy would drop the imaginary part.")
    return value
