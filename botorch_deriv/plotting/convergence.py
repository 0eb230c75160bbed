"""How runs progressed."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_deriv.tuning.arrays import Array, as_array


def plot_convergence(results: Any, *, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the lowest value so far against the number of evaluations.

    Args:
        results: A result of `minimize`, or its values in order. A list of those is drawn as its
            median and quartiles. A dict of any of these gives a labelled line for each.
        optimum: The true minimum. If given, the excess over it is drawn on a log scale.
        ax: Where to draw. None makes a figure.

    Example:
        >>> plot_convergence({"with gradients": first, "without": second})
    """
    is_named = isinstance(results, Mapping) and "nfev" not in results
    groups = {
        name: _runs(each) for name, each in (results if is_named else {None: results}).items()
    }
    ax = ax or plt.subplots(layout="constrained")[1]
    for name, runs in groups.items():
        runs = runs - (optimum or 0.0)
        best, counts = np.fmin.accumulate(runs, axis=-1), 1 + np.arange(runs.shape[-1])
        low, middle, high = np.quantile(best, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.step(counts, middle, where="post", label=name)
        if len(runs) > 1:
            ax.fill_between(counts, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="Evaluations", ylabel="Lowest value" if optimum is None else "Regret")
    if optimum is not None:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_named:
        ax.legend()
    return ax


def _runs(results: Any) -> Array:
    """A row of values for each run. The shorter ones end in NaN."""
    is_many = isinstance(results, list | tuple | np.ndarray) and any(
        isinstance(each, Mapping) or np.ndim(each) for each in results
    )
    rows = [
        as_array("results", getattr(each, "y", each)).reshape(-1)
        for each in (results if is_many else [results])
    ]
    if not (length := max(map(len, rows))):
        raise ValueError("results holds no evaluation. Pass what minimize returned.")
    return np.array([np.pad(row, (0, length - len(row)), constant_values=np.nan) for row in rows])
