"""The best value of one or more runs, against the number of evaluations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from botorch_deriv.tuning.arrays import Array, Mask, as_array
from botorch_deriv.tuning.problem.limits import TOLERANCE

_MARKS: dict[str, Any] = {"s": 16, "linewidths": 0.8, "zorder": 3}
_FAILURE_HEIGHT = 0.97  # As a share of the axes' height, since a failure has no value.


def plot_convergence(results: Any, *, optimum: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the lowest feasible value so far against the number of evaluations.

    For a single run, a ring marks each evaluation that is infeasible or outside the bounds, and a
    cross along the top marks each that failed.

    Args:
        results: A result of `minimize`, or its values in order, as a vector or a column. A list of
            those, or an array or tensor with a row for each, is drawn as its median and quartiles.
            A dict of any of these gives a labelled line for each.
        optimum: The true minimum, as a number or in an array or tensor. If given, the excess over
            it is drawn on a log scale. An excess of 0 or less is drawn at a tenth of the least
            positive one.
        ax: Where to draw. None makes a figure.

    Returns:
        The Matplotlib axes that were drawn on.

    Example:
        >>> plot_convergence({"with gradients": first, "without": second})
    """
    is_named = isinstance(results, Mapping) and "nfev" not in results
    named = results if is_named else {None: results}
    groups = {name: _runs(each) for name, each in named.items()}
    floor = checked_optimum(optimum)
    ax = ax or plt.subplots(layout="constrained")[1]
    bests = {
        name: np.fmin.accumulate(np.where(runs.is_feasible, runs.y, np.nan), -1) - floor
        for name, runs in groups.items()
    }
    least = -np.inf if optimum is None else _least_regret([*bests.values()])
    for name, runs in groups.items():
        best, counts = np.maximum(bests[name], least), 1 + np.arange(runs.y.shape[-1])
        low, middle, high = _quartiles(best)
        (line,) = ax.step(counts, middle, where="post", label=name)
        if len(best) > 1:
            ax.fill_between(counts, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
        else:
            heights = np.maximum(runs.y[0] - floor, least)
            _mark(ax, heights, runs.is_feasible[0], line.get_color())
    ax.set(xlabel="Evaluations", ylabel="Lowest value" if optimum is None else "Regret")
    if optimum is not None:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def checked_optimum(optimum: Any) -> float:
    """What to subtract from the values, which is 0 if there is no optimum."""
    floor = as_array("optimum", 0 if optimum is None else optimum)
    if floor.size != 1 or not np.isfinite(floor).all():
        raise ValueError(
            f"optimum must be one finite number, but is {optimum!r:.80}. Pass the function's "
            "lowest value, or None."
        )
    return floor.item()


class _Runs(NamedTuple):
    """A row for each run. Failures have a `y` of NaN, and so have the ends of the shorter runs."""

    y: Array
    is_feasible: Mask


def _least_regret(regrets: list[Array]) -> float:
    """Where to draw a run that has reached the optimum, which a log scale would otherwise hide."""
    positive = np.concatenate([each[each > 0] for each in regrets])
    return float(positive.min() / 10 if len(positive) else np.finfo(float).eps)


def _quartiles(best: Array) -> Array:
    """Over the runs. One with nothing feasible yet ranks last, and hides only the upper ones."""
    ordered, places = np.sort(best, axis=0), (len(best) - 1) * np.array([0.25, 0.5, 0.75])
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return below + (places % 1)[:, None] * (above - below)


def _mark(ax: Axes, heights: Array, is_feasible: Mask, color: Any) -> None:
    counts, has_failed = 1 + np.arange(len(heights)), np.isnan(heights)

    def label(text: str) -> str | None:
        return None if text in ax.get_legend_handles_labels()[1] else text

    if (rows := ~is_feasible & ~has_failed).any():
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": color, **_MARKS}
        ax.scatter(counts[rows], heights[rows], label=label("Infeasible"), **style)
    if has_failed.any():
        style = {"marker": "x", "color": color, "transform": ax.get_xaxis_transform(), **_MARKS}
        top = np.full(has_failed.sum(), _FAILURE_HEIGHT)
        ax.scatter(counts[has_failed], top, label=label("Failed"), **style)
        ax.update_datalim(np.column_stack([counts, counts]), updatey=False)


def _runs(results: Any) -> _Runs:
    if isinstance(results, np.ndarray | Tensor):
        results = results.tolist()
    # Entries of one number each are one run's values, as in BoTorch's `n x 1` outcomes.
    is_many = isinstance(results, list | tuple) and any(
        isinstance(each, Mapping) or _values(each).size != 1 for each in results
    )
    runs = results if is_many else [results]
    rows = [_values(each) for each in runs]
    if not (length := max(map(len, rows))):
        raise ValueError("results holds no evaluation. Pass what minimize returned.")
    y, is_feasible = np.full((len(rows), length), np.nan), np.ones((len(rows), length), bool)
    for i, (run, row) in enumerate(zip(runs, rows, strict=True)):
        by_default = np.less_equal(getattr(run, "violations", 0), TOLERANCE)
        y[i, : len(row)], is_feasible[i, : len(row)] = row, getattr(run, "feasible", by_default)
    return _Runs(y, is_feasible)


def _values(run: Any) -> Array:
    values = as_array("results", getattr(run, "y", run)).reshape(-1)
    return np.where(np.isfinite(values), values, np.nan)
