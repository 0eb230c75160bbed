"""The best posterior mean among the points whose value is known well enough.

ε bounds the standard deviation of f, as in equation 11 of Osborne, Garnett and Roberts (2009).
Their equation 14 includes the noise, which would leave no point once the noise exceeds ε.
"""

from collections.abc import Callable
from functools import partial
from numbers import Real

import torch
from torch import Tensor

from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.numerics.optimizers.lbfgs import fixed_lbfgs
from botorch_deriv.numerics.tensors import best_points

# Maps `... x n x d` points to `... x n` means and variances.
Marginals = Callable[[Tensor], tuple[Tensor, Tensor]]

_STARTS, _STEPS = 4, 10
_BARRIERS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # In units of ε.


def variance_limit(posterior: ExactPosterior, confidence: float) -> Tensor:
    """ε² for each member, as `... x 1` in the model's units. Exact observations are below it."""
    if not (isinstance(confidence, Real) and confidence > 0):
        raise ValueError(
            f"confidence is {confidence!r}. Give the largest posterior standard deviation that "
            "an answer may have, in the outcome's units, or None."
        )
    prior = posterior.prior_variance()
    limit = (float(confidence) / posterior.units.y_scale[0]).square()
    return (limit + 4 * smallest_nugget(prior.dtype) * prior).minimum(1e3 * prior)


def confident_optimum(
    marginals: Marginals, sign: float, pool: Tensor, limit: Tensor, box: Tensor, lengths: Tensor
) -> Tensor:
    """The `... x 1 x d` maximiser of `sign · mean`, among points with a variance below the limit.

    The best such points of the `n x d` pool are improved by L-BFGS on a log barrier, whose
    weight is lowered in stages.
    """

    def height(U: Tensor, barrier: float = 0.0) -> Tensor:
        mean, variance = marginals(U)
        return sign * mean + barrier * limit.sqrt() * (1 - variance / limit).log()

    U = starts = best_points(pool, height(pool), _STARTS)
    for barrier in _BARRIERS:
        reach = barrier**0.5 * lengths  # Each stage has less far to go than the one before.
        U, _ = fixed_lbfgs(partial(height, barrier=barrier), U, box, reach, _STEPS)
    U = torch.cat([starts, U], -2)
    return best_points(U, height(U))
