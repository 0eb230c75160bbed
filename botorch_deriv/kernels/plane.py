"""A linear kernel as a plane with normal coefficients, whose covariance is one matrix product."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.composite import Sum
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.polynomial import Polynomial
from botorch_deriv.numerics.tensors import join


def without_plane(kernel: CovarianceFunction) -> tuple[CovarianceFunction, Tensor | None]:
    """The kernel less a linear last term, and that plane's `... x (1 + d)` variances, if any."""
    if (
        isinstance(kernel, Sum)
        and isinstance(last := kernel.second, Polynomial)
        and last.power == 1
    ):
        variances = last.amplitude * join([last.offset, last.weights], -3, event_dims=3)
        return kernel.first, variances.flatten(-3)
    return kernel, None


def plane_features(functionals: Functionals) -> Tensor:
    """`... x (1 + d) x N`: the functionals applied to the constant 1 and to each input."""
    like = functionals.groups[0].X
    slopes = torch.eye(1 + like.shape[-1], dtype=like.dtype, device=like.device)[:, 1:]
    return functionals.apply(lambda X: pad(X, (1, 0), value=1.0).mT, slopes)
