"""One evaluation, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.constraints.expensive import ConstraintResults
from botorch_deriv.tuning.space.box import Space


@dataclass(frozen=True)
class Record:
    """One evaluation, as the journal keeps it.

    Attributes:
        y: NaN if it failed.
        gradient: d partials, with NaN for each unknown one.
        direction: The direction in the unit cube whose derivative a directional rule keeps. NaN if
            none was chosen.
        error: Why the value or the gradient is missing.
        y_std: The standard deviation of the noise in `y`, or NaN if it is unknown.
        gradient_std: The same for each partial.
        constraints: What the expensive constraints gave, or None if that is unknown.
    """

    x: Array
    y: float
    gradient: Array
    direction: Array
    error: str | None
    y_std: float
    gradient_std: Array
    constraints: ConstraintResults | None

    @staticmethod
    def of(
        x: Array,
        y: float,
        gradient: Array | None,
        direction: Array,
        error: str | None,
        y_std: float = np.nan,
        gradient_std: Array | None = None,
        constraints: ConstraintResults | None = None,
    ) -> "Record":
        """A record in which any value or partial that is not finite is marked as missing."""
        if not np.isfinite(y):
            y, y_std, error = np.nan, np.nan, error or f"The value was {y}."
        unknown = np.full_like(x, np.nan)
        gradient = unknown if gradient is None else gradient
        is_known = np.isfinite(gradient) & np.isfinite(y)
        stds = unknown if gradient_std is None else np.where(is_known, gradient_std, np.nan)
        gradient = np.where(is_known, gradient, np.nan)
        return Record(x, float(y), gradient, direction, error, float(y_std), stds, constraints)


def checked_stds(y_std: Any, grad_std: Any, count: int, space: Space) -> tuple[Array, Array]:
    """The noise in `count` values and `count x d` partials. One number stands for all."""
    of_values = as_array("y_std", y_std).reshape(-1)
    if of_values.size not in (1, count):
        raise ValueError(
            f"y_std has {of_values.size} numbers for {count} points. Give one, or one for each."
        )
    if np.isscalar(grad_std) or getattr(grad_std, "ndim", None) == 0:
        grad_std = np.full((count, space.num_inputs), as_array("grad_std", grad_std))
    of_partials = space.gradients("grad_std", grad_std, count)
    for name, stds in ("y_std", of_values), ("grad_std", of_partials):
        if len(bad := stds[(stds < 0) | np.isinf(stds)]):
            raise ValueError(
                f"{name} holds {bad[0]}. Give a finite standard deviation of at least 0, or NaN if "
                "it is unknown."
            )
    return np.broadcast_to(of_values, count), of_partials
