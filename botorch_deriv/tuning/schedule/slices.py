"""Choosing points with some parameters held at given values.

A slice of the region is scheduled as a run of its own, for which the evaluations elsewhere lie
outside the box. So it has its own descents, and shares the whole run's global model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.descents.convergence import Tolerances
from botorch_deriv.tuning.schedule.bids import Bids
from botorch_deriv.tuning.schedule.claims import Claim, Schedule


class SliceSchedule(Schedule):
    """Fills batches within one slice.

    Args:
        values: For each parameter, the value at which it is held, or NaN.
    """

    def __init__(self, whole: Schedule, values: Array) -> None:
        self._whole, outer = whole, whole.history
        self._goal = outer.table.goal
        space = outer.space.pinned(values)
        try:
            region = Region(space, outer.region.constraints.forms)
        except ValueError as error:
            raise ValueError(
                "fixed leaves no point that satisfies the known constraints. Fix other values."
            ) from error
        history = History(region, outer.table.goal, outer.design_seed, outer.is_noisy)
        history.directions, self._amendments = outer.directions, len(outer.amended)
        modeller, starts = replace(whole.modeller, whole=outer), whole.starts.within(space)
        tolerances = whole.descents.tolerances or Tolerances()
        super().__init__(history, whole.rule, modeller, starts, tolerances, whole.is_local)

    @property
    def is_current(self) -> bool:
        """Whether the whole run has only gained evaluations since it was made."""
        outer = self._whole.history
        is_alike = outer.table.goal is self._goal and outer.is_noisy == self.history.declared_noisy
        return is_alike and len(outer.amended) == self._amendments

    def ask(self, n: int) -> Array:
        history, outer = self.history, self._whole.history
        history.add(outer.records[len(history.records) :])
        history.pending = outer.pending
        outer.expect(X := super().ask(n))
        return X

    def claims(self, turn: Turn) -> Iterator[Claim]:
        """A slice with no result of its own starts from what the rest of the run has shown."""
        whole, table = self._whole, self._whole.history.table
        if not len(self.history.table.ranking):
            yield self.starts, turn.width
            if self.is_local and len(table.ranking) and not self._has_pending:
                yield _Nearest(table.U[table.ranking[0]]), 1
            elif whole.can_model and not self.is_local:
                bids = Bids(whole.descents, replace(turn, history=whole.history))
                yield from [] if bids.lacks_design else [(self.rule, turn.width)]
        yield from super().claims(turn)

    @property
    def _has_pending(self) -> bool:
        return bool(self.history.space.in_box(self.history.pending).any())


@dataclass
class _Nearest(Proposer):
    """The point of the region that is nearest to one of the cube."""

    u: Array

    def propose(self, turn: Turn, n: int) -> Array:
        return turn.history.region.project(self.u[None])
