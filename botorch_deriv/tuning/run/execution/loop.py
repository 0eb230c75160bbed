"""The loop of `minimize`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.spatial import KDTree
from tqdm import tqdm

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.run.execution.evaluators import Finished, Parallel, Serial
from botorch_deriv.tuning.run.execution.objective import Outcome
from botorch_deriv.tuning.run.planner import Planner

# A run that begins with this many failures is broken, and the rest of its budget is spared.
_MAX_INITIAL_FAILURES = 10
_SAME_START = 1e-6  # A result this near to a start, in the unit cube, is that start's.
INTERRUPTED, STOPPED = "Interrupted.", "Stopped by the callback."
_EXHAUSTED = "Every point of the space has been evaluated."
_NONE_FOUND = "No new point was found that satisfies the known constraints, though some may exist."


@dataclass
class Loop:
    """Keeps an evaluator busy until the budget is spent, and tells the planner each result.

    Results are told one at a time, with an ask after each, so that the points depend on the order
    of the results and not on their timing.

    Attributes:
        ending: Why the run stopped short, if it did.
    """

    planner: Planner
    evaluator: Serial | Parallel
    budget: int
    batch_size: int
    callback: Callable[[OptimizeResult], Any] | None
    bar: tqdm
    ending: str = ""
    _starts: list[Array] = field(default_factory=list)
    _failures: int = 0
    _has_worked: bool = False

    def go(self, starts: Array) -> None:
        """Run from these first points. At any end, wait for running ones until a second Ctrl-C."""
        self._starts = _not_among(self.planner.history, starts)
        try:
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
        left = self.budget - int(planner.history.everything.costs.sum()) - busy
        room = min(self.batch_size - busy, left)
        if room > 0 and self._starts:
            X, self._starts = np.array(self._starts[:room]), self._starts[room:]
            planner.history.expect(X)
            self._submit(X)
            self._refill()
        elif (count := min(room, left - planner.reserves_last_evaluation)) > 0:
            self._submit(planner.ask(count))
        elif room > 0 and not busy:
            self._submit(planner.ask_last())
        if left > 0 and not len(self.evaluator):
            self.ending = _EXHAUSTED if planner.history.is_exhausted else _NONE_FOUND

    def _submit(self, X: Array) -> None:
        for x in X:
            self.evaluator.submit(x, partial(self._save, x, self.planner.history.direction_of(x)))

    def _save(self, x: Array, direction: Array | None, outcome: Outcome) -> Finished:
        """Write an outcome to the journal. An executor's thread may call this."""
        record = Record.of(x, outcome.outputs, outcome.reason, direction)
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
                self.bar.set_postfix(_progress(self.planner.history.table), refresh=False)
                self.bar.update()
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
        is_last = len(planner.history.records) >= self.budget or planner.history.is_exhausted
        if not planner.history.successes and (self._failures >= _MAX_INITIAL_FAILURES or is_last):
            raise RuntimeError(
                f"fun failed at all of the first {len(planner.history.table)} points, last with "
                f"{outcome.reason}. Fix it, narrow the bounds, or pass an x0 where it works."
            ) from outcome.error
        if self.callback is not None and not self.ending and self._is_told_to_stop(self.callback):
            self.ending = STOPPED
            if isinstance(self.evaluator, Serial):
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


def _not_among(history: History, starts: Array) -> list[Array]:
    """The starts that a resumed run has yet to evaluate. An evaluation answers one start at most.

    A start may have been rounded, or projected on another machine, so a near match will do.
    """
    space, is_done, used = history.space, np.zeros(len(starts), bool), set[int]()
    U, tree = space.to_cube(starts), KDTree(history.table.U)
    for radius in (0.0, _SAME_START):
        for i in np.flatnonzero(~is_done):
            same = (history.table.X[:, space.is_whole] == starts[i, space.is_whole]).all(-1)
            near = [j for j in tree.query_ball_point(U[i], radius, p=np.inf) if same[j]]
            if free := set(near) - used:
                used.add(min(free))
                is_done[i] = True
    return list(starts[~is_done])
