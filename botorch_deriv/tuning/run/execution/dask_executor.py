"""Evaluations on Dask, with futures that cancel as a thread pool's do, and with Dask's retries.

Dask cancels a task even while it runs, and throws its result away. So the two sides agree through
a pair of flags on the scheduler: the worker raises `begun` and then reads `withdrawn`, and the
caller raises `withdrawn` and then reads `begun`. At least one sees the other's flag, so a task is
cancelled only if it will never call the objective.
"""

from concurrent.futures import Future
from contextlib import suppress

from distributed import Client, Event, Reschedule, get_client
from distributed.cfexecutor import ClientExecutor

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.run.execution.objective import Objective, Outcome, Wanted


class DaskExecutor:
    """Submits through Dask's own executor, so that its settings, such as `retries`, apply."""

    def __init__(self, executor: ClientExecutor) -> None:
        if executor._client.asynchronous:
            raise ValueError(
                "executor is an asynchronous Dask Client, whose event loop this call would block. "
                "Pass a Client made without asynchronous=True."
            )
        self._executor = executor

    def submit(
        self, objective: Objective, x: Array, wanted: Wanted, ticket: str
    ) -> Future[Outcome]:
        task = self._executor.submit(_evaluate, objective, x, wanted, ticket)
        return _Evaluation(task, self._executor._client, ticket)


class _Evaluation(Future[Outcome]):
    """A task's outcome. It cannot be cancelled while the objective may be running."""

    def __init__(self, task: Future[Outcome | None], client: Client, ticket: str) -> None:
        super().__init__()
        self._task, self._client = task, client
        self._begun, self._withdrawn = _flags(ticket, client)
        task.add_done_callback(self._copy_outcome)

    def cancel(self) -> bool:
        if not self._task.done() and self._withdraw():
            self._task.cancel()
        return self.cancelled()

    def _withdraw(self) -> bool:
        """Bar any further attempt, and say whether there is no result to wait for."""
        with suppress(OSError):  # No result can come without the scheduler.
            if self._client.status == "running":
                self._withdrawn.set()
                # At a terminal, Ctrl-C ends a local cluster's workers too, and for good.
                return not (self._begun.is_set() and self._client.nthreads())
        return True

    def _copy_outcome(self, task: Future[Outcome | None]) -> None:
        if task.cancelled():
            super().cancel()
        elif isinstance(error := task.exception(), _EvaluationError):
            self.set_result(error.outcome)
        elif error is not None:
            self.set_exception(error)
        elif (outcome := task.result()) is None:
            super().cancel()
        else:
            self.set_result(outcome)
        if self._client.loop is not None:
            self._client.loop.add_callback(self._clear_flags)

    async def _clear_flags(self) -> None:
        """Clear the flags, which the scheduler would keep. A cancelled task needs `withdrawn`."""
        with suppress(OSError, RuntimeError):  # The client may close meanwhile.
            if self._client.status == "running":
                await self._begun.clear()
                if not self._task.cancelled():
                    await self._withdrawn.clear()


class _EvaluationError(Exception):
    """Dask retries only a task that raises. This carries the outcome back to the caller."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return str(self.outcome.reason)


def _evaluate(objective: Objective, x: Array, wanted: Wanted, ticket: str) -> Outcome | None:
    """The task, on a worker. None if it was withdrawn."""
    with suppress(ValueError):  # A worker's own pool of processes has no client.
        begun, withdrawn = _flags(ticket, get_client())
        begun.set()
        if withdrawn.is_set():
            begun.clear()  # The caller may have cleared the flags already.
            return None
    outcome = objective(x, wanted)
    if isinstance(outcome.error, Reschedule):
        raise outcome.error
    # A value is kept though `jac` raised, since another attempt might not give one.
    if outcome.has_raised and not outcome.outputs:
        raise _EvaluationError(outcome)
    return outcome


def _flags(ticket: str, client: Client) -> tuple[Event, Event]:
    return Event(f"{ticket}-begun", client), Event(f"{ticket}-withdrawn", client)
