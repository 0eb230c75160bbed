"""A GP's observations as a factorised linear system, to which more can be added."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.validation import MAX_ROWS, check_size
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.models.solvers.base import Predictor, Solver
from botorch_deriv.models.solvers.choice import solver_for
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.numerics.linalg import inner
from botorch_deriv.numerics.tensors import join, map_tensors

# Maps observed functionals to their `... x m x N` prior covariance with m others.
Cross = Callable[[Functionals], Tensor]


@dataclass(frozen=True)
class Whitened:
    """`A L⁻ᵀ` for `... x m x N` rows A, kept in parts whose batch shapes may differ."""

    _parts: tuple[Tensor, ...]

    def inner(self, other: "Whitened") -> Tensor:
        """`A K⁻¹ Bᵀ`, for the other's rows B."""
        return reduce(torch.add, map(inner, self._parts, other._parts))

    def squared_norms(self) -> Tensor:
        """The diagonal of `A K⁻¹ Aᵀ`."""
        return reduce(torch.add, (part.square().sum(-1) for part in self._parts))

    def dense(self) -> Tensor:
        return join(self._parts, -1)


@dataclass(frozen=True)
class _Summary:
    """Pseudo-observations that stand for the data at a block's first points."""

    functionals: Functionals
    num_points: int

    def followed_by(self, data: Observations, places: Tensor) -> Functionals:
        """The pseudo-observations, and then the rows at these places among the later points."""
        moved = torch.stack([places[0] - self.num_points, places[1]])
        first, later = (
            self.functionals,
            data.at(slice(self.num_points, None)).rows(moved).functionals,
        )
        groups, offset = first.groups + later.groups, len(Functionals(first.groups))
        if first.rows is None and later.rows is None:
            return Functionals(groups)
        every_row = torch.arange(len(Functionals(groups)), device=places.device)
        rows = first.select(every_row[:offset]), later.select(every_row[offset:])
        return Functionals(groups, torch.cat(rows))


@dataclass(frozen=True)
class _Block:
    """Observations that were added together: one block row of the root L.

    Attributes:
        places: `2 x N`: each row's point and column in the data, as in `Rows`.
        coupling: The blocks to the left of the diagonal, each `... x N x N_earlier`.
        solver: The block on the diagonal.
        residual: This block's `... x 1 x N` part of `LinearSystem.residual`.
        trend: This block's `... x 1 x N` part of `LinearSystem.trend`.
        summary: Any pseudo-observations. Their rows come first, and have no `places`.
    """

    data: Observations
    functionals: Functionals
    places: Tensor
    coupling: tuple[Tensor, ...]
    solver: Solver
    residual: Tensor
    trend: Tensor
    summary: _Summary | None = None

    def of_members(self, index: Tensor) -> "_Block":
        own = (self.coupling, self.solver, self.residual, self.trend)
        picked = map_tensors(lambda part: part[index], own)
        return _Block(self.data, self.functionals, self.places, *picked, self.summary)

    def merged(self, new: "_Block") -> "_Block":
        data = self.data.extended(new.data)
        moved = torch.stack([new.places[0] + self.data.X.shape[-2], new.places[1]])
        places = torch.cat([self.places, moved], -1)
        *shared, between = new.coupling
        return _Block(
            data,
            self.summary.followed_by(data, places)
            if self.summary
            else data.rows(places).functionals,
            places,
            tuple(join(pair, -2) for pair in zip(self.coupling, shared, strict=True)),
            self.solver.extended(between, new.solver),
            join([self.residual, new.residual], -1),
            join([self.trend, new.trend], -1),
            self.summary,
        )


@dataclass(frozen=True)
class LinearSystem:
    """Observations y with prior mean m, and a root L of their covariance K. It is immutable.

    New observations append a block row to L. A block with a batch shape of its own, as fantasies
    have, stays separate, so that the large root before it is never copied.
    """

    _blocks: tuple[_Block, ...] = ()

    @staticmethod
    def standing_for(
        data: Observations, pseudo: Functionals, solver: Solver, residual: Tensor, trend: Tensor
    ) -> "LinearSystem":
        """Pseudo-observations in place of the data, given their `... x 1 x N` `y − m` and h."""
        places, summary = (
            data.X.new_empty(2, 0, dtype=torch.long),
            _Summary(pseudo, data.X.shape[-2]),
        )
        residual, trend = solver.whiten(residual), solver.whiten(trend)
        return LinearSystem((_Block(data, pseudo, places, (), solver, residual, trend, summary),))

    def conditioned(
        self, prior: Prior, data: Observations, noise: Callable[[Rows], Tensor]
    ) -> "LinearSystem":
        """The system with more observations. `noise` gives their rows' variances."""
        rows, kernel = data.rows(), prior.kernel
        new, variances = rows.functionals, noise(rows)
        residual = (rows.targets - prior.mean(new)).unsqueeze(-2)
        trend, coupling = is_value(new).unsqueeze(-2), self.whiten(partial(covariance, kernel, new))
        if self._blocks:
            solver: Solver = DenseSolver.of(kernel, new, variances, coupling.inner(coupling))
            residual = residual - coupling.inner(self.residual).mT
            trend = trend - coupling.inner(self.trend).mT
        else:
            solver = solver_for(kernel, new, variances).of(kernel, new, variances)
        residual, trend = solver.whiten(residual), solver.whiten(trend)
        block = _Block(data, new, rows.places, coupling._parts, solver, residual, trend)
        if self._blocks and self.root_batch_shape == solver.batch_shape:
            return LinearSystem((*self._blocks[:-1], self._blocks[-1].merged(block)))
        return LinearSystem((*self._blocks, block))

    def whiten(self, cross: Cross) -> Whitened:
        """`cross(observations) L⁻ᵀ`, by forward substitution over the blocks."""
        parts: list[Tensor] = []
        for block in self._blocks:
            rest = cross(block.functionals)
            for part, coupling in zip(parts, block.coupling, strict=True):
                rest = rest - inner(part, coupling)
            parts.append(block.solver.whiten(rest))
        return Whitened(tuple(parts))

    @property
    def residual(self) -> Whitened:
        """`L⁻¹(y − m)`, as one row."""
        return Whitened(tuple(block.residual for block in self._blocks))

    @property
    def trend(self) -> Whitened:
        """`L⁻¹h`, where h is 1 on values and 0 on derivatives."""
        return Whitened(tuple(block.trend for block in self._blocks))

    @property
    def batch_shape(self) -> torch.Size:
        return self._blocks[-1].residual.shape[:-2]

    @property
    def root_batch_shape(self) -> torch.Size:
        """The batch shape of L. Fantasies that differ only in their outcomes share one L."""
        return self._blocks[-1].solver.batch_shape

    @property
    def num_rows(self) -> int:
        return sum(len(block.functionals) for block in self._blocks)

    def has_room(self, count: int) -> bool:
        """Whether `conditioned` could hold so many new rows."""
        dense_rows = sum(block.solver.dense_rows for block in self._blocks)
        return dense_rows + count <= MAX_ROWS and count * self.num_rows <= MAX_ROWS**2

    def check_room(self, count: int) -> None:
        """Refuse more new rows than `conditioned` could hold."""
        if not self.has_room(count):
            check_size(self.num_rows + count)

    def should_extend(self, count: int) -> bool:
        """Whether so many new rows are best added by `conditioned`, and not by starting anew.

        A new subspace factor is smaller than dense rows would be.
        """
        return (self.is_dense or self.is_approximate) and self.has_room(count)

    @property
    def is_dense(self) -> bool:
        return isinstance(self._blocks[0].solver, DenseSolver) and not self.is_approximate

    @property
    def is_approximate(self) -> bool:
        return self._blocks[0].summary is not None

    @property
    def has_batched_data(self) -> bool:
        return bool(self._blocks[-1].data.batch_shape)

    @property
    def sites(self) -> list[Sites]:
        return [sites for block in self._blocks for sites in block.functionals.groups]

    @property
    def data(self) -> Observations:
        return self._whole().data

    @property
    def functionals(self) -> Functionals:
        """What each of the N rows observes."""
        return self._whole().functionals

    def rows(self) -> tuple[Functionals, Tensor]:
        """The functionals, and their places in the data, as in `Rows`."""
        if self.is_approximate:
            raise UnsupportedError(
                "model: the approximate solver keeps only a summary of the data, from which no "
                "point can be left out. Keep some points out of the model, and predict those."
            )
        block = self._whole()
        return block.functionals, block.places

    @property
    def solver(self) -> Solver:
        """One solver for all N rows. With fantasies, this copies the root for each batch."""
        return self._whole().solver

    def predictor(self, prior: Prior) -> Predictor | None:
        """The solver's own, if it has one, for a single model whose data need no gradient."""
        block = self._blocks[-1]
        if self.batch_shape or self.has_batched_data or block.residual.requires_grad:
            return None
        with torch.inference_mode(False), torch.no_grad():
            return block.solver.predictor(prior.kernel, block.functionals, block.residual)

    def shifted(self, change: Tensor) -> "LinearSystem":
        """The system with a `... x 1 x N` change added to the observations y."""
        block = self._whole()
        return LinearSystem(
            (replace(block, residual=block.residual + block.solver.whiten(change)),)
        )

    def of_members(self, index: Tensor) -> "LinearSystem":
        return LinearSystem(tuple(block.of_members(index) for block in self._blocks))

    def of_outcomes(self, part: slice, batch_dims: int) -> "LinearSystem":
        """The system with y sliced along the first of `batch_dims` dimensions, if it varies."""
        blocks = tuple(
            replace(block, residual=block.residual[part])
            if block.residual.dim() == batch_dims + 2 and len(block.residual) > 1
            else block
            for block in self._blocks
        )
        return LinearSystem(blocks)

    def _whole(self) -> _Block:
        return reduce(lambda later, earlier: earlier.merged(later), reversed(self._blocks))
