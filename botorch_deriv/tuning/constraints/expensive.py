"""The results of expensive constraints, whose sizes may be known only once one has come."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.constraints.forms import checked_values
from botorch_deriv.tuning.constraints.limits import Limits
from botorch_deriv.tuning.space.box import Space


@dataclass(frozen=True)
class ConstraintResults:
    """The expensive constraints at one point, end to end, in the user's units.

    Attributes:
        sizes: How many of the k components each constraint has.
        values: k values, with NaN for each unknown one.
        jacobian: `k x d`, likewise.
    """

    sizes: tuple[int, ...]
    values: Array
    jacobian: Array

    @staticmethod
    def of(values: Sequence[Array], jacobian: Array) -> "ConstraintResults":
        """From each constraint's values. Anything that is not finite is marked as unknown."""
        joined = np.concatenate(values)
        is_known = np.isfinite(joined)
        jacobian = np.where(np.isfinite(jacobian) & is_known[:, None], jacobian, np.nan)
        sizes = tuple(map(len, values))
        return ConstraintResults(sizes, np.where(is_known, joined, np.nan), jacobian)

    @property
    def known_sizes(self) -> list[int | None]:
        """The sizes, with None for a constraint that gave no value, and so may have any."""
        return [len(values) if np.isfinite(values).any() else None for values, _ in self.parts()]

    def parts(self) -> list[tuple[Array, Array]]:
        """Each constraint's values and Jacobian."""
        cuts = np.cumsum(self.sizes)[:-1]
        return list(zip(np.split(self.values, cuts), np.split(self.jacobian, cuts), strict=True))


def stacked(
    results: Sequence[ConstraintResults | None], limits: Sequence[Limits], d: int
) -> tuple[list[int], Array, Array]:
    """The constraints' sizes, and their `n x k` values and `n x k x d` Jacobians.

    A constraint has the size of its latest result. A journal's result of another size is from
    another function, and counts as unknown.
    """
    found = [each.size for each in limits]
    for result in filter(None, reversed(results)):
        if all(found := [old or new for old, new in zip(found, result.known_sizes, strict=True)]):
            break
    sizes = tuple(size or 1 for size in found)
    values = np.full((len(results), sum(sizes)), np.nan)
    jacobians, ends = np.full((*values.shape, d), np.nan), np.cumsum(sizes)
    for i, each in enumerate(results):
        if each is not None and each.sizes == sizes:
            values[i], jacobians[i] = each.values, each.jacobian
        elif each is not None:
            for (part, jacobian), size, end in zip(each.parts(), sizes, ends, strict=True):
                if len(part) == size:
                    values[i, end - size : end], jacobians[i, end - size : end] = part, jacobian
    return list(sizes), values, jacobians


def settled_sizes(
    sizes: Sequence[int | None],
    results: ConstraintResults,
    limits: Sequence[Limits],
    earlier: Sequence[ConstraintResults | None],
) -> list[int | None]:
    """The sizes with those that a new result shows. It overrules only a journal's results."""
    for i, (settled, size) in enumerate(zip(sizes, results.known_sizes, strict=True)):
        if size is None or size == settled:
            continue
        change = (
            f"The value of {limits[i].name} has {size} components, where its earlier values have"
        )
        if settled is not None:
            raise ValueError(f"{change} {settled}. Give the same number every time.")
        old = (each.known_sizes[i] for each in reversed(earlier) if each is not None)
        if (last := next(filter(None, old), size)) != size:
            warnings.warn(f"{change} {last}. Those are not used.", RuntimeWarning, stacklevel=2)
    return [old or new for old, new in zip(sizes, results.known_sizes, strict=True)]


def told_results(
    values: Any,
    grads: Any,
    count: int,
    limits: Sequence[Limits],
    sizes: Sequence[int | None],
    space: Space,
) -> list[ConstraintResults | None]:
    """Check `tell`'s arguments for `count` points. A point with no known value gets None.

    Args:
        sizes: Each constraint's number of components, where that is known.
    """
    if values is None and grads is None:
        return [None] * count
    if not limits:
        raise ValueError(
            "constraint_values and constraint_grads are for expensive constraints, and there are "
            "none. Pass them to Optimizer as constraints. Known ones are computed, and not told."
        )
    if values is None:
        raise ValueError("constraint_grads needs constraint_values. Give both.")
    results: list[ConstraintResults | None] = []
    rows = (
        _by_point("constraint_values", values, count),
        _by_point("constraint_grads", grads, count),
    )
    for value, grad in zip(*rows, strict=True):
        if _is_unknown(value):
            results.append(None)
            continue
        parts = _by_constraint(value, limits, sizes)
        result = ConstraintResults.of(parts, _jacobian(grad, [*map(len, parts)], space))
        sizes = [old or new for old, new in zip(sizes, result.known_sizes, strict=True)]
        results.append(result)
    return results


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


def _jacobian(grad: Any, sizes: Sequence[int], space: Space) -> Array:
    """One point's Jacobian, given as an entry for each constraint or as all their rows."""
    name, entries = "constraint_grads", _entries(grad)
    if entries is not None and len(entries) == len(sizes):
        with suppress(ValueError, TypeError):
            pairs = zip(entries, sizes, strict=True)
            return np.vstack([space.gradients(name, entry, size) for entry, size in pairs])
    return space.gradients(name, grad, sum(sizes), "components")
