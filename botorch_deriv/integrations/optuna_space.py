"""Which of an Optuna study's parameters are modelled, and over what ranges."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from botorch_deriv.tuning.problem.parameters import Categorical, Integer, Parameter, Real

_RECENT = 10  # These last trials show what the objective asks for now.
_MOST_EDITS = 2  # A range that changes more often among them is computed, not edited.
_MOST_CHOICES = 32  # Each is an input of the model.


@dataclass(frozen=True)
class Axis:
    """A distribution as one of our parameters.

    One with a step counts its steps. A categorical one numbers its choices, which may be anything.
    """

    distribution: FloatDistribution | IntDistribution | CategoricalDistribution
    parameter: Parameter
    step: float | None

    @staticmethod
    def of(distribution: BaseDistribution) -> "Axis | None":
        """The axis of a distribution, or None if it cannot be modelled."""
        if distribution.single():
            return None
        if isinstance(distribution, CategoricalDistribution):
            count = len(distribution.choices)
            is_few = count <= _MOST_CHOICES
            return Axis(distribution, Categorical(range(count)), None) if is_few else None
        if not isinstance(distribution, FloatDistribution | IntDistribution):
            return None
        low, high, log = distribution.low, distribution.high, distribution.log
        try:
            if distribution.step and not log:
                steps = Integer(0, round((high - low) / distribution.step))
                return Axis(distribution, steps, distribution.step)
            kind: Any = Integer if isinstance(distribution, IntDistribution) else Real
            return Axis(distribution, kind(low, high, log), None)
        except ValueError:  # More steps than a float can count, as for a 64-bit seed.
            return None

    def number(self, value: Any) -> float:
        """Optuna's value as a position on this axis, or NaN if it is outside the distribution."""
        try:
            number = self.distribution.to_internal_repr(value)
        except ValueError:
            return np.nan
        if not self.distribution._contains(number):
            return np.nan
        if isinstance(self.distribution, CategoricalDistribution) or not self.step:
            return number
        return round((number - self.distribution.low) / self.step)

    def value(self, number: float) -> Any:
        """A position on this axis as Optuna's value."""
        if isinstance(self.distribution, CategoricalDistribution):
            return self.distribution.to_external_repr(number)
        low, high = self.distribution.low, self.distribution.high
        return min(low + number * self.step, high) if self.step else number


def modelled_space(trials: Sequence[FrozenTrial]) -> dict[str, BaseDistribution]:
    """The parameters in use, with their latest ranges, less those too often absent.

    A trial informs the model only with a value for each of its parameters. So the commonest k are
    chosen, for the k that gives the largest table: k times the completed trials that have them all.
    """
    completed = [t.params for t in trials if t.state == TrialState.COMPLETE and t.params]
    space = {}
    for name in sorted({name for params in completed[-_RECENT:] for name in params}):
        ranges = [t.distributions[name] for t in trials if name in t.distributions][-_RECENT:]
        if Axis.of(ranges[-1]) and sum(a != b for a, b in pairwise(ranges)) <= _MOST_EDITS:
            space[name] = ranges[-1]
    if not space:
        return {}
    has = np.array([[name in params for params in completed] for name in space])
    order = np.argsort(-has.sum(-1), kind="stable")
    sizes = np.arange(1, len(space) + 1) * np.logical_and.accumulate(has[order]).sum(-1)
    chosen = order[: sizes.argmax() + 1]
    return {name: space[name] for index, name in enumerate(space) if index in chosen}
