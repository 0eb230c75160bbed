"""Values and derivatives at points, and their prior covariances."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels.base import CovarianceFunction
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.kernels.stationary import StationaryKernel, lags
from botorch_deriv.numerics.chunks import map_slices
from botorch_deriv.numerics.tensors import broadcast_shape, join


@dataclass(frozen=True, slots=True)
class Functionals:
    """A list of N linear functionals of f, each a value or a first derivative at a point.

    Attributes:
        groups: Sites, whose rows are concatenated.
        rows: The N indices of the rows that are in the list, or None for all of them in order.
    """

    groups: tuple[Sites, ...]
    rows: Tensor | None = None

    @staticmethod
    def values(X: Tensor) -> "Functionals":
        """f at each of `... x q x d` points."""
        return Functionals((Sites(X),))

    @staticmethod
    def values_and_gradients(X: Tensor) -> "Functionals":
        """f and its d partials at the first point, then at the second, and so on."""
        q, d = X.shape[-2:]
        rows = torch.arange((1 + d) * q, device=X.device).view(1 + d, q).T.flatten()
        return Functionals((Sites(X, d),), rows)

    def __len__(self) -> int:
        if self.rows is not None:
            return len(self.rows)
        return sum((1 + sites.num_derivatives) * sites.X.shape[-2] for sites in self.groups)

    def select(self, every_row: Tensor, dim: int = -1) -> Tensor:
        """Keep the listed rows of a tensor that has every row of the groups along `dim`."""
        return every_row if self.rows is None else every_row.index_select(dim, self.rows)

    def apply(self, value: Callable[[Tensor], Tensor], slope: Tensor, power: int = 1) -> Tensor:
        """`value(x)` on value rows and `Σ_j θ_j^power slope_j` on derivative rows, as `... x N`.

        Args:
            value: Maps `... x n x d` points to `... x n`.
            slope: `... x d`.
            power: 1 applies the functionals to a linear function, and 2 to independent noise.
        """
        parts = []
        for sites in self.groups:
            table = value(sites.X).unsqueeze(-2)
            if sites.directions is not None:
                slopes = (sites.directions.pow(power) * slope[..., None, None, :]).sum(-1).mT
                table = join([table, slopes], -2)
            elif sites.num_derivatives:
                table = join([table, slope.unsqueeze(-1).expand(*slope.shape, table.shape[-1])], -2)
            parts.append(table.flatten(-2))
        return self.select(join(parts, -1, event_dims=1))

    def noise(self, value: Tensor, partials: Tensor) -> Tensor:
        """Each row's noise variance, from a value's (`... x 1`) and the partials' (`... x d`)."""
        return self.apply(lambda X: value.expand(*value.shape[:-1], X.shape[-2]), partials, power=2)


def covariance(kernel: CovarianceFunction, left: Functionals, right: Functionals) -> Tensor:
    """The `... x N_left x N_right` prior covariance."""
    blocks = [join([_block(kernel, a, b) for b in right.groups], -1) for a in left.groups]
    return right.select(left.select(join(blocks, -2), -2))


def curvature_covariance(kernel: StationaryKernel, x: Tensor, right: Functionals) -> Tensor:
    """The `... x (2d + 1) x N` covariance of `(∇f, f, diag ∇²f)` at one point with `right`."""
    return right.select(join([_curvature_block(kernel, x, sites) for sites in right.groups], -1))


def _curvature_block(kernel: StationaryKernel, x: Tensor, sites: Sites) -> Tensor:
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


def point_cost(kernel: CovarianceFunction, num_derivatives: int, *right: Sites) -> int:
    """Roughly how many tensor elements one point's covariances with `right` need at once."""

    def against(sites: Sites) -> int:
        (m, d), entries = sites.X.shape[-2:], (1 + num_derivatives) * (1 + sites.num_derivatives)
        return kernel.value_cost(m, d) if entries == 1 else m * kernel.pair_cost(d, entries)

    return sum(map(against, right))


def _block(kernel: CovarianceFunction, left: Sites, right: Sites) -> Tensor:
    batch = broadcast_shape(kernel.batch_shape, left.batch_shape, right.batch_shape)
    n, cost = left.X.shape[-2], batch.numel() * point_cost(kernel, left.num_derivatives, right)
    parts = map_slices(lambda part: kernel.table(left.points(part), right), n, cost, left.X)
    return join(parts, -3, event_dims=4).flatten(-2).flatten(-3, -2)
