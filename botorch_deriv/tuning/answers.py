"""The point that a run's model takes for the minimum."""

import torch
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.snapshot import observed_points, snapshot
from botorch_deriv.optim.exploration import marginal
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.tuning.readings import best_observed, doubt_at, mean_at, unit_cube
from botorch_deriv.tuning.rounding import rounded
from botorch_deriv.tuning.space import Space

_DOUBTFUL, _CAUTION = 2.0, 2.0  # In deviations of the noise, and of the posterior.


def predicted_best(model: DerivGP, space: Space) -> Tensor:
    """`1 x d`, in the cube: the point of the space with the lowest posterior mean."""
    cube = unit_cube(model)
    U = recommend(model, cube, maximize=False)[0].unsqueeze(0)
    if not space.integer_axes.any():
        return U

    def judge(batches: Tensor) -> Tensor:
        return -mean_at(model, batches[:, 0])[:, 0]

    best = best_observed(model, space)
    return rounded(U, judge, judge, space, best, best[:0], 0.3 * cube[1])


def trusted(model: DerivGP, guess: Tensor) -> Tensor:
    """The `1 x d` guess or, if it is little known and could well be worse, an evaluated point.

    Far from the data a mean can dip where f does not, and an answer is never checked.
    """
    if doubt_at(model, guess) <= _DOUBTFUL:
        return guess
    U = torch.cat([guess, observed_points(model)])
    mean, deviation = marginal(snapshot(model), U.unsqueeze(-2))
    return U[(mean + _CAUTION * deviation).argmin(0, keepdim=True)]
