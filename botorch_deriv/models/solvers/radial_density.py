"""The likelihood of values and whole gradients under an RBF or Matérn kernel, in closed form.

That is the commonest fit. It takes far fewer operations than autograd would. In the formulas the
kernel is `ψ(Σ_k p_k τ_k² / 2)`, for lags τ and squared rates p.
"""

import math
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.plane import plane_features, without_plane
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.kernels.stationary import lags
from botorch_deriv.numerics.distances import squared_distances
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.linalg import gram_cholesky
from botorch_deriv.numerics.tensors import broadcast_shape, join


class Slopes(NamedTuple):
    """A log density's gradients. Each has the batch shape, and then that of its subject."""

    rate: Tensor
    amplitude: Tensor
    noise: Tensor
    residual: Tensor
    plane: Tensor | None


class RadialDensity(NamedTuple):
    """`log N(residual; 0, K)`, where each output has a factor of its own.

    Attributes:
        plane: The `... x (1 + d)` variances of a plane that is added to the kernel, if any.
    """

    kernel: SquaredExponential | Matern
    plane: Tensor | None
    observed: Functionals
    noise: Tensor
    residual: Tensor

    @staticmethod
    def of(
        kernel: CovarianceFunction, observed: Functionals, noise: Tensor, residual: Tensor
    ) -> "RadialDensity | None":
        """None for other data, for other kernels, and for outputs that share a factor."""
        (radial, plane), (first, *others) = without_plane(kernel), observed.groups
        if not isinstance(radial, SquaredExponential | Matern) or radial.smoothness < 1:
            return None
        is_whole = observed.rows is None and first.directions is None
        if not is_whole or any(sites.num_derivatives for sites in others):
            return None
        if any(sites.X.requires_grad for sites in observed.groups):
            return None
        shapes = kernel.batch_shape, noise.shape[:-1], residual.shape[:-1]
        batch = broadcast_shape(*shapes, *(sites.batch_shape for sites in observed.groups))
        if batch != broadcast_shape(first.batch_shape, radial.rate.shape[:-3]):
            return None
        return RadialDensity(radial, plane, observed, noise, residual)

    @torch.inference_mode()
    def with_slopes(self) -> tuple[Tensor, Slopes]:
        """The log density and its gradients, without autograd.

        The gradient in K is `W = (ααᵀ − K⁻¹) / 2`, for `α = K⁻¹ residual`. The values' share of
        that in `p_k` is then `Σ_ij W_ij ψ'_ij τ_ijk² / 2`.
        """
        kernel, plane, (first, *others) = self.kernel, self.plane, self.observed.groups
        X = join([sites.X for sites in (*others, first)], -2)
        n, m = X.shape[-2], first.X.shape[-2]

        def rolled(rows: Tensor, sign: int = 1) -> Tensor:
            """With all n values before the partials, or with a sign of −1, back again."""
            return rows.roll(sign * (n - m), -1) if n > m else rows

        centred = X - X[..., :1, :]
        scaled = centred * kernel.rate.transpose(-3, -1).squeeze(-3)
        total = squared_distances(scaled, scaled).mul_(0.5).unsqueeze(-3)
        psi = list(islice(kernel.outer(total), 4 if first.num_derivatives else 2))
        partials = _Partials(X, m, kernel.rate, psi) if first.num_derivatives else None
        gram = psi[0].squeeze(-3) if partials is None else partials.gram()
        if plane is not None:
            H = rolled(plane_features(self.observed))
            gram = (H.mT @ (H * plane.unsqueeze(-1))).add_(gram)
        root, nugget = gram_cholesky(gram, rolled(self.noise), gram.diagonal(0, -2, -1))
        residual = rolled(self.residual).unsqueeze(-1)
        white = torch.linalg.solve_triangular(root, residual, upper=False)
        terms = root.diagonal(0, -2, -1).log().add_(white.square().squeeze(-1), alpha=0.5)
        value = -0.5 * math.log(2 * math.pi) * terms.shape[-1] - terms.sum(-1)

        # V is −2W. That factor is left to the results, which are smaller.
        alpha = torch.linalg.solve_triangular(root.mT, white, upper=True)
        V = torch.cholesky_inverse(root, out=root).mT.addcmul_(alpha, alpha.mT, value=-1)
        by_noise = (diagonal := V.diagonal(0, -2, -1)) * -0.5
        diagonal.addcmul_(diagonal, nugget)
        by_plane = None if plane is None else (H @ V).mul_(H).sum(-1).mul_(-0.5)
        of_values = V[..., None, :n, :n]
        by_log_amplitude = psi[0].mul_(of_values).sum((-2, -1), keepdim=True)
        pulls = torch.mul(psi[1], of_values, out=psi[0]).squeeze(-3)
        pulls.diagonal(0, -2, -1).zero_()
        by_p = (pulls.sum(-1, keepdim=True) * centred).sub_(pulls @ centred).mul_(centred)
        by_p = by_p.sum(-2)[..., None, None]
        if partials is not None:
            partials.pull_back(V, by_log_amplitude, by_p)
        by_amplitude = by_log_amplitude.div_(kernel.amplitude).mul_(-0.5)
        by_rows = rolled(by_noise, -1), rolled(alpha.squeeze(-1).neg_(), -1)
        return value, Slopes(by_p.mul_(kernel.rate).neg_(), by_amplitude, *by_rows, by_plane)


def radial_log_density(
    kernel: CovarianceFunction, observed: Functionals, noise: Tensor, residual: Tensor
) -> Tensor | None:
    """`Solver.log_density` with no trend, if it is a `RadialDensity` whose gradient is needed."""
    if (density := RadialDensity.of(kernel, observed, noise, residual)) is None:
        return None
    inputs = density.kernel.rate, density.kernel.amplitude, noise, residual, density.plane
    varied = {i: each for i, each in enumerate(inputs) if each is not None and each.requires_grad}
    if not (varied and torch.is_grad_enabled()):
        return None
    value, slopes = density.with_slopes()
    gradients = [each.clone() for i, each in enumerate(slopes) if i in varied and each is not None]
    return with_gradients(value.clone(), [*varied.values()], gradients)


class _Partials:
    """The rows of K that belong to the partials at the last m of n points.

    With `u = p τ`, the covariance of partial k with a value is `ψ' u_k`, and with partial l it is
    `−ψ'' u_k u_l − ψ' p_k δ_kl`.
    """

    def __init__(self, X: Tensor, m: int, rate: Tensor, psi: list[Tensor]) -> None:
        self._lag, self._p = lags(X[..., -m:, :], X), rate.square()
        self._u, self._values = self._lag * self._p, psi[0].squeeze(-3)
        self._psi = [each[..., -m:, :] for each in psi[1:]]

    def gram(self) -> Tensor:
        """The whole of K."""
        (d, m, n), u, (psi1, psi2, _) = self._u.shape[-3:], self._u, self._psi
        gram = u.new_empty(*u.shape[:-3], n + d * m, n + d * m)
        edge, body, diagonal = self._blocks(gram)
        torch.mul(psi1, u, out=edge)
        gram[..., :n, :n], gram[..., :n, n:] = self._values, gram[..., n:, :n].mT
        torch.mul((-psi2 * u)[..., None, -m:], _as_columns(u[..., -m:]), out=body)
        diagonal.addcmul_(psi1[..., -m:], self._p, value=-1)
        return gram

    def pull_back(self, W: Tensor, by_log_amplitude: Tensor, by_p: Tensor) -> None:
        """Add these rows' and columns' shares to the gradients of `Σ W K`. It overwrites W."""
        m, u, lag, (psi1, psi2, psi3) = self._u.shape[-2], self._u, self._lag, self._psi
        edge, body, diagonal = self._blocks(W)
        by_p.sub_((diagonal * psi1[..., -m:]).sum((-2, -1), keepdim=True))
        # The sum is `Σ first ψ' − second ψ''` over the pairs of points.
        first = (edge * u).sum(-3, keepdim=True).mul_(2)
        first[..., -m:].sub_((diagonal * self._p).sum(-3, keepdim=True))
        turned = body.mul_(_as_columns(u[..., -m:])).sum(-2)
        second = (turned * u[..., -m:]).sum(-3, keepdim=True)
        terms, by_total, by_u = first * psi1, first * psi2, edge * psi1
        terms[..., -m:].addcmul_(second, psi2[..., -m:], value=-1)
        by_total[..., -m:].addcmul_(second, psi3[..., -m:], value=-1)
        by_u[..., -m:].addcmul_(turned, psi2[..., -m:], value=-1)
        by_log_amplitude.add_(terms.sum((-2, -1), keepdim=True))
        by_u.addcmul_(by_total, lag, value=0.25).mul_(lag)
        by_p.add_(by_u.sum((-2, -1), keepdim=True), alpha=2)

    def _blocks(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of the rows: against values, against partials, and against like partials."""
        d, m, n = self._u.shape[-3:]
        edge, body = matrix[..., n:, :].unflatten(-2, (d, m)).tensor_split([n], -1)
        body = body.unflatten(-1, (d, m))
        return edge, body, body.diagonal(0, -4, -2).movedim(-1, -3)


def _as_columns(u: Tensor) -> Tensor:
    """`... x d x m x m` as `... x 1 x m x d x m`."""
    return u.transpose(-3, -2).unsqueeze(-4)
