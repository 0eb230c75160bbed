"""One evaluation, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask, as_array
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.space import Space

# A Jacobian with more entries is kept in single precision, if its columns are within its range.
_MOST_DOUBLES, _SINGLE_RANGE = 2**16, 1e25


class Output(NamedTuple):
    """What the objective or one expensive constraint gave at a point. NaN marks what is unknown.

    Attributes:
        values: Its k components, with their `k x d` partials in `jacobian`.
        stds: The standard deviation of each value's noise. `jacobian_stds` has the partials'.
    """

    values: Array
    jacobian: Any = np.nan
    stds: Any = np.nan
    jacobian_stds: Any = np.nan

    @property
    def size(self) -> int | None:
        """How many components the function has, or None if it gave no value."""
        return len(self.values) if np.isfinite(self.values).any() else None

    def cleaned(self, d: int) -> "Output":
        """With every part in its full shape, and NaN for whatever rests on a missing number."""
        has_value = np.isfinite(self.values)
        has_partial = np.broadcast_to(np.isfinite(self.jacobian), (len(has_value), d))
        masks = 2 * [has_value, has_partial & has_value[:, None]]
        return Output(*map(_masked, masks, self))

    @property
    def nbytes(self) -> int:
        """The memory of a cleaned one."""
        return sum(part.nbytes for part in self if any(part.strides))

    @np.errstate(all="ignore")
    def as_merit(self, goal: Goal) -> "Output":
        """The goal's merit of these values, with its partials and its noise to first order."""
        merit, weights = goal.merit(self.values), goal.merit_gradient(self.values)
        # One unknown term makes a sum unknown, which spares a pass over a large blank.
        known = (part if np.isfinite(part[0]).any() else part[:1] for part in self[2:])
        stds = (np.hypot.reduce(np.abs(weights[: len(part)] * part.T), -1) for part in known)
        output = Output(np.array([merit]), (weights @ self.jacobian)[None], *stds)
        return output.cleaned(self.jacobian.shape[-1])


def _masked(is_known: Mask, part: Any) -> Array:
    """With NaN elsewhere. One with nothing known takes no memory, and a large one takes half."""
    if np.isnan(part).all():
        return np.broadcast_to(np.nan, is_known.shape)
    part = np.where(is_known, part, np.nan)
    if part.ndim < 2 or part.size <= _MOST_DOUBLES:
        return part
    sizes = np.fmax.reduce(np.abs(part), 0)
    is_beyond = (sizes > _SINGLE_RANGE) | ((sizes > 0) & (sizes < 1 / _SINGLE_RANGE))
    return part if is_beyond.any() else part.astype(np.float32)


@dataclass(frozen=True)
class Record:
    """One evaluation, as the journal keeps it.

    Attributes:
        outputs: Those of the objective, and then of the expensive constraints, as far as known.
        error: Why a value or a derivative is missing.
        direction: The direction in the unit cube that a rule chose for its derivative, if any.
        cost: What it counts for in the budget.
    """

    x: Array
    outputs: tuple[Output, ...]
    error: str | None
    direction: Array | None
    cost: float = 1.0

    @staticmethod
    def of(
        x: Array,
        outputs: Sequence[Output],
        error: str | None,
        direction: Array | None = None,
        cost: float = 1.0,
    ) -> "Record":
        """A record in which anything that is not finite is marked as unknown."""
        outputs = outputs or [Output(np.full(1, np.nan))]
        if not error and len(bad := outputs[0].values[~np.isfinite(outputs[0].values)]):
            error = f"The value was {bad[0]}."
        return Record(x, tuple(each.cleaned(len(x)) for each in outputs), error, direction, cost)

    @property
    def has_gradient(self) -> bool:
        """Whether the objective gave any partial."""
        return bool(np.isfinite(self.outputs[0].jacobian).any())

    @property
    def awaits_gradient(self) -> bool:
        """Whether it has a value, for which no gradient has been given or paid for."""
        has_value = bool(np.isfinite(self.outputs[0].values).all())
        return has_value and self.cost == 1 and not self.has_gradient

    def within(self, space: Space) -> "Record":
        """Without any partials that were given for inactive parameters."""
        if not space.conditions or (is_active := space.conditions.active(self.x)).all():
            return self
        outputs = (
            o._replace(jacobian=np.where(is_active, o.jacobian, np.nan)) for o in self.outputs
        )
        return replace(self, outputs=tuple(each.cleaned(len(self.x)) for each in outputs))

    def sizes_or(self, others: Sequence[int | None]) -> list[int | None]:
        """Each function's size here, or else the other size if it gave no value."""
        pairs = zip(self.outputs, others, strict=False)
        return [*(output.size or size for output, size in pairs), *others[len(self.outputs) :]]


def checked_stds(
    y_std: Any, grad_std: Any, count: int, space: Space, rows: str = "points"
) -> tuple[Array, Array]:
    """The noise in `count` values and `count x d` partials. One number stands for all."""
    of_values = as_array("y_std", y_std).reshape(-1)
    if of_values.size not in (1, count):
        raise ValueError(
            f"y_std has {of_values.size} numbers for {count} {rows}. Give one, or one for each."
        )
    if np.isscalar(grad_std) or getattr(grad_std, "ndim", None) == 0:
        grad_std = np.full((count, space.num_inputs), as_array("grad_std", grad_std))
    of_partials = space.gradients("grad_std", grad_std, count, rows)
    for name, stds in ("y_std", of_values), ("grad_std", of_partials):
        if len(bad := stds[(stds < 0) | np.isinf(stds)]):
            raise ValueError(
                f"{name} holds {bad[0]}. Give a finite standard deviation of at least 0, or NaN if "
                "it is unknown."
            )
    return np.broadcast_to(of_values, count), of_partials
