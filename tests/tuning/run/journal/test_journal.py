import codecs
import gc
import json
import multiprocessing
import os
import pickle
import random
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest

from botorch_deriv import Integer, Optimizer, Real, minimize
from tests.oracles.dice import DATA
from tests.tuning.objectives import bowl

SQUARE = [(0, 1)] * 2
NAMED = {"rate": Real(1e-4, 1, log=True), "größe": Integer(1, 5)}
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "run.jsonl"


def run(path, budget, fun=bowl, **settings):
    return minimize(fun, SQUARE, budget=budget, jac=True, journal=path, progress=False, **settings)


def contents(path, bounds=SQUARE):
    with Optimizer(bounds, journal=path, noisy=False) as optimizer:
        return optimizer.result()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"acquisition": "directional", "noisy": True}])
def test_restoring_between_every_step_changes_nothing(path, settings):
    whole = run(None, 7, seed=3, x0=[0.9, 0.9], **settings)
    for budget in range(1, 8):
        calls = []
        seed = 3 if budget == 1 else None  # The journal knows it.
        part = run(
            path,
            budget,
            lambda x, c=calls: c.append(x) or bowl(x),
            seed=seed,
            x0=[0.9, 0.9],
            **settings,
        )
        assert len(calls) == 1
    assert np.array_equal(part.X, whole.X)
    assert np.array_equal(part.x, whole.x)
    assert run(path, 5, lambda x: 1 / 0, **settings).nfev == 7


def test_pandas_reads_a_row_for_each_evaluation(path):
    with Optimizer(NAMED, journal=path) as optimizer:
        optimizer.tell({"rate": 0.25, "größe": 2}, 1.5, {"rate": -3, "größe": np.inf})
        optimizer.tell({"rate": 0.5, "größe": 3}, None, error="Out of\nmemory \u2028")
        table = pd.read_json(path, lines=True)
    assert table.x.tolist() == [{"rate": 0.25, "größe": 2}, {"rate": 0.5, "größe": 3}]
    assert table.grad[0] == {"rate": -3, "größe": None}
    np.testing.assert_equal(table.y.to_numpy(), [1.5, np.nan])
    assert contents(path, NAMED).errors == [None, "Out of\nmemory \u2028"]
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_format_version_1_opens_with_the_names_in_any_order(path):
    path.parent.mkdir()
    shutil.copy(DATA / "journal_v1.jsonl", path)
    with Optimizer(dict(reversed(NAMED.items())), journal=path) as optimizer:
        result, records = optimizer.result(), optimizer._planner.history.records
    gradients = np.vstack([record.outputs[0].jacobian for record in records])
    assert (result.x, result.fun, result.nfev) == ({"größe": 2, "rate": 0.01}, 0.25, 3)
    assert result.errors == [None, None, "MemoryError: no room"]
    np.testing.assert_equal(gradients, [[np.nan, -3.5], [np.nan] * 2, [np.nan] * 2])


def test_each_result_is_synced_before_the_next_evaluation(path, monkeypatch):
    synced, seen, fsync = [0], [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda fd: fsync(fd) or synced.append(path.read_text().count("\n"))
    )
    run(path, 4, lambda x: seen.append(synced[-1]) or bowl(x), batch_size=4)
    assert seen == [0, 1, 2, 3]


@pytest.mark.parametrize("filler", [b"", b"\0" * 9])
def test_a_last_line_torn_anywhere_is_dropped(path, filler):
    run(path, 2)
    whole = path.read_bytes()
    first = whole.index(b"\n") + 1
    for end in range(first + 1, len(whole) - 1):
        path.write_bytes(whole[:end] + filler)
        with pytest.warns(RuntimeWarning, match="unfinished line"):
            assert contents(path).nfev == 1
        assert path.read_bytes() == whole[:first]
    assert run(path, 3).nfev == len(pd.read_json(path, lines=True)) == 3


EDITS = {
    "mark": lambda text: codecs.BOM_UTF8 + text,
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "CR": lambda text: text.replace(b"\n", b"\r"),
    "blank lines": lambda text: b"\n" + text.replace(b"\n", b"\n \t\n") + b"  ",
    "no last line end": bytes.rstrip,
    "all": lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n\r\n").rstrip(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "edit", [e if e in ("CR", "all") else pytest.param(e, marks=pytest.mark.slow) for e in EDITS]
)
def test_what_editors_do_changes_nothing(path, edit):
    run(path, 2, seed=0)
    path.write_bytes(edited := EDITS[edit](path.read_bytes()))
    assert np.array_equal(run(path, 4).X, run(None, 4, seed=0).X)
    assert path.read_bytes().startswith(edited)
    assert contents(path).nfev == 4


DAMAGE = {
    "line 1, is not an evaluation": lambda text: text[:40] + b"\n" + text,
    "line 2, is not an evaluation": lambda text: text.replace(b"\n{", b"\n#{", 1) + b'{"ver',
    "line 3, is not an evaluation": lambda text: text.rstrip()[:-9] + b"\n",
    "line 4, is not": lambda text: text + b"my notes",
    "KeyError: 'y'": lambda text: text.replace(b'"y"', b'"z"', 1),
    "one point of 2": lambda text: text.replace(b'"x": [0.', b'"x": [7, 0.', 1),
    "Upgrade": lambda text: text.replace(b'"version": 2', b'"version": 6'),
    "other bounds": lambda text: text.replace(b'"real"', b'"integer"'),
    "UTF-16": lambda text: text.decode().encode("utf-16"),
    "line 1": pickle.dumps,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_refused_and_left_as_it_is(path, message):
    run(path, 3)
    path.write_bytes(damaged := DAMAGE[message](path.read_bytes()))
    for _ in range(2):  # The first refusal must not keep the lock.
        with pytest.raises(ValueError, match=message) as caught:
            run(path, 5, lambda x: pytest.fail("evaluated"))
    assert str(path) in str(caught.value)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    "bounds", [[(0, 1)] * 3, [(0, 1), Integer(0, 1)], {"a": (0, 1), "b": (0, 1)}]
)
def test_another_space_is_refused(path, bounds):
    run(path, 1)
    with pytest.raises(ValueError, match="other bounds"):
        Optimizer(bounds, journal=path)


def test_a_second_writer_is_refused_until_the_first_has_gone(path):
    first = Optimizer(SQUARE, journal=path)
    first.tell([0, 0], 1)
    before, link = path.read_bytes(), path.with_name("link")
    link.hardlink_to(path)
    for name in (path, link):
        with pytest.raises(RuntimeError, match="in use by another run"):
            run(name, 3)
    with pytest.raises(TypeError, match="one writer"):
        pickle.dumps(first)
    assert path.read_bytes() == before
    del first
    gc.collect()
    with Optimizer(SQUARE, journal=path) as second:
        assert second.result().nfev == 1
    with pytest.raises(ValueError, match="closed"):
        second.tell([1, 1], 1)


def test_a_file_that_is_saved_over_during_a_run(path):
    def save(text):
        path.with_name("new").write_bytes(text)
        path.with_name("new").replace(path)

    with Optimizer(SQUARE, journal=path) as optimizer:
        optimizer.tell([0, 0], 1)
        save(EDITS["all"](path.read_bytes()))
        optimizer.tell([0, 1], 2)
        assert path.read_bytes().count(b"version") == 2
        save(b"")
        with pytest.raises(RuntimeError, match="changed during the run"):
            optimizer.tell([1, 1], 3)


def test_a_full_disk_leaves_a_sound_file_and_the_result_in_the_error(path, monkeypatch):
    def fill_the_disk(result):
        monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))

    with pytest.raises(OSError, match="descriptor") as caught:
        run(path, 4, callback=fill_the_disk)
    monkeypatch.undo()
    assert (caught.value.result.nfev, contents(path).nfev) == (2, 1)


def test_ctrl_c_in_the_middle_of_a_write_keeps_the_result(path, monkeypatch):
    def arm(result):
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        result = run(path, 4, callback=arm)
    monkeypatch.undo()
    assert result.nfev == contents(path).nfev == 2


@pytest.mark.filterwarnings("ignore:At x")
def test_a_run_that_only_failed_can_be_resumed_once_it_is_mended(path):
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        run(path, 13, lambda x: 1 / 0)
    with pytest.raises(TypeError, match="must return"):
        run(path, 13, lambda x: 1.0)
    result = run(path, 13)
    assert np.isfinite(result.y).tolist() == [False] * 10 + [True] * 3


def _victim(path, log):
    def fun(x):
        if os.fork() == 0:  # A worker that outlives the run.
            time.sleep(0.5)
            os._exit(0)
        return bowl(x)

    def acknowledge(result):
        with log.open("a") as file:
            file.write(f"{float(result.y[-1])!r}\n")

    run(path, 1000, fun, x0=np.random.default_rng(0).random((1000, 2)), callback=acknowledge)


@forks
@pytest.mark.filterwarnings("ignore:.*unfinished line", "ignore:.*fork")
def test_a_process_killed_at_random_moments_loses_nothing(path, tmp_path):
    log, moments, kept = tmp_path / "log", random.Random(0), b""
    log.touch()
    for _ in range(6):
        victim = multiprocessing.get_context("fork").Process(target=_victim, args=(path, log))
        size, deadline = log.stat().st_size, time.monotonic() + 60
        victim.start()
        while log.stat().st_size == size and time.monotonic() < deadline:
            time.sleep(0.002)
        with pytest.raises(RuntimeError, match="in use"):
            contents(path)
        time.sleep(moments.uniform(0, 0.05))
        victim.kill()
        victim.join()
        result = contents(path)
        assert set(map(float, log.read_text().split())) <= set(result.y)
        assert len(np.unique(result.X, axis=0)) == result.nfev
        assert path.read_bytes().startswith(kept)
        kept = path.read_bytes()
