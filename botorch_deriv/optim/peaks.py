"""The posterior mean's local optima, where a criterion can have maxima that no sample finds."""

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.belief import FactorBelief
from botorch_deriv.acquisition.survey import search_box, signed_terms
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.newton import climb
from botorch_deriv.optim.pool import leaders, ranking

_CONTENDERS, _CLIMBERS, _STEPS, _MEMBERS = 256, 8, 6, 4


@torch.inference_mode()
def mean_peaks(criterion: AcquisitionFunction, bounds: Tensor, X: Tensor) -> Tensor:
    """Optima that are uphill from the best of the points X, or none if the mean is not known.

    Late in a run the model is sure of the gradient there, and the criterion is negligible a
    thousandth of a lengthscale away.
    """
    if not isinstance(criterion, Criterion) or not isinstance(criterion._belief, FactorBelief):
        return X[:0]
    factor = criterion._belief.factor.thinned(_MEMBERS)
    if not factor.is_single or factor.prior.kernel.smoothness < 1:
        return X[:0]
    units, (box, lengths) = factor.units, search_box(factor, bounds)
    weights, trend = signed_terms(factor, criterion._sign * units.y_scale.sign().item())
    mean = Expansion.of(factor.prior.kernel, trend, (factor.blocks[0].functionals, weights))
    U = units.inputs(X)
    parts = slices(len(U), 8 * mean.centres.numel() * factor.members.count, U)
    heights = torch.cat([mean.at(U[None, part])[0] for part in parts], -1)
    starts = leaders(U[ranking(heights)[..., :_CONTENDERS]], lengths, _CLIMBERS)
    peaks, _ = climb(mean.at, starts, box, lengths, _STEPS)
    return units.user_inputs(peaks.flatten(end_dim=-2))
