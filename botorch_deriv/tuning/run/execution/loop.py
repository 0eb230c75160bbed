"""The loop of `minimize`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.run.execution.budget import Budget
from botorch_deriv.tuning.run.execution.evaluators import Finished, Parallel, Serial
from botorch_deriv.tuning.run.execution.objective import Outcome, Wanted
from botorch_deriv.tuning.run.execution.stops import Stops
from botorch_deriv.tuning.run.planner import Planner

# A run that begins with this many failures is broken, and the rest of its budget is spared.
_MAX_INITIAL_FAILURES = 10
INTERRUPTED, STOPPED = "Interrupted.", "Stopped by the callback."
_EXHAUSTED = "Every point of the space has been evaluated."
_NONE_FOUND = "No new point was found that satisfies the known constraints, though some may exist."


@dataclass
class Loop:
    """Keeps an evaluator busy until the budget is spent or a local run ends, and tells the planner.

    Results are told one at a time, with an ask after each, so that the points depend on the order
    of the results and not on their timing.

    Attributes:
        ending: Why the run stopped short, if it did.
    """

    planner: Planner
    evaluator: Serial | Parallel
    budget: Budget
    batch_size: int
    callback: Callable[[OptimizeResult], Any] | None
    bar: tqdm
    stops: Stops
    ending: str = ""
    _failures: int = 0
    _has_worked: bool = False

    def go(self) -> None:
        """Run. At any end, wait for running evaluations until a second Ctrl-C."""
        try:
            self.ending = self.stops.reason(self.planner)
            self._refill()
            while len(self.evaluator):
                self._react(self._next())
                self._refill()
        except KeyboardInterrupt:
            self.ending = INTERRUPTED
            warnings.warn("Interrupted. The results so far are kept.", RuntimeWarning, stacklevel=3)
        finally:
            self._drain()

    def _refill(self) -> None:
        """Submit points until the batch is full, or the budget is spoken for."""
        planner, busy = self.planner, len(self.evaluator)
        if self.ending or (busy and isinstance(self.evaluator, Serial)):
            return
        left = self.budget.left(busy)
        room = min(self.batch_size - busy, left)
        if (count := min(room, left - planner.reserves_last_evaluation)) > 0:
            self._submit(planner.ask(count))
        elif room > 0 and not busy:
            self._submit(planner.ask_last())
        if left > 0 and not len(self.evaluator) and not planner.schedule.is_local:
            self.ending = _EXHAUSTED if planner.history.is_exhausted else _NONE_FOUND

    def _submit(self, X: Array) -> None:
        for x in X:
            save = partial(self._save, x, self.planner.history.direction_of(x))
            self.evaluator.submit(x, self._offer, save)

    def _offer(self, x: Array) -> Wanted:
        return self.budget.offer(x, busy=len(self.planner.history.pending))

    def _save(self, x: Array, direction: Array | None, outcome: Outcome) -> Finished:
        """Write an outcome to the journal. An executor's thread may call this."""
        cost = self.planner.cost(outcome.has_derivatives)
        record = Record.of(x, outcome.outputs, outcome.reason, direction, cost)
        try:
            self.planner.settle_sizes(record)
        except ValueError as error:
            return self._save(x, direction, Outcome(error=TypeError(str(error)), is_misuse=True))
        if outcome.is_misuse and not outcome.outputs and not self._has_worked:
            return Finished(outcome, None)  # The fault is the program's, and not the point's.
        try:
            self.planner.save([record])
        except Exception as error:
            return Finished(outcome, record, error)
        return Finished(outcome, record)

    def _next(self) -> Finished:
        """Wait for an evaluation, and add it to the history."""
        self.evaluator.wait()
        with uninterrupted():
            finished = self.evaluator.finished.popleft()
            if finished.record is not None:
                self.planner.history.add([finished.record])
                self.budget.release(finished.record.x)
                self.bar.set_postfix(_progress(self.planner.history.table), refresh=False)
                self.bar.update(round(self.planner.history.everything.costs.sum()) - self.bar.n)
        return finished

    def _react(self, finished: Finished) -> None:
        """Raise or warn if the evaluation went wrong, and call the callback."""
        outcome, record, planner = finished.outcome, finished.record, self.planner
        if finished.fault is not None:
            raise finished.fault
        is_broken = outcome.is_uncaught or (outcome.is_misuse and not self._has_worked)
        if outcome.error is None:
            self._has_worked = True
        elif record is None or is_broken or isinstance(outcome.error, KeyboardInterrupt):
            raise outcome.error
        else:
            message = f"At x = {planner.space.shown(record.x)}: {outcome.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
            self._failures += 1
        planner.check_gradients()
        is_last = self.budget.left() <= 0 or planner.history.is_exhausted
        if not planner.history.successes and (self._failures >= _MAX_INITIAL_FAILURES or is_last):
            raise RuntimeError(
                f"fun failed at all of the first {len(planner.history.table)} points, last with "
                f"{outcome.reason}. Fix it, narrow the bounds, or pass an x0 where it works."
            ) from outcome.error
        if self.callback is not None and not self.ending and self._is_told_to_stop(self.callback):
            self.ending = STOPPED
        self.ending = self.ending or self.stops.reason(planner)
        if self.ending and isinstance(self.evaluator, Serial):
            self.evaluator.cancel()

    def _is_told_to_stop(self, callback: Callable[[OptimizeResult], Any]) -> bool:
        try:
            returned = callback(self.planner.best_so_far())
        except StopIteration:
            return True
        return isinstance(returned, bool | np.bool_) and bool(returned)

    def _drain(self) -> None:
        """Cancel the evaluations that have not begun, and collect the others."""
        self.evaluator.cancel()
        try:
            if len(self.evaluator):
                self.bar.set_description("Finishing (Ctrl-C skips)")
            while len(self.evaluator):
                self._next()
        except KeyboardInterrupt:
            while self.evaluator.finished:
                self._next()


def _progress(table: Table) -> dict[str, str]:
    """The best evaluation's value and, while none is feasible, its violation."""
    if not len(order := table.ranking):
        return {"best": "nan"}
    figures = {"best": f"{table.y[order[0]]:.6g}"}
    if not table.is_feasible[order[0]]:
        figures["violation"] = f"{table.violations[order[0]]:.3g}"
    return figures
