"""Whether a run's evaluations suggest other basins than the best one's."""

import numpy as np

from botorch_deriv.tuning.arrays import Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import SCHEDULE, SHARED


@np.errstate(all="ignore")
def may_have_other_basins(table: Table, is_try: Mask) -> bool:
    """Whether f flattens on the way out from the best point. In a bowl it steepens.

    Gradients show that directly: a point's slope is under that of the chord from the best point.
    On values alone, the chords to far points are compared with those to near ones.

    Args:
        is_try: Which evaluations no descent planned. They lie far apart.
    """
    best = table.ranking[0]
    moves, heights = table.about(best) - table.U[best], table.y - table.y[best]
    is_spread = (is_try | (np.arange(len(table)) < SHARED.fewest_values)) & (heights > 0)
    if not (is_far := is_try & is_spread).any():
        return False
    is_high = is_spread & (heights >= SCHEDULE.well_above * np.median(heights[is_far]))
    shares = ((table.slopes * moves).sum(-1) / heights)[is_high]
    if np.isfinite(shares).any():
        return bool((shares < SCHEDULE.flattening).any())
    distances = np.linalg.norm(moves, axis=-1)
    far, chords = np.flatnonzero(is_far)[: SHARED.fewest_values], heights / distances
    near = chords[(heights > 0) & (distances > 0) & (distances < np.median(distances[far]) / 2)]
    return bool(not len(near) or np.median(chords[far]) < SCHEDULE.flattening * near.max())
