"""How much each parameter matters to a function on the box."""

from collections.abc import Callable

import numpy as np
import torch

from botorch_deriv.numerics.draws import sobol
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.space import Space

_CALLS, _DRAWS = 2**15, (32, 2048)  # The draws are as many as the calls allow, within these ends.
_FLAT = 1e-9  # A function with smaller changes than this is constant but for rounding.


def total_shares(function: Callable[[Array], Array], space: Space) -> Array:
    """Each parameter's total Sobol index, divided by their sum, in a box with no open side.

    The index is the variance that is left once all the other parameters are known. Jansen's (1999)
    estimate of it is half the mean squared change in f when that parameter alone is drawn afresh.

    Args:
        function: Maps `n x d` points of the cube to n values, of about size 1.
    """
    varied, like = np.unique(space.owners), torch.empty(0, dtype=torch.float64, device="cpu")
    count = int(np.clip(2 ** int(np.log2(_CALLS / len(varied))), *_DRAWS))
    first, second = np.hsplit(sobol(count, 2 * space.num_axes, 0, like).numpy(), 2)
    values, totals = function(space.snapped(first)), np.zeros(space.num_inputs)
    for index in varied:
        mixed = np.where(space.owners == index, second, first)
        totals[index] = np.mean((function(space.snapped(mixed)) - values) ** 2)
    if totals.sum() < _FLAT**2:
        totals[varied] = 1
    return totals / totals.sum()
