"""The posterior mean's local optima, where a criterion can have maxima that no sample finds."""

from contextlib import suppress

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.candidates import search_box, signed_terms
from botorch_deriv.acquisition.moments import CachedMoments
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.optimizers.newton import newton
from botorch_deriv.optim.starts.pool import diverse_best, ranking

_SHORTLIST, _LOCAL_STARTS, _STEPS, _MEMBERS = 256, 8, 6, 4
_MOST_INPUTS = 100  # With more, Newton's steps would be most of a search's cost.


@torch.inference_mode()
def mean_optima(criterion: AcquisitionFunction, bounds: Tensor, X: Tensor) -> Tensor:
    """The mean's local optima, searched from the best of X. Empty without a differentiable mean.

    Late in a run the gradient there has little variance, and the criterion is negligible a
    thousandth of a lengthscale away.
    """
    if not isinstance(criterion, Criterion) or not isinstance(criterion._moments, CachedMoments):
        return X[:0]
    posterior = criterion._moments.posterior.thinned(_MEMBERS)
    if (
        X.shape[-1] > _MOST_INPUTS
        or not posterior.is_single
        or posterior.prior.kernel.smoothness < 1
    ):
        return X[:0]
    units, (box, lengths) = posterior.units, search_box(posterior, bounds)
    weights, trend = signed_terms(posterior, criterion._sign * units.y_scale.sign().item())
    mean = Expansion.of(posterior.prior.kernel, trend, (posterior.observed, weights))
    U = units.inputs(X)
    parts = slices(len(U), 8 * mean.centres.numel() * posterior.members.count, U)
    heights = torch.cat([mean.at(U[None, part])[0] for part in parts], -1)
    starts = diverse_best(U[ranking(heights)[..., :_SHORTLIST]], lengths, _LOCAL_STARTS)
    peaks, _ = newton(mean.at, starts, box, lengths, _STEPS)
    with suppress(UnsupportedError):  # The input transform may have no inverse.
        return units.user_inputs(peaks.flatten(end_dim=-2)).clamp(*bounds)
    return X[:0]
