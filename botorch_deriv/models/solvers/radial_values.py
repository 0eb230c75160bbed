"""The likelihood of values under an RBF or Matérn kernel, with its whole gradient in closed form.

That is the commonest fit. It takes a third of the operations that autograd would need.
"""

import math
from itertools import islice

import torch
from torch import Tensor

from botorch_deriv.kernels import ClosedForm
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.numerics.distances import squared_distances
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import gram_cholesky


def radial_log_density(
    kernel: ClosedForm, observed: Functionals, noise: Tensor, residual: Tensor
) -> Tensor | None:
    """`Solver.log_density` with no trend, or None for other data, other kernels or a batch."""
    sites, *others = observed.groups
    if others or sites.num_derivatives or observed.rows is not None or sites.X.requires_grad:
        return None
    if not isinstance(kernel, SquaredExponential | Matern) or kernel.smoothness < 1:
        return None
    inputs = kernel.rate, kernel.amplitude, noise, residual
    if sites.X.dim() > 2 or [each.dim() for each in inputs] != [3, 3, 1, 1]:
        return None
    is_needed = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
    value, *slopes = density_and_slopes(kernel, sites.X, noise, residual, is_needed)
    return with_gradients(value.clone(), inputs, [slope.clone() for slope in slopes])


@torch.inference_mode()
def density_and_slopes(
    kernel: SquaredExponential | Matern,
    X: Tensor,
    noise: Tensor,
    residual: Tensor,
    with_gradient: bool = True,
) -> tuple[Tensor, ...]:
    """The log density and, if asked, its gradients in the rates, amplitude, noise and residual.

    The gradient in K is `W = (ααᵀ − K⁻¹) / 2`, for `α = K⁻¹ residual`. That in input k's rate is
    then `rate_k Σ_ij W_ij ψ'_ij (x_ik − x_jk)²`.
    """
    X = X - X[0]
    scaled = X * kernel.rate.flatten()
    total = squared_distances(scaled, scaled).mul_(0.5)
    gram, *slope = (each[0] for each in islice(kernel.outer(total), 1 + with_gradient))
    root, nugget = gram_cholesky(gram, noise, gram.diagonal())
    white = torch.linalg.solve_triangular(root, residual[:, None], upper=False)
    value = -0.5 * (white.square().sum() + len(X) * math.log(2 * math.pi))
    value -= root.diagonal().log().sum()
    if not with_gradient:
        return (value,)
    alpha = torch.linalg.solve_triangular(root.mT, white, upper=True)[:, 0]
    W = torch.cholesky_inverse(root).mT.addr_(alpha, alpha, beta=-0.5, alpha=0.5)
    by_noise = W.diagonal().clone()
    by_amplitude = W.flatten() @ gram.flatten() / kernel.amplitude + nugget * by_noise.sum()
    pulls = W.mul_(slope[0]).fill_diagonal_(0)
    by_rate = ((pulls.sum(-1, keepdim=True) * X - pulls @ X) * scaled).sum(0).mul_(2)
    return value, by_rate.view(-1, 1, 1), by_amplitude, by_noise, -alpha
