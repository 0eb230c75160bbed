"""Multiplying by a covariance matrix, which for a radial kernel need not be formed."""

from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import join


def covariance_product(
    kernel: CovarianceFunction, centres: Functionals, weights: Tensor, at: Functionals
) -> Tensor:
    """`weights @ covariance(kernel, centres, at)` as `... x N`, for `... x 1 x M` weights."""
    if not (isinstance(kernel, Radial) and kernel.smoothness >= 1):
        return inner(weights, covariance(kernel, centres, at).mT)[..., 0, :]
    expansion, parts = Expansion.of(kernel, None, (centres, weights)), []
    for sites in at.groups:
        value, *gradient = expansion.at(sites.X.unsqueeze(-3), min(1, sites.num_derivatives))
        slopes = [each[..., 0, :, :] for each in gradient]
        if sites.directions is not None:
            slopes = [(sites.directions * slopes[0].unsqueeze(-2)).sum(-1)]
        parts.append(join([value, *(each.mT for each in slopes)], -2).flatten(-2))
    return at.select(join(parts, -1, event_dims=1))
