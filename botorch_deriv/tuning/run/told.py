"""Reading results, in the forms that `Optimizer.tell` takes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.data.record import Output, checked_stds
from botorch_deriv.tuning.data.residuals import checked_fit
from botorch_deriv.tuning.problem.constraints import checked_values
from botorch_deriv.tuning.problem.limits import Limits
from botorch_deriv.tuning.problem.space import Space


def told_values(given: Sequence[Any], count: int, space: Space) -> list[Output]:
    """The objective's output at each of `count` points, from `y`, `grad` and their noise."""
    y, grad, y_std, grad_std = given
    if len(values := as_array("y", y).reshape(-1)) != count:
        raise ValueError(
            f"y has {values.size} values, but x has {count} points. Give one for each."
        )
    gradients = space.gradients("grad", grad, count)
    parts = values, gradients, *checked_stds(y_std, grad_std, count, space)
    return [Output(*(part[i, None] for part in parts)) for i in range(count)]


def told_residuals(
    given: Sequence[Any], count: int, size: int | None, space: Space
) -> list[Output]:
    """The same for a fit, of which there must be `size` residuals unless that is None."""
    names = "y", "grad", "y_std", "grad_std"
    columns = [_for_each(name, each, count) for name, each in zip(names, given, strict=True)]
    return [checked_fit(parts, names, size, space) for parts in zip(*columns, strict=True)]


def told_outputs(
    values: Any,
    grads: Any,
    count: int,
    limits: Sequence[Limits],
    sizes: Sequence[int | None],
    space: Space,
) -> list[list[Output]]:
    """Each constraint's output at each of `count` points. A point with no known value has none.

    Args:
        sizes: Each constraint's number of components, where that is known.
    """
    if not limits and not (values is None and grads is None):
        raise ValueError(
            "constraint_values and constraint_grads are for expensive constraints, and there are "
            "none. Pass them to Optimizer as constraints. Known ones are computed, and not told."
        )
    if values is None and grads is not None:
        raise ValueError("constraint_grads needs constraint_values. Give both.")
    found: list[list[Output]] = []
    rows = (
        _by_point("constraint_values", values, count),
        _by_point("constraint_grads", grads, count),
    )
    for value, grad in zip(*rows, strict=True):
        found.append([])
        if not _is_unknown(value):
            parts = _by_constraint(value, limits, sizes)
            found[-1] += map(Output, parts, _jacobians(grad, [*map(len, parts)], space))
            sizes = [old or new.size for old, new in zip(sizes, found[-1], strict=True)]
    return found


def told_gradient(
    outputs: Sequence[Output], given: Sequence[Any], is_fit: bool, space: Space
) -> list[Output]:
    """One point's outputs, with the `grad`, `grad_std` and `constraint_grads` told later."""
    (grad, grad_std, grads), (objective, *others) = given, outputs
    if is_fit:
        parts = objective.values, grad, objective.stds, grad_std
        (objective,) = told_residuals(parts, 1, None, space)
    else:
        (objective,) = told_values((objective.values, grad, objective.stds, grad_std), 1, space)
    if grads is None:
        return [objective, *others]
    if not others:
        raise ValueError("constraint_grads is given, but x has no constraint_values. Drop it.")
    (grads,), sizes = _by_point("constraint_grads", grads, 1), [len(o.values) for o in others]
    pairs = zip(others, _jacobians(grads, sizes, space), strict=True)
    return [objective, *(other._replace(jacobian=jacobian) for other, jacobian in pairs)]


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    """A fit's argument for each point. One number will do for all the noise."""
    is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
    if count == 1:
        return value if isinstance(value, list) and len(value) == 1 else [value]
    if value is None or (name.endswith("_std") and not is_list):
        return [value] * count
    if not is_list or len(entries := [*value]) != count:
        raise ValueError(f"{name} must have an entry for each of the {count} points of x.")
    return entries


def _entries(value: Any) -> list[Any] | None:
    """The items of a list, an array or a tensor. None for anything else."""
    value = value.tolist() if isinstance(value, np.ndarray | Tensor) else value
    return list(value) if isinstance(value, list | tuple) else None


def _is_unknown(value: Any) -> bool:
    if entries := _entries(value):
        return all(map(_is_unknown, entries))
    numbers = as_array("constraint_values", value)
    return numbers.size > 0 and bool(np.isnan(numbers).all())


def _by_point(name: str, value: Any, count: int) -> list[Any]:
    entries = _entries(value)
    if count == 1:
        return entries if entries is not None and len(entries) == 1 else [value]
    if entries is None and not isinstance(value, Mapping) and _is_unknown(value):
        return [None] * count
    if entries is None or len(entries) != count:
        raise ValueError(f"{name} must have an entry for each of the {count} points of x.")
    return entries


def _by_constraint(
    value: Any, limits: Sequence[Limits], sizes: Sequence[int | None]
) -> list[Array]:
    """One point's values, given as an entry for each constraint or as all their components."""
    entries = [value] if len(limits) == 1 else _entries(value) or [value]
    if len(entries) != len(limits):
        joined = checked_values("constraint_values", value, None)
        spare = len(joined) - sum(size or 0 for size in sizes)
        if list(sizes).count(None) != (spare > 0) or spare < 0:
            raise ValueError(
                f"constraint_values has {len(joined)} numbers for a point, which cannot be shared "
                f"among {len(limits)} expensive constraints. Give a list with an entry for each."
            )
        entries = np.split(joined, np.cumsum([size or spare for size in sizes])[:-1])
    return [
        np.full(size or 1, np.nan)
        if entry is None
        else checked_values(f"constraint_values for {each.name}", entry, size)
        for entry, each, size in zip(entries, limits, sizes, strict=True)
    ]


def _jacobians(grad: Any, sizes: Sequence[int], space: Space) -> list[Array]:
    """One point's Jacobians, given as an entry for each constraint or as all their rows."""
    name, entries = "constraint_grads", _entries(grad)
    if entries is not None and len(entries) == len(sizes):
        with suppress(ValueError, TypeError):
            pairs = zip(entries, sizes, strict=True)
            return [space.gradients(name, entry, size) for entry, size in pairs]
    return np.split(space.gradients(name, grad, sum(sizes), "components"), np.cumsum(sizes)[:-1])
