"""The posterior of f at single points, with its gradient in closed form.

A search of a small model spends its time on the number of operations, not on their size. This
takes under half as many as the general prediction and autograd.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.solvers.base import Solver
from botorch_deriv.numerics.distances import squared_distances

# Maps a function's derivatives in each mean and in each variance to its `b x d` gradient.
Pullback = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class SinglePoints:
    """One model with a radial kernel ψ and a constant mean, on values and whole gradients.

    In lengthscales, and at a lag τ from an observed point, f has the covariance ψ with the value
    there, and `−ψ' τ` with the gradient.

    Attributes:
        origin: The first observed point, in the user's units.
        gain: What turns a step from there into lengthscales.
        centres: The `n x d` observed points in lengthscales, those with gradients first.
        num_gradients: How many have gradients.
        residual: The N whitened observations.
    """

    kernel: Radial
    constant: Tensor
    origin: Tensor
    gain: Tensor
    centres: Tensor
    num_gradients: int
    observed: Functionals
    solver: Solver
    residual: Tensor

    @staticmethod
    def of(posterior: ExactPosterior) -> "SinglePoints | None":
        """None for any other posterior, and where the solver has a quicker way of its own."""
        prior, system, kernel = posterior.prior, posterior.system, posterior.prior.kernel
        is_plain = not (prior.ordinary or prior.slope is not None or posterior.members)
        if not (is_plain and posterior.is_single and system.is_dense) or posterior.units.x_map:
            return None
        observed, residual = posterior.observed, system.residual.dense()[0]
        first, *others = observed.groups
        if not isinstance(kernel, Radial) or kernel.smoothness < 1 or residual.requires_grad:
            return None
        if first.directions is not None or any(sites.num_derivatives for sites in others):
            return None
        U, rate = torch.cat([sites.X for sites in observed.groups]), kernel.rate.flatten()
        return SinglePoints(
            kernel,
            prior.constant,
            posterior.units.user_inputs(U[:1]),
            rate / posterior.units.x_scale,
            (U - U[:1]) * rate,
            len(first.X) if first.num_derivatives else 0,
            observed,
            system.solver,
            residual,
        )

    @property
    def cost(self) -> int:
        """Roughly how many tensor elements one point needs."""
        return 12 * len(self.centres) + 6 * (1 + self.num_gradients) * self.centres.shape[-1]

    def at(self, X: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor, Pullback]:
        """The means and variances in the model's units, at `b x d` points in the user's.

        Autograd must be off. The pullback may be called only if `with_gradient` is set.
        """
        _, explained, onward = self.explain(X, with_gradient)

        def pullback(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            rows = torch.outer(by_mean, self.residual)
            return onward(rows.addcmul_(by_variance[:, None], explained, value=-2))

        variance = self.kernel.variance.view(()) - explained.square().sum(-1)
        return self.constant + explained @ self.residual, variance, pullback

    def explain(
        self, X: Tensor, with_gradient: bool
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The points in lengthscales, their `b x N` whitened covariances, and the pullback."""
        Y, C, m = (X - self.origin).mul_(self.gain), self.centres, self.num_gradients
        total = squared_distances(Y, C).mul_(0.5)
        psi = [each[0] for each in islice(self.kernel.outer(total), 1 + with_gradient + bool(m))]
        cross = psi[0]
        if m:
            rate = self.kernel.rate[..., 0]
            lags = Y.unsqueeze(-1) - C[:m].mT.contiguous()
            partials = (lags * psi[1][:, None, :m]).mul_(-rate)
            cross = torch.cat([cross[:, :m], partials.flatten(1), cross[:, m:]], -1)
        explained = self.solver.whiten(self.observed.select(cross))

        def pullback(by_explained: Tensor) -> Tensor:
            weights = self.solver.solve(by_explained)
            if self.observed.rows is not None:
                weights = torch.zeros_like(cross).index_copy_(-1, self.observed.rows, weights)
            if not m:
                pulls = weights * psi[1]
                return (pulls.sum(-1, keepdim=True) * Y).sub_(pulls @ C).mul_(self.gain)
            first, slopes, rest = weights.tensor_split([m, m + m * len(rate)], -1)
            slopes, pulls = slopes.unflatten(-1, (-1, m)) * rate, torch.cat([first, rest], -1)
            pulls.mul_(psi[1])[:, :m].addcmul_((slopes * lags).sum(-2), psi[2][:, :m], value=-1)
            gradient = (pulls.sum(-1, keepdim=True) * Y).sub_(pulls @ C)
            return gradient.sub_((slopes * psi[1][:, None, :m]).sum(-1)).mul_(self.gain)

        return Y, explained, pullback
