import asyncio
import multiprocessing
import signal
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, Reschedule

from botorch_deriv import Integer, minimize
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.proposers.criteria import rule
from botorch_deriv.tuning.run.execution.evaluators import Parallel
from botorch_deriv.tuning.run.execution.objective import Objective
from tests.tuning import objectives
from tests.tuning.objectives import bowl

PATIENCE = 60  # Seconds. Only a failing test waits that long.


def run(fun=bowl, **settings):
    defaults = {"budget": 10, "batch_size": 3, "jac": True, "seed": 0, "progress": False}
    return minimize(fun, [(0, 1)] * 2, **{**defaults, **settings})


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_slowest_is_not_waited_for_and_the_batch_stays_full():
    started, release, in_flight = [], threading.Event(), []

    def fun(x):
        started.append(x)
        if (x == 1).all():
            assert release.wait(PATIENCE)
        return bowl(x)

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            in_flight.append(1 + (in_flight or [0])[-1])
            return super().submit(*arguments)

    def callback(result):
        in_flight.append(in_flight[-1] - 1)
        if result.nfev == 9:
            release.set()

    with Counting(8) as pool:
        result = run(fun, x0=[1, 1], executor=pool, callback=callback)
    assert result.X[-1].tolist() == [1, 1]
    assert result.nfev == len(started) == len(np.unique(result.X, axis=0)) == 10
    assert in_flight == [1, 2, 3, *[2, 3] * 7, 2, 1, 0]
    assert result.fun < 1e-3


class Immediate:
    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_the_points_depend_on_the_order_of_results_alone():
    def slow_and_random(x):
        for _ in range(20):
            time.sleep(0.002)
            torch.rand(1)
        return bowl(x)

    with ThreadPoolExecutor(1) as pool:
        assert np.array_equal(run(slow_and_random, executor=pool).X, run(executor=Immediate()).X)


def test_a_result_is_saved_while_the_model_is_busy(tmp_path, monkeypatch):
    path, fitting, suggest = tmp_path / "run.jsonl", threading.Event(), rule.suggest

    def fun(x):
        assert (x < 1).any() or fitting.wait(PATIENCE)
        return bowl(x)

    def slow_suggest(*arguments, **settings):
        fitting.set()
        wait_until(lambda: "[1.0, 1.0]" in path.read_text())
        return suggest(*arguments, **settings)

    monkeypatch.setattr(rule, "suggest", slow_suggest)
    with ThreadPoolExecutor(2) as pool:
        settings = {"executor": pool, "journal": path, "acquisition": "qei"}
        assert run(fun, budget=5, batch_size=2, x0=[1, 1], **settings).nfev == 5
    assert fitting.is_set()


def test_ctrl_c_waits_for_what_is_running_and_drops_what_is_not(tmp_path):
    started, interrupted = threading.Event(), threading.Event()

    def fun(x):
        if x[0] > 0:
            started.set()
            assert interrupted.wait(PATIENCE)
            time.sleep(0.2)
        return bowl(x)

    def interrupt(result):
        assert started.wait(PATIENCE)
        interrupted.set()
        signal.raise_signal(signal.SIGINT)

    path = tmp_path / "run.jsonl"
    with ThreadPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="Interrupted"):
        result = run(fun, x0=[0, 0], executor=pool, callback=interrupt, journal=path)
    assert result.nfev == path.read_text().count("\n") == 2


def test_a_finite_space_ends_a_parallel_run():
    with ThreadPoolExecutor(4) as pool:
        settings = {"budget": 20, "batch_size": 4, "executor": pool, "progress": False}
        result = minimize(np.sum, [Integer(0, 2), Integer(0, 1)], **settings)
    assert result.nfev == len(np.unique(result.X, axis=0)) == 6


@pytest.fixture
def processes():
    method = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        yield pool


def test_a_workers_error_comes_back_even_if_it_does_not_unpickle(processes):
    with pytest.warns(RuntimeWarning, match="AwkwardError: diverged with code 7"):
        result = run(objectives.fails_on_the_left, budget=7, executor=processes)
    assert np.array_equal(np.isnan(result.y), result.X[:, 0] < 0.25)


def test_a_function_that_cannot_be_sent_costs_no_budget(processes, tmp_path):
    with pytest.raises(Exception, match="pickle") as caught:
        run(lambda x: bowl(x), executor=processes, journal=tmp_path / "run.jsonl")
    assert caught.value.result.nfev == (tmp_path / "run.jsonl").stat().st_size == 0


def test_a_broken_pool_ends_the_run_with_its_results(processes):
    with pytest.raises(BrokenExecutor) as caught:
        run(objectives.crashes_on_the_left, x0=[[1, 1], [0, 0]], batch_size=1, executor=processes)
    assert caught.value.result.X.tolist() == [[1, 1]]


def cluster(**settings):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        scheduler_kwargs={"dashboard": False}, threads_per_worker=1, **loopback, **settings
    )


@pytest.mark.slow
def test_dask_goes_on_when_a_worker_is_killed(tmp_path):
    fun = partial(objectives.kills_its_worker_once, tmp_path)
    with cluster(n_workers=2) as workers, Client(workers) as client:
        result = run(fun, executor=client.get_executor())
    assert len(list(tmp_path.iterdir())) > result.nfev == 10
    assert np.isfinite(result.y).all()
    assert result.fun < 1e-3


@pytest.fixture(scope="module")
def client():
    with cluster(n_workers=1, processes=False) as workers, Client(workers) as client:
        yield client


def test_dask_does_not_answer_a_repeat_from_its_cache(client):
    settings = {"budget": 3, "jac": False, "x0": [[0.5, 0.5]] * 3, "executor": client}
    result = run(lambda x: np.random.default_rng().random(), **settings)
    assert len(set(result.y)) == 3
    assert result.noisy


@pytest.mark.parametrize("is_ctrl_c", [False, True])
def test_dask_keeps_what_is_running_and_drops_what_is_not(client, tmp_path, monkeypatch, is_ctrl_c):
    path, calls, release = tmp_path / "run.jsonl", tmp_path / "calls", tmp_path / "release"
    calls.touch()

    def fun(x):
        with calls.open("a") as file:
            file.write(".")
        while calls.read_text() != "." and not release.exists():
            time.sleep(0.01)
        return bowl(x)

    def callback(result):
        wait_until(lambda: calls.read_text() == "..")
        if is_ctrl_c:
            signal.raise_signal(signal.SIGINT)
        raise ZeroDivisionError

    cancel = Parallel.cancel
    monkeypatch.setattr(Parallel, "cancel", lambda self: (cancel(self), release.touch()))
    ending = pytest.warns(match="Interrupted") if is_ctrl_c else pytest.raises(ZeroDivisionError)
    with ending:
        run(fun, executor=client, callback=callback, journal=path)
    assert path.read_text().count("\n") == len(calls.read_text()) == 2


def submitted(fun, executor):
    evaluator = Parallel(Objective(fun, True, Space([(0, 1)] * 2)), executor)
    evaluator.submit(np.zeros(2), offer=lambda x: None, save=None)
    return evaluator


def test_dask_cancels_what_no_worker_can_take(client):
    evaluator = submitted(bowl, client.get_executor(resources={"absent": 1}))
    evaluator.cancel()
    assert isinstance(evaluator.finished[0].fault, CancelledError)


def test_dask_does_not_wait_for_workers_that_are_gone(tmp_path):
    running = tmp_path / "running"

    def fun(x):
        running.touch()
        while running.exists():
            time.sleep(0.01)

    with cluster(n_workers=1, processes=False) as workers, Client(workers) as client:
        evaluator = submitted(fun, client)
        wait_until(running.exists)
        evaluator.cancel()
        assert not evaluator.finished
        client.sync(workers.workers[0].close, executor_wait=False)
        running.unlink()
        evaluator.wait()
    assert isinstance(evaluator.finished[0].fault, CancelledError)


@pytest.mark.filterwarnings("ignore:At x")
@pytest.mark.parametrize(
    ("retries", "fault", "attempts", "error"),
    [
        (2, OSError("flaky"), 3, None),
        (1, OSError("flaky"), 2, "OSError: flaky"),
        (0, Reschedule(), 3, None),
        (2, np.nan, 1, "ValueError: fun returned nan."),
    ],
)
def test_dask_tries_again_where_fun_raises(client, tmp_path, retries, fault, attempts, error):
    calls = tmp_path / "calls"

    def fails_twice(x):
        if x[0] == 0:
            return bowl(x)
        with calls.open("a") as file:
            file.write(".")
        if len(calls.read_text()) > 2:
            return bowl(x)
        if isinstance(fault, Exception):
            raise fault
        return fault

    settings = {"x0": [[0, 0], [1, 1]], "budget": 2, "batch_size": 1}
    result = run(fails_twice, executor=client.get_executor(retries=retries), **settings)
    assert result.errors == [None, error]
    assert len(calls.read_text()) == attempts
    flags = client.cluster.scheduler.extensions["events"]._events
    wait_until(lambda: not any(name.endswith("begun") for name in list(flags)))


def test_an_asynchronous_dask_client_is_refused(client):
    async def main():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as other:
            run(executor=other)

    with pytest.raises(ValueError, match="asynchronous"):
        asyncio.run(main())
