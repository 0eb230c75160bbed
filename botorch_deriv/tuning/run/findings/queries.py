"""Answering an `Optimizer`'s questions about its objective."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.findings.model import Findings
from botorch_deriv.tuning.run.findings.notes import notes_of
from botorch_deriv.tuning.schedule.claims import Schedule

MAX_POINTS = 1_000_000
# Each run's last model, with the table that it is of. It is no part of the run's state.
_LATEST = WeakKeyDictionary[Schedule, tuple[Table, Findings]]()


def predictions(schedule: Schedule, points: Any) -> tuple[Any, Any]:
    """What `Optimizer.predict` gives."""
    space = schedule.history.space
    if len(X := space.points("points", points, anywhere=True)) > MAX_POINTS:
        raise ValueError(f"points has {len(X):,} rows. Pass at most {MAX_POINTS:,} at a time.")
    _check_modelled(X, space)
    findings = _findings(schedule)
    mean, std = findings.moments(X) if len(X) else (np.empty(0), np.empty(0))
    return (mean.item(), std.item()) if len(X) == 1 and not _is_nested(points) else (mean, std)


def importances(schedule: Schedule) -> dict[str, float] | Array:
    """What `Optimizer.importances` gives."""
    shares, names = _findings(schedule).importances, schedule.history.space.names
    return shares.copy() if names is None else dict(zip(names, shares.tolist(), strict=True))


def _findings(schedule: Schedule) -> Findings:
    history = schedule.history
    if schedule not in _LATEST or _LATEST[schedule][0] is not history.table:
        notes = notes_of(history, schedule.is_local)
        _LATEST[schedule] = history.table, Findings(notes, schedule.modeller.device)
    return _LATEST[schedule][1]


def _check_modelled(X: Array, space: Space) -> None:
    """A model reaches past the bounds, but only along the axes that it has."""
    is_log = np.array([getattr(each, "log", False) for each in space.parameters])
    is_held = space.is_categorical | (space.low == space.high)
    for is_bad, reason in (
        (is_held & ((space.low > X) | (space.high < X)), "bounds do not offer that"),
        (is_log & (X <= 0), "it is on a log scale"),
    ):
        for row, index in np.argwhere(is_bad)[:1]:
            raise ValueError(
                f"points has {space.labels[index]} = {space.plain(X[row])[index]!r}, but {reason}. "
                f"Give a value of {space.parameters[index]}."
            )


def _is_nested(points: Any) -> bool:
    """Whether one point has come in a list of its own."""
    is_list = isinstance(points := _listed(points), list | tuple)
    return is_list and isinstance(_listed(points[0]), Mapping | list | tuple)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
