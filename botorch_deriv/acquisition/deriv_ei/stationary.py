"""The posterior of the value and curvatures at a point, given that the gradient is zero there.

The gradient's density enters without its determinant, which cancels against the volume of the
gradients that count as zero. The curvatures are taken to be independent given f, and the Hessian's
other entries are ignored.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from botorch_deriv.models.posterior.curvature import CurvaturePrior
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.linalg import differentiable_root, smallest_nugget
from botorch_deriv.numerics.tensors import join


class Terms(NamedTuple):
    """The symbols in `DerivEI`'s formula. t and b are `... x d`, and the rest `... x 1`.

    Attributes:
        misfit: `ṁᵀṠ⁻¹ṁ`.
        std: s, in the model's units.
    """

    misfit: Tensor
    std: Tensor
    z: Tensor
    t: Tensor
    b: Tensor


@dataclass(frozen=True)
class Stationary:
    """Conditions `sign · f`, which is to be minimised, on a zero gradient.

    An input that the kernel ignores puts no condition on a path. So its slope is taken to be
    zero, and its curvature to be certainly positive.

    Attributes:
        prior: The joint prior of the gradient, the value and the curvatures, in that order.
        signs: `... x (2d + 1)`: multiplies their means. It is `sign`, or 0 for an ignored input.
        offset: `... x (2d + 1)`: is then added. It is 1 for an ignored input's curvature, or 0.
        scale: `... x (d + 1)`: the prior variances of the gradient and the value.
        floor: `... x d`: the least variance of each curvature.
    """

    prior: CurvaturePrior
    signs: Tensor
    offset: Tensor
    scale: Tensor
    floor: Tensor

    @staticmethod
    def of(posterior: ExactPosterior, sign: Tensor) -> "Stationary":
        prior, d = CurvaturePrior.of(posterior.prior), posterior.units.x_scale.shape[-1]
        variances = prior.covariance.diagonal(dim1=-2, dim2=-1)
        is_ignored = (variances == 0).to(variances)
        scale, curvatures = (variances + is_ignored).split([d + 1, d], -1)
        offset, nugget = pad(is_ignored[..., d + 1 :], (d + 1, 0)), smallest_nugget(scale.dtype)
        return Stationary(prior, sign * (1 - is_ignored), offset, scale, nugget * curvatures)

    def terms(self, posterior: ExactPosterior, U: Tensor, level: Tensor) -> Terms:
        """The terms at `... x 1 x d` points, for a `... x 1` incumbent in the model's units."""
        d = U.shape[-1]
        misfit, std, score, t, b = posterior.in_chunks(self._conditioned, U, 2 * d)
        z = self.signs[..., d : d + 1] * level / std - score
        return Terms(misfit, std, z, t, b)

    def _conditioned(self, posterior: ExactPosterior, U: Tensor) -> tuple[Tensor, ...]:
        """Condition f on the gradient, and the curvatures on both, with one Cholesky factor."""
        d = U.shape[-1]
        mean, covariance = self.prior.posterior(posterior, U)
        given, curvature = torch.addcmul(self.offset, self.signs, mean).split([d + 1, d], -1)
        upper, lower = covariance.split([d + 1, d], -2)
        known, between = upper.split([d + 1, d], -1)
        root = differentiable_root(known, self.scale)
        columns = join([given.unsqueeze(-1), between], -1)
        whitened = solve_triangular(root, columns, upper=False)
        on_gradient, on_value = whitened.split([d, 1], -2)
        misfit, shift = (on_gradient[..., :1] * on_gradient).sum(-2).split([1, d], -1)
        score, loading = on_value.squeeze(-2).split([1, d], -1)
        remaining = lower.diagonal(d + 1, -2, -1) - whitened.square().sum(-2)[..., 1:]
        inverse = remaining.clamp_min(self.floor).rsqrt()
        std = root[..., d, d:].expand_as(score)
        return misfit, std, score, (curvature - shift) * inverse, loading * inverse
