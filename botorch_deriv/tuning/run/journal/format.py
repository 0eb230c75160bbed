"""A journal's lines. Each is one evaluation as a JSON object, and says which run it belongs to."""

import json
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.data.record import Output, Record, checked_stds
from botorch_deriv.tuning.data.residuals import checked_fit
from botorch_deriv.tuning.problem.constraints import checked_values
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.journal.description import (
    Description,
    from_json,
    listed,
    space_of,
    to_json,
)
from botorch_deriv.tuning.run.journal.packing import is_packed, packed, unpacked

# A line says the oldest version that can express it, so that older releases can read most.
VERSION, _FIT_VERSION, _SCALAR_VERSION, _BOUNDED_VERSION = 5, 4, 3, 2
_MOST_LISTED = 1000  # Residuals or partials that are more are packed.
_KEYS = "y", "grad", "y_std", "grad_std"
_FIT_KEYS = "residuals", "jac", "residual_std", "jac_std"
OPENING = '{"version": '
ROUNDED = (
    "has had its numbers rounded, as pandas' to_json does. Restore the original if you can, and "
    "edit that as lines of text or with the json module."
)
_ABSENT_FROM_VERSION_1: dict[str, Any] = {"y_std": None, "grad_std": None, "constraints": []}


class Line(NamedTuple):
    """An evaluation and its run's seed.

    Attributes:
        changes: A sentence on each change in the problem since.
        is_rounded: Whether another program has rewritten the line with fewer digits.
        amends: Whether it repeats an earlier evaluation, to add a gradient that was told later.
    """

    record: Record
    seed: int
    changes: list[str]
    is_rounded: bool
    amends: bool


def encode(record: Record, problem: Description, seed: int, amends: bool = False) -> str:
    """One line of strict ASCII JSON, with null for NaN. The seed is text: too long for pandas."""
    (objective, *others), x = record.within(problem.space).outputs, record.x
    is_fit = problem.goal.has_residuals
    version = _BOUNDED_VERSION if problem.space.is_bounded else _SCALAR_VERSION
    keys = _FIT_KEYS if is_fit else _KEYS
    parts = (_encoded(part, problem, x) for part in objective)
    spending = {"cost": record.cost, "amends": amends} if amends or record.cost != 1 else {}
    row = {
        "version": VERSION
        if problem.has_options or spending
        else _FIT_VERSION
        if is_fit
        else version,
        "x": problem.keyed([to_json(value) for value in problem.space.plain(x)], x),
        **({"fit_cost": _cost(objective, problem)} if is_fit else {}),
        **dict(zip(keys, parts, strict=True)),
        "constraints": _encoded_constraints(others, problem, x),
        "direction": None if record.direction is None else listed(record.direction),
        "error": record.error,
        **spending,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "space": problem.described_space,
        "seed": hex(seed),
    }
    return json.dumps(row, allow_nan=False) + "\n"


def decode(line: str, problem: Description) -> Line:
    """What one line holds, in the terms of today's problem.

    Raises:
        ValueError: Saying what is wrong and what to do. The caller prefixes the line's number.
    """
    is_rounded = False
    try:
        row = json.loads(line)
        if row["version"] > VERSION:
            refusal = (
                f"has format version {row['version']}, and this release reads up to {VERSION}. "
                "Upgrade botorch_deriv."
            )
        elif ("residuals" in row) != problem.goal.has_residuals:
            kind = "residuals" if "residuals" in row else "one value"
            refusal = (
                f"holds {kind}, unlike this run. least_squares and minimize cannot share a "
                "journal, so give the path of a new file."
            )
        elif not problem.has_parameters_of(row["space"]):
            refusal = (
                f"is from other bounds, {row['space']}, where these are {problem.described_space}. "
                "Ranges and choices may change, but not the parameters or their kinds. Pass the "
                "same ones, or use a new journal and tell it the old results."
            )
        else:
            row = _ABSENT_FROM_VERSION_1 | row if row["version"] == 1 else row
            limits = [{"lb": each["lb"], "ub": each["ub"]} for each in row["constraints"]]
            is_rounded = problem.is_rounded_in(row["space"], limits)
            box = space_of(row["space"])  # Refuses bounds that are not valid.
            if row["version"] == 1:
                box.points("x", row["x"])  # That version kept to its bounds.
            elif box.conditions:
                box.points("x", _point(row), anywhere=True)  # It lacks no active parameter.
            changes = [] if is_rounded else problem.changes_since(row["space"], limits)
            record, seed = _record(row, problem), int(row["seed"], 16)
            return Line(record, seed, changes, is_rounded, bool(row.get("amends")))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        remedy = "Mend that line or delete it, or give the path of a new file."
        raise ValueError(
            f"is not an evaluation ({type(error).__name__}: {error}). "
            + (f"It {ROUNDED}" if is_rounded else remedy)
        ) from error
    raise ValueError(refusal)


def _point(row: dict[str, Any]) -> Any:
    if isinstance(point := row["x"], dict):
        return {name: from_json(value) for name, value in point.items()}
    return [from_json(value) for value in point]


def _vector(row: dict[str, Any], space: Space) -> Array:
    """A line's point. A parameter that was inactive then and is active now is NaN."""
    point, labels = _point(row), space.labels
    absent = [i for i, name in enumerate(space.names or ()) if "when" in row["space"][name]]
    if absent := [i for i in absent if labels[i] not in point]:
        point = point | {labels[i]: space.plain(space.resting)[i] for i in absent}
    (x,) = space.points("x", point, anywhere=True, exact=True)
    x[absent] = np.nan
    return space.settled(x)


def _record(row: dict[str, Any], problem: Description) -> Record:
    x = _vector(row, space := problem.space)
    direction = None
    if row["direction"] is not None:
        direction = problem.direction_from(row["space"], x, as_array("direction", row["direction"]))
    if isinstance(row.get("y"), str | bool) or not isinstance(row["error"], str | None):
        raise TypeError("y must be a number or null, and error text or null.")
    outputs = [_residuals(row, problem) if problem.goal.has_residuals else _value(row, problem)]
    for entry in row["constraints"]:
        values = checked_values("a constraint's values", as_array("values", entry["values"]), None)
        outputs.append(Output(values, space.gradients("jac", entry["jac"], len(values), "values")))
    # Nothing says which function gave which values, so they are matched only by their order.
    is_matched = len(outputs) == len(problem.goal.functions)
    cost = 1.0 if row.get("cost") is None else row["cost"]
    if isinstance(cost, str | bool) or not 1 <= cost < np.inf:
        raise ValueError("cost must be a number of at least 1, or null.")
    return Record.of(x, outputs if is_matched else outputs[:1], row["error"], direction, cost)


def _encoded_constraints(outputs: list[Output], problem: Description, x: Array) -> list[Any]:
    entries = [limits | {"values": None, "jac": None} for limits in problem.described_limits]
    for entry, output in zip(entries, outputs, strict=False):
        entry.update(values=listed(output.values), jac=_rows(output.jacobian, problem, x))
    return entries


def _rows(matrix: Array, problem: Description, x: Array) -> list[Any] | None:
    return None if np.isnan(matrix).all() else [problem.keyed(listed(row), x) for row in matrix]


def _encoded(part: Array, problem: Description, x: Array) -> Any:
    """The objective's values, partials or noise. A lone value is bare, and not in a list of one."""
    if np.isnan(part).all():
        return None
    if problem.goal.has_residuals and part.size > _MOST_LISTED:
        return packed(part)
    items: Any = _rows(part, problem, x) if part.ndim > 1 else listed(part)
    return items if problem.goal.has_residuals else items[0]


@np.errstate(all="ignore")
def _cost(output: Output, problem: Description) -> float | None:
    """It is there for whoever reads the file, and is never read back."""
    return listed(np.array([problem.goal.merit(output.values)]))[0] if output.size else None


def _value(row: dict[str, Any], problem: Description) -> Output:
    y, space = checked_values("y", as_array("y", row["y"]), 1), problem.space
    stds = checked_stds(row["y_std"], row["grad_std"], 1, space)
    return Output(y, space.gradients("grad", row["grad"], 1), *stds)


def _residuals(row: dict[str, Any], problem: Description) -> Output:
    space, parts = problem.space, [row[key] for key in _FIT_KEYS]
    # A packed matrix has its columns in the order of its own line's names.
    order = [[*row["space"]].index(name) for name in space.names] if space.names else slice(None)
    for i in (i for i, part in enumerate(parts) if is_packed(part)):
        array = unpacked(parts[i])
        parts[i] = array[:, order] if array.ndim > 1 else array
    return checked_fit(parts, _FIT_KEYS, problem.goal.objective_size, space)
