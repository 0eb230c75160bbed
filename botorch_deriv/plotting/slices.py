"""A run's model along each of some parameters, with the others held at the answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from botorch_deriv.plotting.fit import band_width
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.parameters import Categorical, Integer
from botorch_deriv.tuning.run.findings.model import Findings

_POINTS, _MOST_MARKS, _LONGEST_NAME = 200, 16, 24
_LOG_RATIOS = 50, 1e6  # Means that differ by a factor between these get a log scale.
_PENALTY = 1e4  # A mean this many times as far above the lowest as is usual is off the scale.
LARGEST = 1e250  # Matplotlib's margins would overflow about anything larger.
_LETTERS = 36  # About so many fit side by side under a slice.
_SLANT: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}


def draw_slices(
    axes: Sequence[Axes],
    findings: Findings,
    indices: Sequence[int],
    confidence: float,
    label: str,
) -> None:
    """One on each of the axes, which come to share a vertical scale."""
    level, width = findings.moments(findings.answer[None])[0][0], band_width(confidence)
    drawn = [_draw(ax, findings, i, width, level) for ax, i in zip(axes, indices, strict=True)]
    means, lows, highs = np.hstack(drawn)
    is_usual = (means - means.min()) / _PENALTY <= np.quantile(means, 0.75) - means.min()
    for ax in axes:
        if ax is not axes[0]:
            ax.sharey(axes[0])
        is_first = ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        ax.set_ylabel(label * is_first)
        ax.tick_params(axis="y", which="both", labelleft=is_first)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_title(f"Through the answer (★), with a {100 * confidence:g}% band", loc="left")
    # Neither a penalty nor a vast band far from the data may flatten the means.
    low, high = means.min(), means[is_usual].max()
    if low > 0 and _LOG_RATIOS[0] < high / low < _LOG_RATIOS[1]:
        axes[0].set(yscale="log", ylim=(low / 3, min(highs.max(), 5 * high) * 1.3))
    elif (span := high - low) > 1e-9 * abs(high):
        low, high = max(lows.min(), low - span / 3), min(highs.max(), high + span / 2)
        axes[0].set_ylim(low - (high - low) / 10, high + (high - low) / 20)


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _draw(ax: Axes, findings: Findings, index: int, width: float, level: float) -> Array:
    """Draw one slice, and return its means and the ends of its band, as rows."""
    space, X = findings.space, findings.slice(index, _POINTS)
    parameter, t = space.parameters[index], X[:, index]
    mean, low, high = np.clip(findings.band(X, width), -LARGEST, LARGEST)
    if isinstance(parameter, Categorical) or len(t) <= _MOST_MARKS:
        ax.vlines(t, low, high, color="C0", alpha=0.25, linewidth=7)
        ax.plot(t, mean, "o", color="C0", markersize=5)
    else:
        ax.fill_between(t, low, high, color="C0", alpha=0.2, linewidth=0)
        ax.plot(t, mean, color="C0")
    star: dict[str, Any] = {"marker": "*", "s": 150, "color": "C1", "edgecolors": "black"}
    ax.scatter(findings.answer[index], level, linewidths=0.5, zorder=3, clip_on=False, **star)
    ax.set_xlabel(shortened(space.labels[index]), parse_math=False)
    if isinstance(parameter, Categorical):
        names = [shortened(str(each)) for each in parameter.choices]
        is_crowded = len(names) * (1 + max(map(len, names))) > _LETTERS
        ax.set_xticks(t, names, parse_math=False, **(_SLANT if is_crowded else {}))
        ax.set_xlim(-0.5, len(t) - 0.5)
        return np.array([mean, low, high])
    seen = findings.notes["X"]
    seen = seen[space.conditions.active(seen)[:, index], index]
    seen = seen[(t[0] <= seen) & (seen <= t[-1])]
    ax.plot(seen, np.full(len(seen), 0.02), "|", color="0.4", transform=ax.get_xaxis_transform())
    if parameter.log:
        _make_logarithmic(ax, t[-1] / t[0])
    elif space.is_whole[index] and len(t) <= _MOST_MARKS // 2:
        ax.set_xticks(t)
    else:
        ax.locator_params("x", nbins=5, integer=isinstance(parameter, Integer))
    return np.array([mean, low, high])


def _make_logarithmic(ax: Axes, ratio: float) -> None:
    """Matplotlib crowds a short log axis with powers of ten, so that gets a few plain numbers."""
    ax.set_xscale("log")
    if ratio < 100:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if ratio > 5 else MaxNLocator(4))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
