"""Reading a journal from outside its run, with no lock and with no problem given."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array, as_array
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
    if not (written := [line for line in lines if line.strip()]):
        raise ValueError(f"journal {path} holds no evaluation. Wait for the run's first.")
    try:
        problem = _problem(json.loads(written[-1]))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"journal {path} ends in a line that is not an evaluation ({type(error).__name__}: "
            f"{error}). Give the path that a run had as its journal, or mend that line."
        ) from error
    records, goal = decoded(lines, path, problem)[0], problem.goal
    if goal.has_residuals:
        costs = dict(_cost_on(line, path, problem) for line in written)
        records = [_with_cost(each, costs[_key(each)], goal) for each in records]
    history = History(Region(problem.space), Goal(goal.limits), 0)
    history.add(records)
    return history, goal.has_residuals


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
    return Description(space, (SumOfSquares if "residuals" in row else Goal)(limits))


def _cost_on(line: bytes, path: Path, problem: Description) -> tuple[bytes, Array]:
    """A line's cost by its residuals, since lines and evaluations are not one to one."""
    (record,) = decoded([line], path, problem)[0]
    return _key(record), as_array("fit_cost", [json.loads(line).get("fit_cost")])


def _key(record: Record) -> bytes:
    return record.outputs[0].values.tobytes()


@np.errstate(all="ignore")
def _with_cost(record: Record, cost: Array, goal: Goal) -> Record:
    """A journal lacks `sigma` and `loss`, so has a cost's gradient only if both are plain."""
    merit = record.outputs[0].as_merit(goal)
    merit = merit if np.allclose(merit.values, cost, atol=0) else Output(cost)
    return Record.of(record.x, [merit, *record.outputs[1:]], record.error)
