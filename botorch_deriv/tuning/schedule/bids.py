"""What the descents and the global model each expect of the next evaluation.

A descent goes on while it expects to gain more than the global model does, as in LAGO. The global
model's hopes seldom fall as low as a descent's last gains. So they are trusted less after each try
that has come to nothing, and after a round of those not at all.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from botorch_deriv.tuning.proposers.base import Turn
from botorch_deriv.tuning.proposers.criteria.tries import global_gain
from botorch_deriv.tuning.proposers.descents.descent import Descent
from botorch_deriv.tuning.proposers.descents.tracking import Descents
from botorch_deriv.tuning.proposers.design import design_size
from botorch_deriv.tuning.schedule.basins import may_have_other_basins
from botorch_deriv.tuning.settings import DESCENT, SCHEDULE


class Bids:
    """The bids of one turn, in the objective's units.

    Attributes:
        is_try: Which evaluations no descent planned.
    """

    def __init__(self, descents: Descents, turn: Turn) -> None:
        self._descents, self._turn, self._table = descents.updated(), turn, turn.history.table
        self.lowest = descents.lowest
        self.is_try = ~np.isin(np.arange(len(self._table)), [*descents.own])

    def of_descents(self) -> Iterator[tuple[Descent, float]]:
        """Each open descent from the lowest, unless it is bound for a lower one, and its bid."""
        centres = [each.centre for each in self._descents.all]
        best = min((each.value for each in centres if each.is_feasible), default=np.inf)
        for descent in self._descents.active:
            with np.errstate(all="ignore"):
                descent.prepare(len(self._table))
                bid = self._bid(descent, best)
            if descent is self.lowest or not any(map(descent.is_bound_for, centres)):
                yield descent, bid

    def outbid(self, descent: Descent, bid: float, places: int = 0) -> bool:
        """Whether a try is expected to gain more. It fits a model only if that could decide.

        Args:
            places: How many the descent has in this batch. Each further one is worth ever less.
        """
        if bid == np.inf or self._turn.history.successes < 2:
            return False
        crowding, axes, table = (1 + places) ** 2, descent.terrain.axes, self._table
        # No try can take more off a fit's cost than all of it.
        if table.goal.has_residuals and bid / crowding > table.y[table.ranking[0]] / 2:
            return False
        wasted = sum(step.is_own and step.end.level >= step.start.level for step in descent.steps)
        tries = SCHEDULE.tries / (max(1, axes.sum()) * descent.pace) + SCHEDULE.excuse * wasted
        # Only tries can vary what the descent cannot, such as categories, so each axis adds one.
        if barred := int((self._turn.history.region.active_axes & ~axes).sum()):
            tries += barred
        tries = max(1, tries * (barred > 0 or self._may_have_other_basins)) * crowding
        if (trust := 1 - self._fruitless(descent) / tries) <= 0:
            return False
        return self.lacks_design or bid / crowding < trust * SCHEDULE.foresight * self._global_gain

    @property
    def lacks_design(self) -> bool:
        """Whether too few points lie apart for the global model to be of use."""
        history = self._turn.history
        exact = 0 if history.is_noisy else len(history.known_partials)
        size = design_size(history.space.num_axes - exact)
        return self.is_try.sum() + len(history.pending) < size

    @cached_property
    def _may_have_other_basins(self) -> bool:
        return may_have_other_basins(self._table, self.is_try)

    @cached_property
    def _global_gain(self) -> float:
        return global_gain(self._turn)

    def _bid(self, descent: Descent, best: float) -> float:
        """What a step is likely to take off the best value, by how its last hopes came true."""
        steps = [step for step in descent.steps if step.hope < np.inf][-descent.window :]
        hoped, least = sum(step.hope for step in steps), DESCENT.good_share**2 * descent.pace
        share = sum(step.gain for step in steps) / hoped if hoped > 0 else descent.pace
        gain = max(descent.plan.gain, 0) * np.clip(share, least, 1)
        if gain == np.inf:  # It has yet to find its slopes.
            gain = least * self._table.spread
        if not (excess := descent.centre.level - best) > 0:
            return np.inf if np.isnan(excess) else gain - excess
        # It must first come down to the best value.
        chance = np.nan_to_num(np.divide(gain, gain + excess)) ** (1 / descent.pace)
        return float(np.nan_to_num(gain * chance))

    def _fruitless(self, descent: Descent) -> int:
        """The evaluations that others have had without a new best value, while this one waited.

        The lowest descent has waited since it began. Any other has since a third one stepped.
        """
        assert self.lowest is not None
        table, own = self._table, {step.end.number for step in descent.steps if step.is_own}
        since, is_other = self.lowest.first.number, ~np.isin(np.arange(len(table)), [*own])
        if descent is not self.lowest:
            leading = {step.end.number for step in self.lowest.steps}
            since, is_other = max([since, *self._descents.own - own - leading]), self.is_try
        values = np.where(table.is_feasible & np.isfinite(table.y), table.y, np.inf)
        is_idle = values[1:] >= np.minimum.accumulate(values)[:-1]
        is_fruitless = (is_other & table.is_allowed)[1:] & is_idle
        return int(is_fruitless[since:].sum()) + len(self._turn.history.pending)
