"""The same protocol as `osborne`, on functions that are unlike those."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.gaps import METHODS, gaps, summaries
from benchmarks.problems.further import PROBLEMS
from benchmarks.tables import Report, Tables


def cases(settings: Settings) -> Iterator[Case]:
    functions = settings.pick(PROBLEMS, ["Beale"])
    return grid(run, seed=settings.seeds(3), function=functions, method=METHODS)


def run(settings: Settings, seed: int, function: str, method: str) -> Row:
    return gaps(settings, PROBLEMS, function, method, seed)


def report(tables: Tables, folder: Path) -> Report:
    return summaries(tables["run"], folder / "further.png")
