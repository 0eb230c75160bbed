"""The interface between a GP and its linear algebra."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import join


class Predictor(ABC):
    """A solver's own way to predict values, where that is quicker than whitening covariances."""

    @abstractmethod
    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """f's posterior mean less its prior mean, and its covariance, at `b x q x d` points."""

    @abstractmethod
    def point_cost(self, q: int) -> int:
        """Roughly how many tensor elements each of q points needs."""


class Solver(ABC):
    """A square root L of the covariance `K = L Lᵀ` of N observations, noise included.

    L need not be triangular, and need never be formed. A subclass is a frozen dataclass whose
    tensors all begin with the batch shape, so that an ensemble's members can be picked from it.

    Attributes:
        noise: The `... x 1 x N` variances that were added to the diagonal, with any nugget.
    """

    noise: Tensor

    @staticmethod
    def size(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> float:
        """How many rows it would factorise densely, or infinity if it does not apply."""
        return math.inf

    @staticmethod
    def log_density(
        kernel: CovarianceFunction,
        observed: Functionals,
        noise: Tensor,
        residual: Tensor,
        trend: Tensor | None,
    ) -> Tensor:
        """`log N(residual; 0, K)`, differentiable in the kernel, the noise and the residual.

        Args:
            noise: `... x N` variances.
            residual: The `... x N` observations, less their prior mean.
            trend: A vector h, which makes the result `log ∫ N(residual; βh, K) dβ`, or None.
        """
        raise NotImplementedError

    @staticmethod
    def of(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> "Solver":
        """Factorise K, for `... x N` noise variances."""
        raise NotImplementedError

    @abstractmethod
    def whiten(self, rows: Tensor) -> Tensor:
        """`rows L⁻ᵀ`, for `... x m x N` rows."""

    @abstractmethod
    def solve(self, whitened: Tensor) -> Tensor:
        """`whitened L⁻¹`, so that `solve(whiten(rows))` is `rows K⁻¹`."""

    @abstractmethod
    def log_determinant(self) -> Tensor:
        """`log det K`, with the batch shape."""

    def predictor(
        self, kernel: CovarianceFunction, observed: Functionals, whitened: Tensor
    ) -> Predictor | None:
        """Its own `Predictor`, if it has one, for a `1 x N` whitened residual and no batch."""
        return None

    def noise_draws(self, like: Tensor) -> Tensor:
        """Draws of the observations' noise, in the `... x 1 x N` shape of `like`."""
        return self.noise.sqrt() * torch.randn_like(like)

    def extended(self, coupling: Tensor, corner: "Solver") -> "Solver":
        """The solver with more observations, whose root is `[[L, 0], [coupling, corner's L]]`."""
        return _Extended(self, coupling, corner, join([self.noise, corner.noise], -1))

    def log_density_of(self, residual: Tensor, trend: Tensor | None) -> tuple[Tensor, Tensor]:
        """`log_density`, and whitened rows W with which its gradient in K is simple.

        That is `(AᵀA − K⁻¹) / 2` for `A = solve(W)`, and in the residual it is minus A's first row.
        """
        rows, freedom = self.whiten(residual.unsqueeze(-2)), residual.shape[-1]
        if trend is None:
            misfit = rows.square().sum((-2, -1))
        else:
            direction = self.whiten(trend.unsqueeze(-2))
            length = direction.norm(dim=-1, keepdim=True)
            direction = direction / length
            rows = rows - (rows @ direction.mT) * direction
            misfit = rows.square().sum((-2, -1)) + 2 * length[..., 0, 0].log()
            rows, freedom = join([rows, direction], -2), freedom - 1
        return -0.5 * (misfit + self.log_determinant() + freedom * math.log(2 * math.pi)), rows

    @property
    def batch_shape(self) -> torch.Size:
        return self.noise.shape[:-2]

    @property
    def dense_rows(self) -> int:
        """The `size` of this solver's observations."""
        return self.noise.shape[-1]


@dataclass(frozen=True)
class _Extended(Solver):
    """Only `Solver.extended` makes one."""

    first: Solver
    coupling: Tensor
    corner: Solver
    noise: Tensor

    def whiten(self, rows: Tensor) -> Tensor:
        old, new = rows.tensor_split([self.coupling.shape[-1]], -1)
        old = self.first.whiten(old)
        return join([old, self.corner.whiten(new - inner(old, self.coupling))], -1)

    def solve(self, whitened: Tensor) -> Tensor:
        old, new = whitened.tensor_split([self.coupling.shape[-1]], -1)
        new = self.corner.solve(new)
        return join([self.first.solve(old - inner(new, self.coupling.mT)), new], -1)

    def log_determinant(self) -> Tensor:
        return self.first.log_determinant() + self.corner.log_determinant()

    def noise_draws(self, like: Tensor) -> Tensor:
        old, new = like.tensor_split([self.coupling.shape[-1]], -1)
        return join([self.first.noise_draws(old), self.corner.noise_draws(new)], -1)

    def extended(self, coupling: Tensor, corner: Solver) -> Solver:
        old, new = coupling.tensor_split([self.coupling.shape[-1]], -1)
        return self.first.extended(
            join([self.coupling, old], -2), self.corner.extended(new, corner)
        )

    @property
    def dense_rows(self) -> int:
        return self.first.dense_rows + self.corner.dense_rows
