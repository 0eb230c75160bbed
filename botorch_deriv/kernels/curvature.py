"""Prior covariances of a point's value, gradient and Hessian diagonal."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels.base import ClosedForm, lags
from botorch_deriv.kernels.functionals import Functionals, Sites
from botorch_deriv.numerics.tensors import join


def curvature_covariance(kernel: ClosedForm, x: Tensor, right: Functionals) -> Tensor:
    """`... x (2d + 1) x N`: of `(∇f, f, diag ∇²f)` at a `... x 1 x d` point, with `right`."""
    return right.select(join([_block(kernel, x, sites) for sites in right.groups], -1))


def _block(kernel: ClosedForm, x: Tensor, sites: Sites) -> Tensor:
    lag = lags(x, sites.X)
    if sites.num_derivatives:
        # The lags' free axis takes a site's 1 + k functionals, as a weight and a slope each.
        basis = torch.eye(1 + sites.num_derivatives, dtype=x.dtype, device=x.device).unsqueeze(-1)
        slopes = basis[1:]
        if sites.directions is not None:
            slopes = pad(sites.directions.transpose(-3, -1), (0, 0, 1, 0))
        jet = kernel.weighted_jet(lag, basis[:1], slopes, order=2)
    else:
        jet = kernel.jet(lag, order=2)
    assert jet.gradient is not None
    assert jet.diagonal is not None
    curvature = jet.diagonal
    for u, v in jet.outers:
        curvature = curvature.addcmul(u, v)
    return join([jet.gradient, jet.value, curvature], -3, event_dims=3).flatten(-2)
