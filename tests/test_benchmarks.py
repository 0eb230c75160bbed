"""The runner. CI runs every suite's quick form apart from these."""

import json

import pytest
import torch

from benchmarks.__main__ import main
from benchmarks.footprint import footprint
from benchmarks.suites import conditioning


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.__main__.warm_up", lambda *_: None)
    return lambda *more: main(["conditioning", "--quick", "--out", str(tmp_path), *more])


@pytest.fixture
def seeds(monkeypatch):
    measured, measure = [], conditioning.pairs

    def pairs(settings, gap, seed):
        measured.append(seed)
        return measure(settings, gap, seed)

    monkeypatch.setattr(conditioning, "pairs", pairs)
    return measured


def test_a_run_resumes_after_a_torn_line(run, seeds, tmp_path):
    path, report = tmp_path / "conditioning.jsonl", tmp_path / "conditioning.md"
    run("--runs", "2")
    whole = report.read_text("utf-8")
    path.write_bytes(path.read_bytes()[:-20])
    run("--runs", "2")
    run("--runs", "2")
    assert seeds == [0, 1, 1]
    assert report.read_text("utf-8") == whole
    assert json.loads((tmp_path / "environment.json").read_text())["torch"] in torch.__version__


def test_cases_can_be_chosen_and_measured_again(run, seeds, tmp_path):
    run("--runs", "3", "--only", "seed=0,2")
    assert not (tmp_path / "conditioning.md").exists()
    run("--runs", "3", "--only", "seed=2", "--again")
    assert seeds == [0, 2, 2]


def test_results_from_other_settings_are_not_mixed(run):
    run()
    with pytest.raises(SystemExit, match=r"holds results from dtype torch\.float64"):
        run("--dtype", "float32")


def test_the_threads_are_set_and_recorded(run, monkeypatch, request):
    request.addfinalizer(lambda: torch.set_num_threads(1))
    seen = []
    monkeypatch.setattr("benchmarks.__main__._run", lambda *_: seen.append(torch.get_num_threads()))
    run("--threads", "2")
    assert seen == [2]
    with pytest.raises(SystemExit, match="holds results from threads 2"):
        run()


@pytest.mark.parametrize(
    "wrong", [["--device", "gpu"], ["--only", "seed"], ["--runs", "0"], ["--threads", "0"]]
)
def test_a_bad_option_is_named(wrong, run, capsys):
    with pytest.raises(SystemExit):
        run(*wrong)
    assert f"error: {wrong[0]}" in capsys.readouterr().err


def test_the_footprint_counts_what_is_alive_at_once():
    def call():
        for _ in range(3):
            (torch.ones(10**6, dtype=torch.uint8) + 1)[0].item()

    found = footprint(call, torch.device("cpu"))
    assert (found["megabytes"], found["read_backs"]) == (2, 3)
