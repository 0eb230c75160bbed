"""The default prior of an ARD kernel's log lengthscales."""

import math

from gpytorch.priors import NormalPrior
from torch import Tensor

RATIO_SPREAD = 2.5


class LengthscalePrior(NormalPrior):
    """Normal in the log of the effective lengthscale, and Cauchy in each log ratio to that.

    The effective lengthscale is `mean(1 / ℓ²)^(−1/2)`, which idle inputs hardly change.

    Gradients fix each input's slope variance `s / ℓ²`, for the output scale s. So they fix the
    lengthscales' ratios, but hardly mind if √s and all the lengthscales shrink together.
    Independent priors would then charge every idle input for its long lengthscale, and the cheapest
    fit would shrink s to nothing. Here the ratios' cost does not change along that path.

    The log density omits a constant. Draws, which start a failed fit's retries, are independent.
    """

    def log_prob(self, logs: Tensor) -> Tensor:
        """`... x 1`, for `... x d` log lengthscales."""
        level = -0.5 * ((-2 * logs).logsumexp(-1, keepdim=True) - math.log(logs.shape[-1]))
        ratios = ((logs - level) / RATIO_SPREAD).square().log1p().sum(-1, keepdim=True)
        return -0.5 * ((level - self.loc) / self.scale).square() - ratios
