"""Reading a journal from outside its run, with no lock and with no problem given."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import as_array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.record import Output, Record
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.limits import Limits
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.problem.squares import SumOfSquares
from botorch_deriv.tuning.run.journal.description import Description, space_of
from botorch_deriv.tuning.run.journal.file import check_file, decoded, whole_lines


def read_history(given: str | os.PathLike[str]) -> tuple[History, bool]:
    """A journal's evaluations in the problem of its last line, and whether that is a fit.

    A line that is being written is passed over. A fit's residuals are reduced to their cost.
    """
    check_file(path := Path(given).expanduser().absolute())
    if not path.exists():
        raise FileNotFoundError(f"journal {path} does not exist. Give the path that the run had.")
    lines, _ = whole_lines(path.read_bytes(), path)
    if not any(map(bytes.strip, lines)):
        raise ValueError(f"journal {path} holds no evaluation. Wait for the run's first.")
    try:
        rows = [_heading(line) for line in lines if line.strip()]
        last = [row for row in rows if "space" in row and "constraints" in row][-1:] or rows[-1:]
        problem = _problem(last[0])
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"journal {path} has a line that is not an evaluation ({type(error).__name__}: "
            f"{error}). Give the path that a run had as its journal, or mend that line."
        ) from error
    records, goal = decoded(lines, path, problem)[0], problem.goal
    if goal.has_residuals:
        records = _costs(records, [row["fit_cost"] for row in rows if "fit_cost" in row], goal)
    history = History(Region(problem.space), Goal(goal.limits), 0)
    history.add(records)
    return history, goal.has_residuals


def _heading(line: bytes) -> dict[str, Any]:
    """A line less its numbers, which may be many."""
    return {k: v for k, v in json.loads(line).items() if k in ("space", "constraints", "fit_cost")}


def _problem(row: dict[str, Any]) -> Description:
    limits = [
        Limits(
            f"constraint {i}",
            np.nan_to_num(as_array("lb", each["lb"]), nan=-np.inf),
            np.nan_to_num(as_array("ub", each["ub"]), nan=np.inf),
            place=i,
        )
        for i, each in enumerate(row.get("constraints", ()))
    ]
    shared = space_of(row["space"])  # It is cached, and reading a dropped choice changes a space.
    parameters = shared.parameters
    space = Space(dict(zip(shared.names, parameters, strict=True)) if shared.names else parameters)
    return Description(space, (SumOfSquares if "fit_cost" in row else Goal)(limits))


@np.errstate(all="ignore")
def _costs(records: Sequence[Record], costs: Sequence[float | None], goal: Goal) -> list[Record]:
    """A journal lacks `sigma` and `loss`, so has a cost's gradient only if both are plain."""
    found = []
    for record, cost in zip(records, costs, strict=True):
        merit, given = record.outputs[0].as_merit(goal), as_array("fit_cost", [cost])
        merit = merit if np.allclose(merit.values, given, atol=0) else Output(given)
        found.append(Record.of(record.x, [merit, *record.outputs[1:]], record.error))
    return found
