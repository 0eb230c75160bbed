"""One picture of a whole run: how it converged, what mattered, and how."""

import os
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from botorch_deriv.plotting.convergence import checked_optimum, plot_convergence
from botorch_deriv.plotting.fit import band_width
from botorch_deriv.plotting.slices import LARGEST, draw_slices, shortened
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.findings.model import FEWEST, Findings, count_of
from botorch_deriv.tuning.run.findings.notes import Notes, attached, notes_of
from botorch_deriv.tuning.run.journal.description import space_of
from botorch_deriv.tuning.run.journal.reading import read_history
from botorch_deriv.tuning.run.optimizer import Optimizer

_SLICES, _MOST_SLICES, _BARS = 6, 24, 10
_IMPORTANT = 0.01  # A parameter with a smaller share gets no slice, unless it is asked for.
_WIDTH, _ROW_HEIGHT = 10.0, 3.0  # In inches.
_WIDE = 100  # Positive values get a log scale if they differ by more than this factor.
_TALL = 5  # A value is not drawn if it is this many times as far above the lowest as is usual.


def plot_run(
    run: Any,
    *,
    parameters: Iterable[str | int] | None = None,
    optimum: Any = None,
    confidence: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Draw a run's convergence, its parameters' importances, and slices through its answer.

    A slice varies one parameter, and holds the others at the answer. It shows the mean of
    `Optimizer.predict` with a band, so nothing is evaluated. Ticks along its foot mark the
    evaluations. In a local run it covers the range that was explored. Until two points have values,
    only the convergence is drawn.

    Args:
        run: A result of `minimize` or `least_squares`, an `Optimizer`, or the path of a journal.
            A journal is neither locked nor changed, so its run may still be writing it.
        parameters: The names or positions of up to 24 to slice. None is the six most important that
            have a share of 1% and exist at the answer.
        optimum: The true minimum. If given, the convergence is of the excess over it.
        confidence: The probability that the band holds the true value, at each point.
        figure: An empty figure to draw on. None makes one.

    Returns:
        The Matplotlib figure that was drawn on.

    Example:
        >>> plot_run("run.jsonl").savefig("run.png")
    """
    band_width(confidence)
    checked_optimum(optimum)
    if not isinstance(figure, Figure | None):
        raise TypeError(f"figure is {figure!r:.80}. Pass a Matplotlib Figure, or None.")
    result, notes = _read(run)
    chosen = None if parameters is None else _indices(parameters, space_of(notes["space"]))
    findings = Findings(notes, torch.device("cpu")) if count_of(notes) >= FEWEST else None
    chosen = [] if findings is None else _sliced(findings, chosen)
    columns = 2 if len(chosen) == 4 else min(3, max(len(chosen), 1))
    rows = -(-len(chosen) // columns)
    if figure is None:
        figure = plt.figure(figsize=(_WIDTH, _ROW_HEIGHT * (1.1 + rows)), layout="constrained")
    heights = [1.1, rows] if rows else [1]
    parts = figure.add_gridspec(len(heights), height_ratios=heights, hspace=0.1 / (1 + rows))
    top = parts[0].subgridspec(1, 3)
    _draw_convergence(figure.add_subplot(top[:2] if findings else top[:]), result, notes, optimum)
    if findings is not None:
        _draw_importances(figure.add_subplot(top[2]), findings)
        if chosen:
            grid = parts[1].subgridspec(rows, columns)
            axes = [figure.add_subplot(grid[i]) for i in range(len(chosen))]
            draw_slices(axes, findings, chosen, confidence, _label(notes))
    return figure


def _read(run: Any) -> tuple[OptimizeResult, Notes]:
    """A result with at least what `plot_convergence` reads, and the run's notes."""
    if isinstance(run, str | os.PathLike):
        history, is_fit = read_history(run)
        table, rows = history.everything, history.everything.ranking
        is_plain = len(rows) and not (history.is_noisy and table.is_feasible[rows[0]])
        x = table.X[rows[0]] if is_plain else None
        notes = notes_of(history, not history.space.is_bounded, x)
        notes["is_fit"] = is_fit
        return OptimizeResult(y=table.y, feasible=table.is_feasible, nfev=len(table)), notes
    result = run.result() if isinstance(run, Optimizer) else run
    if not isinstance(result, OptimizeResult) or (kept := attached(result)) is None:
        raise TypeError(
            f"run is a {type(run).__name__} that holds no run of this release. Pass what minimize "
            "or least_squares returned, an Optimizer, or the path of a journal."
        )
    if not result.nfev:
        raise ValueError("run holds no evaluation. Tell it a result first.")
    return result, kept


def _indices(parameters: Any, space: Space) -> list[int]:
    is_one = isinstance(parameters, str | Integral) or not isinstance(parameters, Iterable)
    keys = [parameters] if is_one else parameters
    indices = [*dict.fromkeys(space.index("parameters", key) for key in keys)]
    if len(indices) > _MOST_SLICES:
        raise ValueError(f"parameters has {len(indices)}. Draw at most {_MOST_SLICES} at a time.")
    return indices


def _sliced(findings: Findings, chosen: list[int] | None) -> list[int]:
    space, shares = findings.space, findings.importances
    can_vary = space.conditions.active(findings.answer) & (space.low < space.high)
    if chosen is None:
        order = [i for i in np.argsort(-shares, kind="stable").tolist() if can_vary[i]]
        return order[:1] + [i for i in order[1:_SLICES] if shares[i] >= _IMPORTANT]
    if names := [space.labels[i] for i in chosen if not can_vary[i]]:
        raise ValueError(
            f"parameters has {names[0]!r}, which is fixed or is absent at the answer. Leave it out."
        )
    return chosen


def _label(notes: Notes) -> str:
    return "Cost" if notes["is_fit"] else "Value"


def _draw_convergence(ax: Axes, result: OptimizeResult, notes: Notes, optimum: Any) -> None:
    y = result.y.clip(-LARGEST, LARGEST)
    plot_convergence(OptimizeResult(result, y=y), optimum=optimum, ax=ax)
    ax.set_title("Convergence", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    heights = y - checked_optimum(optimum)
    if not len(rows := np.flatnonzero(result.feasible & np.isfinite(heights))):
        return
    heights = heights[rows]
    lowest, usual = heights.min(), max(heights[0], np.quantile(heights, 0.5, method="lower"))
    # On a log scale the line still falls towards an exact 0. With noise it would magnify luck.
    is_wide = lowest >= 0 and usual / _WIDE > heights.min(initial=np.inf, where=heights > 0)
    if is_log := optimum is not None or (is_wide and not notes["is_noisy"]):
        ax.set_yscale("log")
    # Penalties and blow-ups would flatten the rest.
    is_shown = (heights - lowest) / (_WIDE**2 if is_log else _TALL) <= usual - lowest
    ax.scatter(1 + rows[is_shown], heights[is_shown], s=10, color="0.6", linewidths=0)
    if optimum is None:
        ax.set_ylabel(_label(notes))


def _draw_importances(ax: Axes, findings: Findings) -> None:
    space, shares = findings.space, findings.importances
    order = [i for i in np.argsort(-shares, kind="stable") if space.low[i] < space.high[i]]
    names, sizes = [shortened(space.labels[i]) for i in order], shares[order].tolist()
    if len(order) > _BARS:
        names[_BARS - 1 :] = [f"{len(order) - _BARS + 1} others"]
        sizes[_BARS - 1 :] = [sum(sizes[_BARS - 1 :])]
    bars = ax.barh(range(len(names)), sizes, height=0.6)
    ax.bar_label(bars, [f"{size:.0%}" for size in sizes], padding=3, fontsize="small")
    ax.set_yticks(range(len(names)), names, parse_math=False)
    spare = max(0, 4 - len(names)) / 2  # So that a few bars are not fat.
    ax.set(xlim=(0, 1.2 * max(sizes)), ylim=(len(names) - 0.4 + spare, -0.6 - spare), xticks=[])
    ax.set_title("Importance", loc="left")
    ax.tick_params(length=0)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
