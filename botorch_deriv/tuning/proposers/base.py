"""The interface between the schedule and the sources of points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.surrogate.failures import FailureModel
from botorch_deriv.tuning.surrogate.fit import Modeller, failures_without_model
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


@dataclass
class Turn:
    """What the proposers of one batch share. A model is fitted only if one of them asks for it.

    Attributes:
        history: Its pending points include those that this turn has chosen so far.
        width: How many points will be pending once the batch is full.
    """

    history: History
    modeller: Modeller
    width: int

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.modeller.fit(self.history)

    @cached_property
    def failures(self) -> FailureModel | None:
        """Where evaluations fail, for proposers that need no surrogate."""
        return failures_without_model(self.history.table)


class Proposer(ABC):
    """A source of points to evaluate.

    Attributes:
        replicates: Whether it repeats points on purpose, so that they must stay as they are.
    """

    replicates = False

    @abstractmethod
    def propose(self, turn: Turn, n: int) -> Array:
        """Up to n points of the box, in the user's units. The schedule makes them legal."""
