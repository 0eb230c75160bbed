"""Who gets the next evaluation.

The design comes first. After it, a batch's places go to probes, to descents, and then to the global
model. The design fills any that nobody takes. The lowest descent that could still give a new best
minimum goes on, once the global model has had its tries at a better start.
"""

from collections.abc import Iterator

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.base import Proposer, Turn
from botorch_deriv.tuning.proposers.criteria.rule import Rule
from botorch_deriv.tuning.proposers.descents import prospects
from botorch_deriv.tuning.proposers.descents.step import NextStep
from botorch_deriv.tuning.proposers.descents.tracking import Descent, Descents
from botorch_deriv.tuning.proposers.descents.tries import Tries
from botorch_deriv.tuning.proposers.design import Design, design_size
from botorch_deriv.tuning.proposers.probes.checks import Doubts, Probes
from botorch_deriv.tuning.proposers.restoration import Restoration
from botorch_deriv.tuning.search.legal import made_legal
from botorch_deriv.tuning.settings import SCHEDULE
from botorch_deriv.tuning.surrogate.fit import Modeller

Claim = tuple[Proposer, int]  # A proposer, and the most places that it may take.


class Schedule:
    """Shares a run's evaluations among its proposers.

    Attributes:
        has_left_design: Whether it has chosen any point from the data.
    """

    def __init__(self, history: History, rule: Rule, modeller: Modeller) -> None:
        self.history, self.rule, self.modeller = history, rule, modeller
        self.descents, self.has_left_design = Descents(history), False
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
        history, is_exact = self.history, not self.history.is_noisy
        size = design_size(history.space.num_axes, is_exact and bool(history.known_partials))
        if len(history.taken) >= size and self.can_model:
            self.has_left_design = True
            yield self.probes, turn.width
            if descends := self.rule.has_descents and is_exact:
                yield from self._descending(turn)
            yield Doubts(self.probes), 1
            if is_exact and history.table.goal.sides.is_equality.any():
                yield Restoration(), 1
            yield Tries(self.rule, self.descents) if descends else self.rule, turn.width
        yield Design(), turn.width

    def _descending(self, turn: Turn) -> Iterator[Claim]:
        """A place for each promising descent, from the lowest, in up to half of the batch."""
        table, places = self.history.table, (turn.width + 1) // 2
        descents = [each for each in self.descents.updated().all if each.status != "merged"]
        descents.sort(key=lambda each: each.centre.level)
        best = table.y[table.is_feasible & np.isfinite(table.y)].min(initial=np.inf)
        minima = [each.centre for each in descents if each.status == "converged"]
        for descent in (d for d in descents if prospects.is_promising(d, best, minima)):
            if turn.width == 1 and self._must_wait(descent, descents, best):
                return
            if not self._is_busy(descent):
                yield NextStep(descent), 1
            if not (places := places - self._is_busy(descent)):
                return

    def _is_busy(self, descent: Descent) -> bool:
        return any(map(descent.holds, self.history.space.to_cube(self.history.pending)))

    def _must_wait(self, descent: Descent, descents: list[Descent], best: float) -> bool:
        """Whether the global model is owed tries, since the design or another descent's step.

        If a global proposal beats every descent, the global model gets a new round of proposals.
        One that has fallen within this descent counts half, since the model may be descending too.
        """
        centre, table, is_lowest = descent.centre, self.history.table, descent is descents[0]
        # The best descent never waits unless something suggests a second basin. Slopes cannot, if
        # constraints may hold the minimum in place.
        is_alone = is_lowest and centre.value <= best and descent.axes.all()
        if is_alone and (len(centre.margins) or not prospects.sees_other_basins(descent, table)):
            return False
        own = {step.end.number for step in descent.steps}
        turns = {step.end.number for each in descents for step in each.steps[1:]} - own
        since = max(turns, default=SCHEDULE.gradient_design - 1)
        if turns and is_lowest:
            since = max(since, descent.first.number)
        tries = len(set(range(since + 1, len(table))) - own) + len(own) / 2
        return tries < max(1, round(SCHEDULE.tries / self.history.space.num_axes))
