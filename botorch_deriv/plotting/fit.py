"""A fitted curve, with the band that its parameters' covariance gives it."""

from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from botorch_deriv.tuning.arrays import Array, as_array


def plot_fit(
    result: Any,
    t: Any,
    data: Any,
    *,
    rows: Any = slice(None),
    confidence: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw some data, the model that `least_squares` has fitted to them, and its confidence band.

    The residuals must be the model less the data. The curve is then known at the data's own points,
    so nothing is evaluated. The band is of the curve and not of a new measurement. It follows from
    `cov` to first order, with any parameter that has no standard error held fixed.

    Args:
        result: What `least_squares` returned.
        t: Where each datum lies along the horizontal axis.
        data: The measurements.
        rows: Which residuals are theirs, as a slice, indices or a mask. The default is all.
        confidence: The probability that the band holds the true curve, at each point.
        label: The curve's name in a legend.
        ax: Where to draw. None makes a figure.

    Returns:
        The Matplotlib axes that were drawn on.

    Example:
        >>> fit = least_squares(lambda p: model(t, p) - data, x0=[1, 1], budget=40)
        >>> plot_fit(fit, t, data)
    """
    if not hasattr(result, "cov"):
        raise TypeError("result has no cov. Pass what least_squares returned.")
    width = band_width(confidence)
    residuals, jacobian = result.fun[rows], result.jac[rows]
    t, data = (_along(name, each, len(residuals)) for name, each in (("t", t), ("data", data)))
    is_free, order = np.isfinite(result.cov.diagonal()), t.argsort(kind="stable")
    slopes, curve = jacobian[order][:, is_free], (data + residuals)[order]
    variances = (slopes @ result.cov[is_free][:, is_free] * slopes).sum(-1)
    half = width * np.sqrt(variances.clip(0))
    ax = ax or plt.subplots(layout="constrained")[1]
    (line,) = ax.plot(t[order], curve, label=label)
    ax.fill_between(t[order], curve - half, curve + half, color=line.get_color(), alpha=0.25, lw=0)
    ax.scatter(t, data, s=12, color=line.get_color(), zorder=3)
    if label is not None:
        ax.legend()
    return ax


def band_width(confidence: Any) -> float:
    """How many standard deviations either side of its mean hold this share of a normal."""
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise ValueError(f"confidence is {confidence!r:.80}. Pass a probability, such as 0.95.")
    return float(ndtri((1 + float(confidence)) / 2))


def _along(name: str, given: Any, count: int) -> Array:
    if len(values := as_array(name, given).reshape(-1)) != count:
        raise ValueError(
            f"{name} has {len(values)} numbers for {count} residuals. Give one for each, or say "
            "which are meant in rows."
        )
    return values
