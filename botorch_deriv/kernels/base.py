"""The interface between kernels and everything that differentiates them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.kernels.sites import Sites
from botorch_deriv.numerics.tensors import broadcast_shape, map_tensors


class CovarianceFunction(ABC):
    """A kernel `k(x, x')` that holds its hyperparameters as plain tensors, and has derivatives."""

    @property
    def smoothness(self) -> float:
        """How many derivatives the process has."""
        return torch.inf

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size:
        """The hyperparameters' batch shape."""

    @abstractmethod
    def table(self, left: Sites, right: Sites) -> Tensor:
        """The covariances of the sites' values and derivatives, as laid out in `tables`."""

    @abstractmethod
    def scaled(self, factor: Tensor) -> "CovarianceFunction":
        """`factor * k`, for a `... x 1 x 1 x 1` factor."""

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """`... x n x m` values of k, for `... x n x d` and `... x m x d` points."""
        return self.table(Sites(left), Sites(right))[..., 0, :, 0, :]

    def variance_at(self, X: Tensor) -> Tensor:
        """`k(x, x)` at `... x n x d` points, as a tensor that broadcasts to `... x n`."""
        return self.variances_at(Sites(X))[..., 0, :]

    def variances_at(self, sites: Sites) -> Tensor:
        """The `... x (1 + k) x n` variances of the sites' values and partials."""
        missing = len(self.batch_shape) + 2 - sites.X.dim()
        each = replace(sites, X=sites.X[(None,) * missing].movedim(-2, 0).unsqueeze(-2))
        return self.table(each, each)[..., 0, :, 0].diagonal(dim1=-2, dim2=-1).movedim(0, -1)

    def of_members(self, index: Tensor) -> Self:
        """The kernels at these places along the first batch dimension."""
        return map_tensors(lambda part: part[index], self)

    def value_cost(self, m: int, d: int) -> int:
        """Roughly how many tensor elements `between` needs for one point against m others."""
        return m * (5 * d + 3)

    def pair_cost(self, d: int, entries: int) -> int:
        """Roughly how many `table` needs for a pair of points that has so many covariances."""
        return 5 * d + 3 * entries

    @torch.inference_mode(False)
    @torch.enable_grad()
    def expand(
        self, X: Tensor, centres: Tensor, weights: Tensor, slopes: Tensor | None, order: int
    ) -> tuple[Tensor, ...]:
        """The kernel terms of `Expansion.at`, from the tables. A family may have a faster way."""
        batch = broadcast_shape(self.batch_shape, X.shape[:-3], centres.shape[:-2])
        shape = broadcast_shape((*batch, X.shape[-3]), weights.shape[:-1])

        def functions_first(table: Tensor) -> Tensor:
            return table.detach().expand(shape + table.shape[-2:]).movedim(-3, 0).clone()

        points, right = functions_first(X).requires_grad_(order > 1), Sites(centres.clone())
        if slopes is not None:
            right = Sites(right.X, 1, functions_first(slopes.mT).unsqueeze(-2))
        table = self.table(Sites(points, X.shape[-1] if order else 0), right)
        weights = functions_first(weights.unsqueeze(-2)).unsqueeze(-2)
        sums = (table[..., 0, :] * weights).sum(-1) + table[..., 1:, :].sum((-2, -1))
        results = [sums[..., 0, :], sums[..., 1:, :].mT][: 1 + order]
        if order > 1:
            rows = [gradient(each, points, create_graph=False) for each in results[1].unbind(-1)]
            # A fidelity kernel has no second derivative at the end of its range.
            results.append(torch.stack(rows, -2).nan_to_num(0.0, 0.0, 0.0))
        return tuple(each.detach().movedim(0, len(shape) - 1) for each in results)


def gradient(values: Tensor, points: Tensor, create_graph: bool) -> Tensor:
    """Each value's gradient in its own point. It is zero where autograd sees no dependence."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        values.sum(), points, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def require_derivatives(kernel: CovarianceFunction) -> None:
    """Refuse a kernel whose sample paths have no gradient."""
    if kernel.smoothness < 1:
        raise UnsupportedError(
            "covar_module: a MaternKernel or TensorMaternKernel with nu=0.5 has no derivatives. "
            "Use nu=1.5 or nu=2.5 on the inputs whose derivatives are observed or asked for."
        )


def require_curvatures(kernel: CovarianceFunction) -> None:
    """Refuse a kernel whose sample paths have no Hessian."""
    if kernel.smoothness < 2:
        raise UnsupportedError(
            f"covar_module: a MaternKernel or TensorMaternKernel with nu={kernel.smoothness + 0.5} "
            "has no second derivatives. Use nu=2.5, or an RBFKernel."
        )
