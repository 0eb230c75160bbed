"""A journal's lines. Each is one evaluation as a JSON object, and says which run it belongs to."""

import json
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.constraints.expensive import ConstraintResults
from botorch_deriv.tuning.constraints.forms import checked_values
from botorch_deriv.tuning.journal.problem import Problem, from_json, listed, space_of, to_json
from botorch_deriv.tuning.record import Record, checked_stds

VERSION = 2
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
    """

    record: Record
    seed: int
    changes: list[str]
    is_rounded: bool


def encode(record: Record, problem: Problem, seed: int) -> str:
    """One line of strict ASCII JSON, with null for NaN. The seed is text: too long for pandas."""
    row = {
        "version": VERSION,
        "x": problem.keyed([to_json(value) for value in problem.space.plain(record.x)]),
        "y": None if np.isnan(record.y) else record.y,
        "grad": problem.keyed(_numbers(record.gradient)),
        "y_std": None if np.isnan(record.y_std) else record.y_std,
        "grad_std": problem.keyed(_numbers(record.gradient_std)),
        "constraints": _encoded_constraints(record.constraints, problem),
        "direction": _numbers(record.direction),
        "error": record.error,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "space": problem.described_space,
        "seed": hex(seed),
    }
    return json.dumps(row, allow_nan=False) + "\n"


def decode(line: str, problem: Problem) -> Line:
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
            changes = [] if is_rounded else problem.changes_since(row["space"], limits)
            return Line(_record(row, problem), int(row["seed"], 16), changes, is_rounded)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        remedy = "Mend that line or delete it, or give the path of a new file."
        raise ValueError(
            f"is not an evaluation ({type(error).__name__}: {error}). "
            + (f"It {ROUNDED}" if is_rounded else remedy)
        ) from error
    raise ValueError(refusal)


def _record(row: dict[str, Any], problem: Problem) -> Record:
    space, point = problem.space, row["x"]
    if isinstance(point, dict):
        point = {name: from_json(value) for name, value in point.items()}
    else:
        point = [from_json(value) for value in point]
    (x,) = space.points("x", point, anywhere=True, exact=True)
    (gradient,) = space.gradients("grad", row["grad"], 1)
    direction = np.full(space.num_axes, np.nan)
    if row["direction"] is not None:
        direction = problem.direction_from(row["space"], x, as_array("direction", row["direction"]))
    if isinstance(row["y"], str | bool) or not isinstance(row["error"], str | None):
        raise TypeError("y must be a number or null, and error text or null.")
    y, constraints = as_array("y", row["y"]).item(), _constraints(row["constraints"], problem)
    (y_std,), (gradient_std,) = checked_stds(row["y_std"], row["grad_std"], 1, space)
    return Record.of(x, y, gradient, direction, row["error"], y_std, gradient_std, constraints)


def _encoded_constraints(results: ConstraintResults | None, problem: Problem) -> list[Any]:
    entries = [limits | {"values": None, "jac": None} for limits in problem.described_limits]
    for entry, (values, jacobian) in zip(entries, results.parts() if results else (), strict=False):
        entry["values"] = listed(values)
        if np.isfinite(jacobian).any():
            entry["jac"] = [problem.keyed(listed(row)) for row in jacobian]
    return entries


def _constraints(entries: list[Any], problem: Problem) -> ConstraintResults | None:
    """Nothing says which function gave which values, so they are matched only by their order."""
    parts, jacobians = [], []
    for entry in entries:
        values = np.nan if entry["values"] is None else entry["values"]
        parts.append(checked_values("a constraint's values", values, None))
        jacobians.append(problem.space.gradients("jac", entry["jac"], len(parts[-1]), "values"))
    if not parts or len(parts) != len(problem.limits):
        return None
    return ConstraintResults.of(parts, np.vstack(jacobians))


def _numbers(vector: Array) -> list[float | None] | None:
    return None if np.isnan(vector).all() else listed(vector)
