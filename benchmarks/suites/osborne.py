"""Whole runs on the 14 noise-free functions of Osborne, Garnett and Roberts (2009)."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.gaps import METHODS, gaps, summaries
from benchmarks.problems.osborne import PROBLEMS
from benchmarks.tables import Report, Tables


def cases(settings: Settings) -> Iterator[Case]:
    functions = settings.pick(PROBLEMS, ["Br"])
    return grid(run, seed=settings.seeds(5), function=functions, method=METHODS)


def run(settings: Settings, seed: int, function: str, method: str) -> Row:
    return gaps(settings, PROBLEMS, function, method, seed)


def report(tables: Tables, folder: Path) -> Report:
    return summaries(tables["run"], folder / "osborne.png")
