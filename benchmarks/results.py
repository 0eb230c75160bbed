"""The folder of results: a line of JSON for each case, and a record of what they were made on."""

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import torch

from benchmarks.cases import Case, Row, Settings

_PACKAGES = ("botorch-deriv", "torch", "gpytorch", "botorch", "numpy", "scipy", "optuna")


def claim(folder: Path, settings: Settings) -> None:
    """Record the environment, or refuse a folder whose results come from another."""
    path, ours = folder / "environment.json", _environment(settings)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(ours, indent=2) + "\n")
    theirs = json.loads(path.read_text())
    if changes := [f"{key} {theirs.get(key)}" for key in ours if theirs.get(key) != ours[key]]:
        raise SystemExit(
            f"--out: {folder} holds results from {', '.join(changes)}, which would not compare "
            "with new ones. Name another folder."
        )


class Results:
    """One suite's. A case's last line counts, and a line that a crash cut short does not."""

    def __init__(self, path: Path) -> None:
        self._path, self._entries = path, {}
        for line in path.read_text().splitlines() if path.exists() else ():
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            self._entries[_key(entry["table"], entry["labels"])] = entry

    def __contains__(self, case: Case) -> bool:
        return _key(case.table, case.labels) in self._entries

    def add(self, case: Case, rows: list[Row], cost: Row) -> None:
        entry = {"table": case.table, "labels": case.labels, **cost, "rows": rows}
        line = json.dumps(entry, default=lambda value: value.tolist())
        with self._path.open("ab+") as file:
            file.seek(max(0, file.tell() - 1))
            file.write(b"\n" * (file.read() not in (b"", b"\n")) + line.encode() + b"\n")
        self._entries[_key(case.table, case.labels)] = json.loads(line)

    def tables(self, cases: list[Case]) -> dict[str, pd.DataFrame]:
        """The rows of these cases, each with its labels."""
        rows: dict[str, list[Row]] = {}
        for case in cases:
            entry = self._entries[_key(case.table, case.labels)]
            rows.setdefault(case.table, []).extend(case.labels | row for row in entry["rows"])
        return {name: pd.DataFrame(each) for name, each in rows.items()}


def _key(table: str, labels: Row) -> str:
    return json.dumps([table, labels], sort_keys=True)


def _environment(settings: Settings) -> Row:
    is_cuda = settings.device.type == "cuda"
    return {
        "device": torch.cuda.get_device_name(settings.device) if is_cuda else str(settings.device),
        "dtype": str(settings.dtype),
        "quick": settings.quick,
        "processor": _processor(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: version(name) for name in _PACKAGES},
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else ()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
