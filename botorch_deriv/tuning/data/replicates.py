"""What replicates say of the lowest values, with no model.

A GP that cannot follow a narrow funnel puts its misfit down to noise, and smooths the lowest values
away. Only replicates show that the noise there is far smaller, as it is when it grows with the
value. So a run replicates a lowest value that its model doubts, and the answer defers to them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from botorch_deriv.tuning.arrays import Array, Indices, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import PROBES, SHARED


@dataclass(frozen=True)
class Lowest:
    """The evaluated point with the lowest upper confidence bound, by its own values alone.

    Attributes:
        row: One of its evaluations.
        noise: The standard deviation of a value, with its degrees of freedom in `freedom`.
        bound: Infinite if nothing is known of the noise. The point is then the lowest by its mean.
    """

    row: int
    mean: float
    bound: float
    noise: float
    freedom: float

    @staticmethod
    @np.errstate(over="ignore", invalid="ignore")  # Values may be as large as a float can be.
    def of(table: Table, is_candidate: Mask, level: float) -> "Lowest | None":
        """Unless the noise is known, it is that of the replicates that reach down to `level`."""
        if not len(rows := np.flatnonzero(is_candidate & np.isfinite(table.y))):
            return None
        places = np.unique(table.U[rows] + 0.0, axis=0, return_inverse=True)[1].ravel()
        y, stds, counts = table.y[rows], table.y_std[rows], np.bincount(places)
        means, freedom = np.bincount(places, y / counts[places]).astype(float), math.inf
        if np.isnan(stds).any():
            stds, freedom = _pooled_noise(y, places, means, level)
        errors = np.sqrt(np.bincount(places, stds**2)) / counts
        # The lowest of n values is lucky, by about √(2 log n) standard errors.
        luck = math.sqrt(2 * math.log(max(1, (means <= level).sum())))
        allowances = (luck - stdtrit(freedom, SHARED.small_risk)) * errors if freedom else np.inf
        bounds = means + allowances
        first = int((places == (best := np.lexsort((means, bounds))[0])).argmax())
        return Lowest(rows[first], means[best], bounds[best], stds[first], freedom)

    def needs_a_replicate(self, level: float) -> bool:
        """Whether it is further below the level than the little that is known of noise explains."""
        is_below = self.mean + SHARED.surprising_stds * self.noise < level
        return is_below and self.freedom < PROBES.repeats


def _pooled_noise(y: Array, places: Indices, means: Array, level: float) -> tuple[Array, float]:
    """The one standard deviation, repeated for each value, and its degrees of freedom."""
    is_low = np.isin(places, places[y <= level])
    if not (freedom := int(is_low.sum()) - len(set(places[is_low]))):
        return np.zeros_like(y), 0
    noise = math.hypot(*(y - means[places])[is_low]) / math.sqrt(freedom)
    # Coarse values, such as counts, can tie by chance.
    spacing = np.diff(np.unique(y)).min(initial=np.ptp(y))
    return np.full_like(y, max(noise, spacing / 2)), freedom
