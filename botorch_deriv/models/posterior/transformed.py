"""Posteriors in the user's units, under an outcome transform that is not affine."""

from functools import partial

import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.data.pointwise import Pointwise
from botorch_deriv.models.data.transforms import of_outputs, stages

_NODES = 96  # They reach 18 standard deviations, as the moments of an exponential can need.


def untransformed(
    posterior: GPyTorchPosterior, transform: Module, outputs: list[int], count: int
) -> TransformedPosterior:
    """The posterior of some of `count` outputs' values, as BoTorch's own models give it."""
    own = transform if outputs == list(range(count)) else of_outputs(transform, outputs, count)
    if all(stage._outputs is None for stage in stages(own)):
        return own.untransform_posterior(posterior)  # type: ignore[operator]
    # BoTorch has no method for a transform of only some outputs.
    return TransformedPosterior(posterior, lambda T: own.untransform(T)[0])  # type: ignore[operator]


class GradientPosterior(TransformedPosterior):
    """The posterior of `y = h(t)` and `∇y = h'(t) ∇t`, from the Gaussian one of t and ∇t."""

    def __init__(self, normal: MultitaskMultivariateNormal, curve: Pointwise) -> None:
        super().__init__(GPyTorchPosterior(normal), partial(_chain_rule, curve))
        self._normal, self._curve = normal, curve

    @property
    def mean(self) -> Tensor:
        return _moments(self._normal, self._curve)[0]

    @property
    def variance(self) -> Tensor:
        return _moments(self._normal, self._curve)[1]


def _chain_rule(curve: Pointwise, table: Tensor) -> Tensor:
    T, slopes = table.tensor_split([1], -1)
    return torch.cat([curve(T, inverse=True), curve.slopes(T, inverse=True) * slopes], -1)


def _moments(normal: MultitaskMultivariateNormal, curve: Pointwise) -> tuple[Tensor, Tensor]:
    """The means and variances, by Gauss–Hermite quadrature over t. Given t, ∇t is Gaussian."""
    mean, shape = normal.mean, normal.mean.shape[-2:]
    table = normal.covariance_matrix.unflatten(-1, shape).unflatten(-3, shape)
    own = table.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)  # Each point's own covariance.
    loadings = own[..., 0] * own[..., :1, 0].rsqrt()
    nodes, weights = (mean.new_tensor(a).view(-1, *[1] * mean.dim()) for a in hermegauss(_NODES))
    weights, given = weights / weights.sum(), mean + nodes * loadings
    means = _chain_rule(curve, given)
    centre = (weights * means).sum(0)
    left = (own.diagonal(dim1=-2, dim2=-1) - loadings.square()).relu()
    variances = curve.slopes(given[..., :1], inverse=True).square() * left
    return centre, (weights * (variances + (means - centre).square())).sum(0)
