"""The values that parameters can take: their ends, their steps and their periods."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.parameters import Categorical, Parameter, Real

_LARGEST_EXACT = 2**53  # Up to here, float64 holds every whole number.
_LARGEST_DENOMINATOR = 10**6  # A number such as 1 / 3 is recognised up to here.


class Grid:
    """A stepped parameter's values are `(anchor + count · stride) / denominator`, for whole counts.

    Where they can be, all three are whole. The one division then rounds correctly, and three steps
    of 0.1 are 0.3. An integer with no step of its own, or a choice's number, is its own count.

    Attributes:
        low: Each parameter's lowest value. `high` has the highest that its steps reach.
        steps: The distance between its values, or 0 if it is continuous.
        periods: The length of its turn, or 0 if it is not periodic.
        is_inexact: Whether its steps lead to fractions, whose sums have rounding errors.
        has_steps: Whether the user gave any parameter a step.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        columns = np.array([_described(each) for each in parameters], np.float64).T
        self.low, end, self.steps, self.periods, *rest = columns
        self._anchor, self._stride, self._denominator, lengths = rest
        self._is_stepped, self._is_periodic, self._end = self.steps > 0, self.periods > 0, end
        self.is_inexact = (self._denominator > 1) | (self._anchor % 1 + self._stride % 1 > 0)
        self.has_steps = any(
            p.step != (None if isinstance(p, Real) else 1)
            for p in parameters
            if not isinstance(p, Categorical)
        )
        self._is_plain = not (self.has_steps or self._is_periodic.any())
        self._first = np.where(self._is_stepped, self.counts(self.low), 0)
        self._last = self._first + lengths - self._is_periodic
        self.high = np.where(self._is_stepped, np.minimum(self._plainly_at(self._last), end), end)

    def counts(self, X: Array) -> Array:
        """The count of the step that is nearest to each value."""
        with np.errstate(over="ignore"):
            return ((X * self._denominator - self._anchor) / self._stride).round()

    def at(self, counts: Array) -> Array:
        """The values with these counts, which go round if the parameter is periodic."""
        if self._is_periodic.any():
            turn = np.maximum(self._last - self._first + 1, 1)
            counts = np.where(
                self._is_periodic, self._first + (counts - self._first) % turn, counts
            )
        return np.where(counts == self._last, self.high, self._plainly_at(counts))

    def nearest(self, X: Array) -> Array:
        """The points with each value on a step and within its turn. They may be beyond the ends."""
        if self._is_plain:  # Searches call this often.
            return np.where(self._is_stepped, X.round() + 0.0, X)
        return np.where(self._is_stepped, self.at(self.counts(X)), self.wrapped(X))

    def moved(self, X: Array, moves: Array) -> Array:
        """The points after so many steps in each stepped parameter."""
        return np.where(self._is_stepped, self.at(self.counts(X) + moves), X)

    def wrapped(self, X: Array) -> Array:
        """The points with each periodic value from `low` up to, but not at, the end of its turn."""
        if not self._is_periodic.any():
            return X
        with np.errstate(invalid="ignore"):
            turned = self.low + (X - self.low) % self.periods
        turned = np.where(turned >= self._end, self.low, turned)
        return np.where(self._is_periodic & ((self.low > X) | (self._end <= X)), turned, X)

    def gaps(self, X: Array, origins: Array) -> Array:
        """How far each value is from the origin's, by the shorter way round."""
        gaps = np.abs(X - origins)
        gaps = np.where(self._is_periodic, np.minimum(gaps, np.abs(self.periods - gaps)), gaps)
        counts = (gaps * self._denominator / self._stride).round()
        return np.where(self._is_stepped, counts * self._stride / self._denominator, gaps)

    def floored(self, distances: Array) -> Array:
        """The longest moves that are whole steps, and at most so long."""
        counts = (distances * self._denominator / self._stride).round()
        counts -= counts * self._stride / self._denominator > distances
        return np.where(self._is_stepped, counts * self._stride / self._denominator, distances)

    def _plainly_at(self, counts: Array) -> Array:
        return (self._anchor + counts * self._stride) / self._denominator + 0.0


def _described(p: Parameter) -> tuple[float, ...]:
    """Its ends, step and period, its anchor, stride and denominator, and how many steps fit."""
    if isinstance(p, Categorical):
        return 0, len(p.choices) - 1, 1, 0, 0, 1, 1, len(p.choices) - 1
    low, high = float(p.low), float(p.high)
    head = low, high, p.step or 0, high - low if isinstance(p, Real) and p.periodic else 0
    if p.step is None:
        return *head, 0, 1, 1, 0
    first, step = _fraction(low), _fraction(float(p.step))
    denominator, count = math.lcm(first.denominator, step.denominator), math.floor(p._steps)
    if denominator > _LARGEST_EXACT / 2 / max(1, abs(low), abs(high), float(step)):
        return *head, low, p.step, 1, count
    return *head, int(first % step * denominator), int(step * denominator), denominator, count


def _fraction(number: float) -> Fraction:
    """The simplest of the fractions that the user may have meant by a float."""
    decimal, ratio = (
        Fraction(repr(number)),
        Fraction(number).limit_denominator(_LARGEST_DENOMINATOR),
    )
    is_simpler = float(ratio) == number and ratio.denominator < decimal.denominator
    return ratio if is_simpler else decimal
