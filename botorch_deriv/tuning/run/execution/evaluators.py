"""Running evaluations, here or on an executor, and saving each result as it comes."""

import sys
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.run.execution.objective import Objective, Outcome, Wanted

_WAKE_SECONDS = 0.5  # An untimed wait is deaf to Ctrl-C on some systems.


@dataclass(frozen=True)
class Finished:
    """An evaluation that has ended.

    Attributes:
        record: None if there is nothing to keep.
        fault: An error that must end the run: the executor's error, or the journal's.
    """

    outcome: Outcome
    record: Record | None
    fault: BaseException | None = None


# Turns a point's outcome into a record, and writes that to the journal.
Save = Callable[[Outcome], Finished]
# Says when a point's derivatives are wanted. It is called as late as it can be.
Offer = Callable[[Array], Wanted]


class Serial:
    """Evaluates in the caller's thread, when a result is wanted."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._waiting: deque[tuple[Array, Offer, Save]] = deque()
        self.finished: deque[Finished] = deque()

    def __len__(self) -> int:
        """How many points have been submitted, and not yet taken from `finished`."""
        return len(self._waiting) + len(self.finished)

    def submit(self, x: Array, offer: Offer, save: Save) -> None:
        self._waiting.append((x, offer, save))

    def wait(self) -> None:
        """Return once `finished` holds something."""
        if not self.finished:
            x, offer, save = self._waiting.popleft()
            outcome = self._objective(x, offer(x))
            with uninterrupted():
                self.finished.append(save(outcome))

    def cancel(self) -> None:
        """Drop the evaluations that have not begun."""
        self._waiting.clear()


class Parallel:
    """Evaluates on an executor. A result is saved at once, even while a model is being fitted."""

    def __init__(self, objective: Objective, executor: Any) -> None:
        self._objective, self._executor = objective, _checked_executor(executor)
        self._running: set[Future[Outcome]] = set()
        self._mutex, self._wakeups = Lock(), SimpleQueue[None]()
        self._is_cancelled = False
        self.finished: deque[Finished] = deque()

    def __len__(self) -> int:
        with self._mutex:
            return len(self._running) + len(self.finished)

    def submit(self, x: Array, offer: Offer, save: Save) -> None:
        def on_done(future: Future[Outcome]) -> None:
            with self._mutex:  # So the journal's order is that of `finished`.
                self.finished.append(_collected(future, save))
                self._running.discard(future)
            self._wakeups.put(None)

        wanted = offer(x)
        with uninterrupted():
            future = self._executor.submit(self._objective, x, wanted, uuid.uuid4().hex)
            self._running.add(future)
            future.add_done_callback(on_done)

    def wait(self) -> None:
        while not self.finished:
            try:
                self._wakeups.get(timeout=_WAKE_SECONDS)
            except Empty:
                if self._is_cancelled:  # What was running may since have lost its worker.
                    self.cancel()

    def cancel(self) -> None:
        self._is_cancelled = True
        for future in self._running.copy():
            future.cancel()


def _checked_executor(executor: Any) -> Any:
    if not isinstance(executor, type) and hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor is {executor!r:.80}. Pass an instance of a concurrent.futures "
            "executor, such as ProcessPoolExecutor(4), or a Dask Client."
        )
    # Dask is an extra. Whoever has one of its executors has imported it.
    dask = sys.modules.get("distributed.cfexecutor")
    if dask and isinstance(executor, dask.ClientExecutor):
        from botorch_deriv.tuning.run.execution.dask_executor import DaskExecutor

        return DaskExecutor(executor)
    return executor


def _collected(future: Future[Outcome], save: Save) -> Finished:
    if future.cancelled():
        return Finished(Outcome(), None, CancelledError())
    if (error := future.exception()) is None:
        return save(future.result())
    if type(error).__name__ == "KilledWorker":  # Dask has seen this point kill several.
        return save(Outcome(error=error))
    return Finished(Outcome(), None, error)
