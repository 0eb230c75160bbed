"""The answer to give at the end of a noisy run."""

from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.landscape import Landscape


def recommend(model: Model, bounds: Tensor, *, maximize: bool = True) -> tuple[Tensor, Tensor]:
    """The optimum of the posterior mean, which is what d-KG works to improve.

    With noise, the best observation is mostly the luckiest one.

    Args:
        model: As for `qDerivKG`.
        bounds: The `2 x d` box to search.
        maximize: If False, find the minimum.

    Returns:
        The point, as d numbers, and the posterior mean there.

    Example:
        >>> x, value = recommend(model, bounds)
    """
    point, value = Landscape.of(model, bounds, maximize).top()
    return point.clamp(*bounds.detach()), value
