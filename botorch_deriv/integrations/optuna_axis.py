"""One of Optuna's distributions as one of our parameters."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from botorch_deriv.tuning.problem.parameters import Categorical, Integer, Parameter, Real

MOST_CHOICES = 32  # Each is an input of the model.

When = dict[str, list[int]]  # The positions that each parent may have on its axis.


@dataclass(frozen=True)
class Axis:
    """A parameter of a study, or its part in the branches where it has one range.

    One with a step counts its steps, so that it can be a parent even if its values are floats. A
    categorical one numbers its choices, which may be anything.
    """

    name: str
    distribution: FloatDistribution | IntDistribution | CategoricalDistribution
    bounds: Parameter
    step: float | None = None
    when: When = field(default_factory=dict)

    @staticmethod
    def of(name: str, distribution: BaseDistribution) -> "Axis | None":
        """The axis of a distribution, or None if it cannot be modelled."""
        if distribution.single():
            return None
        if isinstance(distribution, CategoricalDistribution):
            count = len(distribution.choices)
            is_few = count <= MOST_CHOICES
            return Axis(name, distribution, Categorical(range(count))) if is_few else None
        if not isinstance(distribution, FloatDistribution | IntDistribution):
            return None
        low, high, log = distribution.low, distribution.high, distribution.log
        try:
            if distribution.step and not log:
                steps = Integer(0, round((high - low) / distribution.step))
                return Axis(name, distribution, steps, distribution.step)
            kind: Any = Integer if isinstance(distribution, IntDistribution) else Real
            return Axis(name, distribution, kind(low, high, log))
        except ValueError:  # More steps than a float can count, as for a 64-bit seed.
            return None

    @property
    def parameter(self) -> Parameter:
        """Its bounds, with its condition."""
        if isinstance(self.bounds, Categorical):
            return Categorical(self.bounds.choices, when=self.when)
        return replace(self.bounds, when=self.when)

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
