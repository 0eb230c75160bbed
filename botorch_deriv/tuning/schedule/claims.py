"""The order in which proposers fill a batch.

The user's starts come first, and then any probes. Descents and the global model share the rest by
their bids, and the design fills the places that nobody takes. A local run has only descents.
"""

from collections.abc import Iterator

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.branches import Branches
from botorch_deriv.tuning.proposers.criteria.rule import Rule
from botorch_deriv.tuning.proposers.criteria.tries import Tries
from botorch_deriv.tuning.proposers.descents.convergence import Tolerances
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.steps import Neighbours, NextStep, pending_near
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.proposers.design import Design, DesignNearStart
from botorch_deriv.tuning.proposers.probes.checks import Doubts, Probes
from botorch_deriv.tuning.proposers.starts import Starts
from botorch_deriv.tuning.schedule.bids import Bids
from botorch_deriv.tuning.search.legal import made_legal
from botorch_deriv.tuning.surrogate.fit import Modeller

Claim = tuple[Proposer, int]  # A proposer, and the most places that it may take.


class Schedule:
    """Shares a run's evaluations among its proposers.

    Attributes:
        has_left_design: Whether it has chosen any point from the data.
    """

    def __init__(
        self,
        history: History,
        rule: Rule,
        modeller: Modeller,
        starts: Starts,
        tolerances: Tolerances,
        is_local: bool,
    ) -> None:
        self.history, self.rule, self.modeller = history, rule, modeller
        self.starts, self.is_local, self.has_left_design = starts, is_local, False
        self.descents = Descents(history, tolerances if rule.has_descents else None)
        self.branches = Branches(history) if history.space.conditions and not is_local else None
        self.probes = Probes(history, self.descents)

    @property
    def can_model(self) -> bool:
        """Whether there are values to fit, and one to improve on. Old ones may all be outside."""
        table = self.history.table
        return self.history.successes > 1 and bool(table.is_allowed[np.isfinite(table.y)].any())

    def ask(self, n: int) -> Array:
        """n legal points, which become pending. There are fewer if no more new ones are found."""
        history, before = self.history, self.history.pending
        turn = Turn(history, self.modeller, len(before) + n)
        try:
            for proposer, places in self.claims(turn):
                X = proposer.propose(turn, min(places, turn.width - len(history.pending)))
                history.expect(X if proposer.replicates or not len(X) else made_legal(X, history))
                if len(history.pending) == turn.width:
                    break
        except BaseException:
            history.pending = before
            raise
        return history.pending[len(before) :].copy()

    def claims(self, turn: Turn) -> Iterator[Claim]:
        """The proposers in order of priority. Each is asked only while the batch has room."""
        yield self.starts, turn.width
        if self.branches:
            yield self.branches, turn.width
        bids = Bids(self.descents, turn)
        has_design = self.can_model and not bids.lacks_design
        if has_design or (bids.lowest and (self.is_local or len(self.starts.X))):
            self.has_left_design = True
            if self.can_model:
                yield self.probes, turn.width
            yield from self._locally(bids, turn) if self.is_local else self._descending(bids, turn)
        if self.is_local:
            yield from [] if bids.lowest else [(DesignNearStart(), turn.width)]
            return
        if has_design:
            is_refined = self.rule.has_descents and not self.history.is_noisy
            yield Tries(self.rule) if is_refined else self.rule, turn.width
        yield Design(), turn.width

    def _descending(self, bids: Bids, turn: Turn) -> Iterator[Claim]:
        """A place for each of the lowest descents, in up to half of a batch.

        A single place goes to the higher bid. So does each further one, which is worth ever less
        to the lowest descent.
        """
        chosen: list[tuple[Descent, float]] = []
        for descent, bid in bids.of_descents():
            if turn.width == 1 and bids.outbid(descent, bid):
                if descent is not bids.lowest:
                    break
                continue
            if not self._places(descent):
                yield NextStep(descent, True), 1
            chosen += [(descent, bid)] if self._places(descent) else []
            if 2 * len(chosen) >= turn.width:
                break
        if self.can_model and not bids.lacks_design:
            yield Doubts(self.probes), 1
        for descent, bid in chosen[:1]:
            places = 0
            while places < (places := self._places(descent)) and descent is bids.lowest:
                if not bids.outbid(descent, bid, places):
                    yield NextStep(descent, True), 1

    def _locally(self, bids: Bids, turn: Turn) -> Iterator[Claim]:
        """The lowest descent, and those of other starts or other whole numbers, in turn."""
        descents, table = [], self.history.table
        if (lowest := bids.lowest) is None:
            return
        for descent, _ in bids.of_descents():
            first, is_whole = descent.first, self.history.space.integer_axes
            is_apart = (first.u != lowest.centre.u)[is_whole].any()
            if descent is lowest or is_apart or self.starts.holds(table.X[first.number]):
                descents.append(descent)
                if not self._places(descent):
                    yield NextStep(descent, False), 1
        if self.descents.ending(lowest):
            yield Neighbours(lowest), turn.width
        count = -1
        while count < (count := len(self.history.pending)):
            yield from ((NextStep(descent, False), 1) for descent in descents)

    def _places(self, descent: Descent) -> int:
        return len(pending_near(descent, self.history))
