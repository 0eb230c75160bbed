"""Noise whose size varies over the box."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_deriv.models.data.observations import Rows
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.positive import Positive
from botorch_deriv.tuning.surrogate.predictions import ranked_by_mean

_TREND_SPREAD = 1.0  # The prior standard deviation of a standardised feature's coefficient.


class UnevenNoiseGP(DerivGP):
    """A copy of a model, only for fitting, whose log noise variances have a linear trend.

    The trend's features are the offset and the distance from the best feasible point. They are 0
    at that point, so the likelihoods hold the noise there, where it matters most.
    """

    def __init__(self, model: DerivGP, infeasible: Sequence[int] = ()) -> None:
        self._copy_from(model)
        U = self._data.X
        steps = U - ranked_by_mean(model, infeasible)[0][0]
        features = torch.cat([steps, steps.norm(dim=-1, keepdim=True)], -1)
        self._features = (features / features.std(0)).nan_to_num(0.0)
        self.trend = Parameter(U.new_zeros(features.shape[-1]))
        with torch.device(U.device):
            Positive(1.0, _TREND_SPREAD).register_logarithm(self, "trend")
        # At exactly 0 the subspace solver might apply, which cannot differentiate uneven noise.
        self.initialize(trend=1e-8)

    def _noise(self, rows: Rows) -> Tensor:
        return super()._noise(rows) * (self._features @ self.trend).exp()[rows.places[0]]

    @torch.no_grad()
    def with_known_noise(self) -> DerivGP:
        """A plain model with the same posterior, whose future noise is that at the best point."""
        data, rows = self._data, self._rows()
        variances = data.Y.new_full(data.observed().shape, torch.nan)
        variances[tuple(rows.places)] = self._noise(rows) * self._units.y_scale[0].square()
        model = _known_noise_copy(self, variances[:, :1], variances[:, 1:])
        model.likelihood = self.likelihood.requires_grad_(False)
        model.gradient_likelihood = self.gradient_likelihood.requires_grad_(False)
        return model.eval()


def _known_noise_copy(model: DerivGP, Yvar: Tensor, dYvar: Tensor) -> DerivGP:
    """A model of the same data, with copies of the kernel and mean, and these noise variances."""
    data = model._data
    modules = {name: deepcopy(getattr(model, name)) for name in ("covar_module", "mean_module")}
    slopes: dict[str, Any] = {"train_dY": data.dY, "train_dYvar": dYvar}
    copy = DerivGP(data.X, data.Y, Yvar, directions=data.directions, **slopes, **modules)
    copy._warns_of_fits = model._warns_of_fits
    return copy
