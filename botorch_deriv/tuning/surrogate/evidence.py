"""The evidence for a GP of a run's outputs, after a warp whose knee is fitted with the kernel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import outcome_moments
from botorch_deriv.models.hyperparameters import defaults
from botorch_deriv.models.hyperparameters.evidence import Evidence, Terms
from botorch_deriv.models.hyperparameters.positive import Positive
from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.settings import MODEL
from botorch_deriv.tuning.surrogate.warping import Warp

KNEE = "log_knee"
_LEAST_SPREAD = 1e-6  # A share of the warped mean, so that a constant output is uncertain too.


class Standardized(NamedTuple):
    """`... x N` rows on the model's scale. A name with `d_` is a derivative in the log knee.

    Attributes:
        targets: Less the prior mean.
        divisor: What the chain rule divides each slope by, and the standard deviation of any noise.
        mean: The `... x 1` prior mean of a value.
        spread: The `... x 1` standard deviation of the warped values.
    """

    targets: Array
    divisor: Array
    mean: Array
    spread: Array
    d_targets: Array | float = 0.0
    d_log_divisor: Array | float = 0.0


class WarpedEvidence(Evidence):
    """The evidence for warped and standardised values, as a density of the data in their own units.

    The objective's prior mean is its worst value. A fitted mean sinks as a run crowds a minimum,
    and every empty corner then looks promising. A margin's is the mean of its values.

    Args:
        data: With values in the warp's range. Only a margin's may be missing, and stay so.
        rows: `data.rows()`, which the candidates share.
        warp: None leaves the values as they are.
    """

    def __init__(
        self,
        data: Observations,
        rows: Rows,
        terms: Terms,
        pooling: float,
        warp: Warp | None = None,
        value_noise: Positive | None = defaults.VALUE_NOISE,
        gradient_level: Positive = defaults.GRADIENT_LEVEL,
        circles: tuple[int, ...] = (),
    ) -> None:
        super().__init__(rows, terms, pooling, value_noise, gradient_level, circles)
        self.data, self.warp, self._points = data, warp, rows.places[0].cpu().numpy()
        self._y = on_host(data.Y[..., 0].nan_to_num(0.0))
        if warp is None:
            self._spread = on_host(outcome_moments(data.Y, data, torch.ones_like(data.X[:1]))[1][0])
        else:
            self._least_knee, median = warp.knees(self._y)
            self.parts[KNEE] = Positive(median, MODEL.knee_spread), 1

    def knee(self, vector: Array) -> Array:
        """`... x 1`, if there is a warp."""
        return self._least_knee + np.exp(vector[..., -1:])

    @np.errstate(all="ignore")
    def log_likelihood(self, vector: Array) -> tuple[Array, Array]:
        rows = self.standardized(vector)
        noise = self._known_noise / rows.divisor**2
        value, slopes, by_targets, by_noise = self._density(vector, rows.targets, noise)
        if self.warp is not None:
            by_log_divisor = -1 - 2 * np.where(np.isnan(noise), 0, by_noise * noise)
            by_knee = by_targets * rows.d_targets + by_log_divisor * rows.d_log_divisor
            slopes[..., -1] = by_knee.sum(-1) * (1 - self._least_knee / self.knee(vector))[..., 0]
        return value - np.log(rows.divisor).sum(-1), slopes

    def warped(self, vector: Array, spread: Array | float = 1.0) -> Observations:
        """The data after the warp, divided by a `... x 1` spread."""
        data = self.data
        if self.warp is None:
            return data
        both, divisor, _ = self.warp.applied(self._y, self.knee(vector))
        Y, gain = data.Y.new_tensor(np.array([both[0], 1 / divisor]) / spread).unsqueeze(-1)
        Yvar, dYvar = data.Yvar * gain.square(), data.dYvar * gain.square()
        Y = Y.masked_fill(data.Y.isnan(), torch.nan)
        return replace(data, Y=Y, Yvar=Yvar, dY=data.dY * gain, dYvar=dYvar)

    def standardized(self, vector: Array) -> Standardized:
        y, points, is_value = self._y, self._points, self._is_value
        if self.warp is None:
            mean, divisor = y.max(-1, keepdims=True), self._spread.repeat(self.num_rows)
            targets = (self._targets - is_value * mean) / divisor
            return Standardized(targets, divisor, mean / self._spread, self._spread)
        # `both`, and all that is made from it, is a quantity stacked on its derivative.
        both, divisor, d_log_divisor = self.warp.applied(y, self.knee(vector))
        means = both.sum(-1, keepdims=True) / y.shape[-1]
        centred = both - means
        squares = (centred * centred[0]).sum(-1, keepdims=True)
        squares += _LEAST_SPREAD**2 * means * means[0]
        squares[0, squares[0] == 0] = 1  # The second entry is half the derivative.
        spread = np.sqrt(squares[0] / max(y.shape[-1] - 1, 1))
        d_log_spread = squares[1] / squares[0]
        mean = means if self.warp is Warp.SIGNED else both[..., y.argmax(), None]
        values, d_values = (both - mean)[..., points] / spread
        divisor = divisor[..., points] * spread
        d_log_divisor = d_log_divisor[..., points] + d_log_spread
        targets = np.where(is_value, values, self._targets / divisor)
        d_targets = np.where(is_value, d_values - values * d_log_spread, -targets * d_log_divisor)
        return Standardized(targets, divisor, mean[0] / spread, spread, d_targets, d_log_divisor)
