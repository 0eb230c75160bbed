"""The exact posterior's predictions as GPyTorch distributions."""

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.linalg import smallest_nugget
from botorch_deriv.numerics.tensors import join

# Beyond this many joint points, as on a plotting grid, the q x q matrix is built only on demand.
_DENSE_POINTS = 512


def value_distribution(
    posterior: ExactPosterior, U: Tensor, noise: Tensor | None, user_units: bool
) -> MultivariateNormal:
    """The posterior of f, plus any `... x q` noise, at `... x q x d` points in the model's units.

    The data's nugget is added here too, so that repeated points can be sampled in any units.
    """
    nugget = smallest_nugget(U.dtype)
    offset, scale = posterior.units.y_offset, posterior.units.y_scale
    if not user_units:
        offset, scale = U.new_zeros(1, 1), U.new_ones(1, 1)
    if U.shape[-2] <= _DENSE_POINTS or posterior.batch_shape:
        mean, matrix = posterior.moments(U, nugget=nugget)
        if noise is not None:
            matrix = matrix + noise.expand_as(mean).diag_embed()
        operator = DenseLinearOperator(matrix * scale.square())
    else:
        kernel = posterior.prior.kernel.scaled(scale.square())

        def gram(left: Tensor, right: Tensor) -> Tensor:
            return covariance(kernel, Functionals.values(left), Functionals.values(right))

        prediction = posterior.predict(Functionals.values(U))
        trend = () if prediction.trend is None else (prediction.trend,)
        explained = prediction.explained.dense()
        left, right = join([-explained, *trend], -1), join([explained, *trend], -1)
        mean = prediction.mean
        extra = nugget * kernel.variance_at(U).expand_as(mean)
        extra = extra if noise is None else extra + noise * scale[0].square()
        operator = (
            KernelLinearOperator(U, U, covar_func=gram)
            + MatmulLinearOperator(left * scale.square(), right.mT)
            + DiagLinearOperator(extra)
        )
    return MultivariateNormal(offset[..., 0] + scale[..., 0] * mean, operator)


def joined_outputs(normal: MultivariateNormal, outputs: list[int]) -> MultivariateNormal:
    """Independent outputs in BoTorch's form, from a normal whose last batch dimension they are."""
    mean, blocks = normal.mean, normal.lazy_covariance_matrix.to_dense()
    blocks = blocks.expand(*mean.shape, -1)
    if len(outputs) == 1:
        block = DenseLinearOperator(blocks[..., outputs[0], :, :])
        return MultivariateNormal(mean[..., outputs[0], :], block)
    if outputs != list(range(mean.shape[-2])):
        mean, blocks = mean[..., outputs, :], blocks[..., outputs, :, :]
    operator = BlockDiagLinearOperator(DenseLinearOperator(blocks))
    return MultitaskMultivariateNormal(mean.mT, operator, interleaved=False)
