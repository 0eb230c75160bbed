"""The joint posterior of a point's gradient, value and Hessian diagonal."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels import require_curvatures
from botorch_deriv.kernels.functionals import curvature_covariance
from botorch_deriv.kernels.stationary import StationaryKernel, stationary
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.prior import Prior
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class CurvaturePrior:
    """The prior of `(∇f, f, diag ∇²f)`, in that order and the model's units.

    Only its mean differs from point to point.

    Attributes:
        is_value: `2d + 1` entries: 1 at f, and 0 at the derivatives.
        mean: `... x (2d + 1)`, at the origin.
        covariance: `... x (2d + 1) x (2d + 1)`. Between two curvatures it is left at zero.
    """

    is_value: Tensor
    mean: Tensor
    covariance: Tensor

    @staticmethod
    def of(prior: Prior) -> "CurvaturePrior":
        require_curvatures(kernel := _kernel(prior))
        value = kernel.variance[..., 0, 0]
        slopes, curvatures = (part[..., 0, 0] for part in kernel.derivative_variances())
        d = slopes.shape[-1]
        is_value = pad(value.new_ones(1), (d, d))
        mean = prior.constant * is_value
        if prior.slope is not None:
            mean = mean + pad(prior.slope, (0, d + 1))
        # By stationarity, cov(f, ∂²_ii f) = −Var ∂_i f, and odd orders are uncorrelated with even.
        between = is_value.unsqueeze(-1) * pad(-slopes, (d + 1, 0)).unsqueeze(-2)
        variances = join([slopes, value, curvatures], -1, event_dims=1)
        return CurvaturePrior(is_value, mean, variances.diag_embed() + between + between.mT)

    def posterior(self, posterior: ExactPosterior, U: Tensor) -> tuple[Tensor, Tensor]:
        """The moments at `... x 1 x d` points. Covariances between curvatures are not valid."""
        mean, slope = self.mean, posterior.prior.slope
        if slope is not None:
            mean = torch.addcmul(mean, self.is_value, (U * slope.unsqueeze(-2)).sum(-1))
        cross = partial(curvature_covariance, _kernel(posterior.prior), U)
        prediction = posterior.update(mean, cross, lambda: self.is_value)
        return prediction.mean, prediction.covariance(self.covariance, prediction)


def _kernel(prior: Prior) -> StationaryKernel:
    return stationary(prior.kernel, "DerivEI", "Use qLogAnalyticEI, which takes any kernel.")
