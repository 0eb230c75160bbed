"""Choosing inducing variables: values, each with one directional derivative, at observed points.

They are chosen in rounds. Each interpolates the variables so far, and draws more points where that
misses the data most. A point's direction is the one in which its gradient is missed most, so two
variables do much of the work of 1 + d.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.models.data.observations import VAST_NOISE, Observations, Rows
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.products import covariance_product
from botorch_deriv.models.solvers.system import LinearSystem
from botorch_deriv.numerics.golden_sequence import golden_sequence
from botorch_deriv.numerics.tensors import broadcast_shape, join

_ROUNDS = 12
# In nats. Leaving out the variance v of a row whose noise is σ² costs about v / σ² of them.
_NEGLIGIBLE = 0.01
_EVEN_SHARE = 0.25  # Of the mean error, added to each point's, so that no region goes without.
_FEWEST_NEW = 1 / 16  # A round ends the choice if no more of its candidates add anything.


@dataclass(frozen=True)
class Chunk:
    """The rows at some of the points, with their `... x N` vectors.

    Attributes:
        entries: Each row's index in the flattened `n x (1 + k)` table of all the data.
        residual: The observations, less their prior mean.
        variance: Under the prior, without the noise.
    """

    functionals: Functionals
    places: Tensor
    entries: Tensor
    residual: Tensor
    noise: Tensor
    variance: Tensor

    @staticmethod
    def of(
        prior: Prior, data: Observations, noise: Callable[[Rows], Tensor], points: Tensor
    ) -> "Chunk":
        rows = data.at(points).rows()
        observed, (point, column) = rows.functionals, rows.places
        parts = [_prior_variances(prior.kernel, sites) for sites in observed.groups]
        variance = observed.select(join(parts, -1, event_dims=1))
        return Chunk(
            observed,
            rows.places,
            points[point] * (1 + data.dY.shape[-1]) + column,
            rows.targets - prior.mean(observed),
            noise(rows),
            variance.where(variance > 0, 1.0),
        )

    @property
    def is_given(self) -> Tensor:
        """False where only other members of the batch have observed a row."""
        return self.noise < VAST_NOISE


def inducing_variables(
    prior: Prior, data: Observations, chunks: list[Chunk], most: int
) -> tuple[Functionals, DenseSolver]:
    """At most so many variables, and the factor of their covariance. A batch shares them."""
    observed, entries = data.observed(), torch.cat([chunk.entries for chunk in chunks])

    def table(vectors: list[Tensor]) -> Tensor:
        """`... x n x (1 + k)`, with zeros for what was not observed."""
        rows = join(vectors, -1, event_dims=1)
        zeros = rows.new_zeros(*rows.shape[:-1], observed.numel())
        return zeros.index_copy_(-1, entries, rows).unflatten(-1, observed.shape)

    tolerance = table([chunk.noise for chunk in chunks]) * (_NEGLIGIBLE / len(entries))
    scale = table([chunk.variance.rsqrt() * chunk.is_given for chunk in chunks])
    errors, basis = table([chunk.residual for chunk in chunks]), LinearSystem()
    width, turn = 1 + bool(observed[:, 1:].any()), 0
    while (room := most - basis.num_rows) > 0:
        count = -(-min(room, max(most // _ROUNDS, 1)) // width)
        points, slopes = _draw(errors, scale, observed.any(-1), count, turn := turn + 1)
        candidates = _along(data.at(points), slopes, tolerance[..., points, :])
        is_new = _is_new(prior, basis, candidates)
        is_new &= is_new.flatten().cumsum(0).view_as(is_new) <= room
        if is_new.any():
            basis = basis.conditioned(prior, _only(candidates, is_new), _known_noise)
        if is_new.sum() <= _FEWEST_NEW * candidates.observed().sum() or basis.num_rows == most:
            break
        terms = basis.functionals, basis.solver.solve(basis.residual.dense())
        errors = table(
            [c.residual - covariance_product(prior.kernel, *terms, c.functionals) for c in chunks]
        )
    assert isinstance(basis.solver, DenseSolver)
    return basis.functionals, basis.solver


def _prior_variances(kernel: CovarianceFunction, sites: Sites) -> Tensor:
    """Of the sites' rows, with each point as a member of one batch."""
    batch, directions = broadcast_shape(kernel.batch_shape, sites.batch_shape), sites.directions
    X = sites.X.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2)
    if directions is not None:
        directions = directions.expand(*batch, -1, -1, -1).movedim(-3, 0).unsqueeze(-3)
    each = Functionals((Sites(X, sites.num_derivatives, directions),))
    return covariance(kernel, each, each).diagonal(dim1=-2, dim2=-1).movedim(0, -1).flatten(-2)


def _draw(
    errors: Tensor, scale: Tensor, is_observed: Tensor, count: int, turn: int
) -> tuple[Tensor, Tensor]:
    """Points, in proportion to their squared errors, and `count x k` weights for their slopes."""
    scores = (errors * scale).reshape(-1, *errors.shape[-2:])
    squares = scores.square().sum(-1)
    # Each member of a batch has an equal say, and the one that misses a point most directs it.
    shares, worst = (squares / squares.mean(-1, keepdim=True)).nan_to_num(0.0).max(0)
    # Weighted sampling without replacement, by a fixed sequence so that a model can be rebuilt.
    uniform = golden_sequence(len(shares), shares.device, first=turn * len(shares))
    keys = (shares + _EVEN_SHARE).where(is_observed, -1.0) / -uniform.log()
    points = keys.topk(min(count, int(is_observed.sum()))).indices
    scale = scale.expand(broadcast_shape(scale.shape, errors.shape)).reshape(scores.shape)
    steepest, scale = (each[worst[points], points, 1:] for each in (scores, scale))
    steepest = steepest.where(steepest.any(-1, keepdim=True), 1.0)
    slopes = steepest * scale
    return points, (slopes / slopes.norm(dim=-1, keepdim=True)).nan_to_num(0.0)


def _along(data: Observations, slopes: Tensor, noise: Tensor) -> Observations:
    """The values, and one weighted sum of each point's derivatives, with this noise."""
    values = replace(data, Yvar=noise[..., :1])
    if not slopes.shape[-1]:
        return values
    dY = (slopes * data.dY.nan_to_num(0.0)).sum(-1, keepdim=True)
    directions = slopes.unsqueeze(-2)
    return replace(
        values,
        dY=dY.where(slopes.any(-1, keepdim=True), torch.nan),
        dYvar=(slopes.square() * noise[..., 1:]).sum(-1, keepdim=True),
        directions=directions if data.directions is None else directions @ data.directions,
    )


def _is_new(prior: Prior, basis: LinearSystem, candidates: Observations) -> Tensor:
    """Which entries have a variance above their tolerance, given the basis and those before."""
    rows = candidates.rows()
    explained = basis.whiten(lambda old: covariance(prior.kernel, rows.functionals, old))
    known = explained.inner(explained) if basis.num_rows else None
    corner = DenseSolver.of(prior.kernel, rows.functionals, rows.known_noise, known)
    is_new = corner.root.diagonal(dim1=-2, dim2=-1).square() > 2 * corner.noise[..., 0, :]
    is_new = is_new.reshape(-1, is_new.shape[-1]).any(0)
    is_new[0] |= not basis.num_rows  # However noisy the data are, there is one variable.
    return torch.zeros_like(candidates.observed()).index_put_(tuple(rows.places), is_new)


def _only(data: Observations, entries: Tensor) -> Observations:
    Y, dY = data.Y.where(entries[:, :1], torch.nan), data.dY.where(entries[:, 1:], torch.nan)
    return replace(data, Y=Y, dY=dY).at(entries.any(-1))


def _known_noise(rows: Rows) -> Tensor:
    return rows.known_noise
