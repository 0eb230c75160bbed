"""The answer to give at the end of a noisy run."""

import math

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.confidence import confident_optimum, variance_limit
from botorch_deriv.acquisition.landscape import Landscape
from botorch_deriv.acquisition.survey import shared_box, survey_points
from botorch_deriv.models.factor import Factor
from botorch_deriv.models.snapshot import observed_points, single_factor

_MEMBERS, _PEAKS = 8, 8


@torch.inference_mode(False)
@torch.no_grad()
def recommend(
    model: Model, bounds: Tensor, *, maximize: bool = True, confidence: float | None = None
) -> tuple[Tensor, Tensor]:
    """The optimum of the posterior mean, which is what d-KG works to improve.

    With noise, the best observation is mostly the luckiest one.

    Args:
        model: As for `qDerivKG`. An ensemble's mean and deviation are its mixture's.
        bounds: The `2 x d` box to search.
        maximize: If False, find the minimum.
        confidence: Consider only the points where the posterior deviation is below this, in the
            outcome's units (Osborne, Garnett and Roberts, 2009).

    Returns:
        The point, as d numbers, and the posterior mean there.

    Example:
        >>> x, value = recommend(model, bounds)
    """
    factor = single_factor(model)
    limit = variance_limit(factor, math.inf if confidence is None else confidence)
    units, scene = factor.units, Landscape.of(factor.thinned(_MEMBERS), bounds, maximize)
    point = scene.summit
    if factor.members or confidence is not None:
        peaks = scene.pool[..., :_PEAKS, :].flatten(end_dim=-2)
        starts = torch.cat([peaks, units.inputs(observed_points(model))])
        point = _search(factor, bounds, starts, factor.members.mean(limit, 1), maximize)
    mean = factor.members.mean(factor.marginals(point)[0], 1)
    x = units.user_inputs(point)[0].clamp(*bounds)
    return x, units.user_values(mean)[0, 0]


def _search(
    factor: Factor, bounds: Tensor, starts: Tensor, limit: Tensor, maximize: bool
) -> Tensor:
    def marginals(U: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = factor.members.marginals(*factor.marginals(U))
        return mean if maximize else -mean, variance

    box, lengths = shared_box(factor, bounds)
    candidates = torch.cat([starts.clamp(*box), survey_points(factor, box)])
    if (surest := marginals(candidates)[1].min()) >= limit:
        raise ValueError(
            "confidence: no point in bounds is known that well. The smallest deviation is "
            f"{float(surest.sqrt() * factor.units.y_scale):.3g}. Allow more, or observe more."
        )
    return confident_optimum(marginals, candidates, limit, box, lengths)
