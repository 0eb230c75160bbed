"""Measure the suites, and write their JSON, tables and plots. The same command resumes."""

import argparse
import warnings
import zlib
from importlib import import_module
from pathlib import Path

import matplotlib
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.cases import Case, Settings
from benchmarks.harness import timed, warm_up
from benchmarks.results import Results, claim
from benchmarks.suites import NAMES
from benchmarks.tables import markdown
from botorch_deriv.numerics.checks import checked_device


def main(command: list[str] | None = None) -> None:
    arguments = _parse(command)
    dtype = getattr(torch, arguments.dtype)
    settings = Settings(
        arguments.device, dtype, arguments.quick, arguments.runs, arguments.first_seed
    )
    threads = arguments.threads
    marks = [f"{threads}-threads"] * (threads > 1) + ["quick"] * arguments.quick
    name = "-".join([arguments.device.type, arguments.dtype, *marks])
    folder = arguments.out or Path("results", name)
    matplotlib.use("agg")
    torch.set_num_threads(threads)
    claim(folder, settings)
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        for suite in arguments.suites or NAMES:
            _run(suite, settings, folder, arguments.only, arguments.again)


def _run(name: str, settings: Settings, folder: Path, only: list[list[str]], again: bool) -> None:
    suite = import_module(f"benchmarks.suites.{name}")
    if settings.dtype != torch.float64 and not getattr(suite, "ANY_DTYPE", False):
        print(f"{name} runs in float64 only, and is left out.")
        return
    cases, results = list(suite.cases(settings)), Results(folder / f"{name}.jsonl")
    chosen = [case for case in cases if all(_matches(case, *condition) for condition in only)]
    for case in tqdm([case for case in chosen if again or case not in results], name):
        _measure(case, settings, results)
    if missing := sum(case not in results for case in cases):
        print(f"{name} lacks {missing} of {len(cases)} cases. Its report waits for them.")
        return
    tables = suite.report(results.tables(cases), folder)
    text = "\n".join(f"### {title}\n\n{markdown(table)}" for title, table in tables)
    (folder / f"{name}.md").write_text(text, "utf-8")
    print(f"\n## {name}\n\n{text}", flush=True)


def _measure(case: Case, settings: Settings, results: Results) -> None:
    warm_up(settings.device, settings.dtype)
    # So a case draws the same numbers whichever others have run.
    torch.manual_seed(zlib.crc32(repr(case.labels).encode()))
    if is_cuda := settings.device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(settings.device)
    rows, seconds = timed(case.measure, settings, **case.labels)
    cost = {"seconds": seconds}
    if is_cuda:
        cost["peak_bytes"] = torch.cuda.max_memory_allocated(settings.device)
    results.add(case, rows if isinstance(rows, list) else [rows], cost)


def _matches(case: Case, label: str, values: str) -> bool:
    return str({"table": case.table, **case.labels}.get(label)) in values.split(",")


def _parse(command: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", help=f"any of {', '.join(NAMES)}; the default is all")
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--dtype", choices=("float64", "float32"), default="float64")
    add("--threads", type=int, default=1, help="for torch and BLAS, ours and the peers' alike")
    add("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    add("--out", type=Path, help="the folder of results; the default is results/DEVICE-DTYPE")
    add("--runs", type=int, help="how many seeds, in place of each suite's own number")
    add("--first-seed", type=int, default=0)
    add("--only", action="append", default=[], metavar="LABEL=A,B", help="measure only these")
    add("--again", action="store_true", help="measure cases that have results too")
    arguments = parser.parse_args(command)
    arguments.only = [condition.split("=", 1) for condition in arguments.only]
    if unknown := [name for name in arguments.suites if name not in NAMES]:
        parser.error(f"there is no suite {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if any(len(condition) < 2 for condition in arguments.only):
        parser.error("--only takes a label and its values, as in --only seed=0,1.")
    if arguments.first_seed < 0 or (arguments.runs is not None and arguments.runs < 1):
        parser.error("--runs must be at least 1, and --first-seed at least 0.")
    if arguments.threads < 1:
        parser.error("--threads must be at least 1.")
    try:
        arguments.device = checked_device(arguments.device)
    except ValueError as error:
        parser.error(f"--{error}")
    return arguments


if __name__ == "__main__":
    main()
