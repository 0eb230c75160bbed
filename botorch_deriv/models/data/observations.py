"""What was observed: tables of values and derivatives, and their entries as a flat list."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from botorch_deriv.kernels.functionals import Functionals, Sites
from botorch_deriv.numerics.tensors import broadcast_shape, join

# A row that only some members of a batch have observed gets this variance in the others.
VAST_NOISE = 1e30


@dataclass(frozen=True)
class Rows:
    """The observed entries as a flat list.

    Attributes:
        targets: `... x N`.
        known_noise: `... x N` variances, NaN where the likelihood supplies them.
        places: `2 x N`: each row's point, and its column, which is 0 for the value.
        log_density_of_missing: The constant that rows of `VAST_NOISE` add to a log likelihood.
    """

    functionals: Functionals
    targets: Tensor
    known_noise: Tensor
    places: Tensor
    log_density_of_missing: Tensor | float = 0.0


@dataclass(frozen=True)
class Observations:
    """A value and k derivatives at each of n points. The batch shapes broadcast.

    NaN marks an entry that was not observed, and a variance that is not known.

    Attributes:
        X: `... x n x d`.
        Y: `... x n x 1`, as is `Yvar`.
        dY: `... x n x k`, as is `dYvar`. k may be 0.
        directions: `... x n x k x d`, or None for the d partials.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor
    dY: Tensor
    dYvar: Tensor
    directions: Tensor | None

    @property
    def batch_shape(self) -> torch.Size:
        tables = (self.X, self.Y, self.Yvar, self.dY, self.dYvar)
        directions = () if self.directions is None else self.directions.shape[:-3]
        return broadcast_shape(directions, *(table.shape[:-2] for table in tables))

    def observed(self) -> Tensor:
        """`n x (1 + k)`: which entries are there, in any member of the batch."""
        return torch.cat([given_anywhere(table) for table in (self.Y, self.dY)], -1)

    def differentiated(self) -> Tensor:
        """`n x d`: the inputs along which each point has an observed derivative."""
        is_observed = self.observed()[:, 1:]
        if self.directions is None:
            return pad(is_observed, (0, self.X.shape[-1] - is_observed.shape[-1]))
        is_taken = ((self.directions != 0) & is_observed.unsqueeze(-1)).any(-2)
        return is_taken.reshape(-1, *is_taken.shape[-2:]).any(0)

    def of_outputs(self, outputs: list[int]) -> "Observations":
        """Some of the outputs, which are the last batch dimension. A single one has none."""

        def pick(table: Tensor, dim: int = -3) -> Tensor:
            if table.dim() >= -dim and table.shape[dim] > 1:
                table = table.index_select(dim, torch.tensor(outputs, device=table.device))
            return table.squeeze(dim) if table.dim() >= -dim and len(outputs) == 1 else table

        X, Y, Yvar, dY, dYvar = map(pick, (self.X, self.Y, self.Yvar, self.dY, self.dYvar))
        directions = None if self.directions is None else pick(self.directions, -4)
        return Observations(X, Y, Yvar, dY, dYvar, directions)

    def explicit_directions(self) -> Tensor:
        """The `... x n x k x d` directions, with unit vectors for partials."""
        if self.directions is not None:
            return self.directions
        (n, k), d = self.dY.shape[-2:], self.X.shape[-1]
        return torch.eye(k, d, dtype=self.X.dtype, device=self.X.device).expand(n, k, d)

    def at(self, points: Tensor | slice) -> "Observations":
        """The observations at some of the points."""
        tables = (self.X, self.Y, self.Yvar, self.dY, self.dYvar)
        X, Y, Yvar, dY, dYvar = (table[..., points, :] for table in tables)
        directions = None if self.directions is None else self.directions[..., points, :, :]
        return Observations(X, Y, Yvar, dY, dYvar, directions)

    def extended(self, new: "Observations") -> "Observations":
        """These points followed by the new ones."""
        both = (self, new)
        k = max(part.dY.shape[-1] for part in both)

        def widen(table: Tensor) -> Tensor:
            return pad(table, (0, k - table.shape[-1]), value=torch.nan)

        directions = None
        if any(part.directions is not None for part in both):
            each = [part.explicit_directions() for part in both]
            directions = join([pad(a, (0, 0, 0, k - a.shape[-2])) for a in each], -3, event_dims=3)
        tables = ((part.X, part.Y, part.Yvar, widen(part.dY), widen(part.dYvar)) for part in both)
        X, Y, Yvar, dY, dYvar = (join(pair, -2) for pair in zip(*tables, strict=True))
        return Observations(X, Y, Yvar, dY, dYvar, directions)

    def rows(self, places: Tensor | None = None) -> Rows:
        """The observed entries, in the order of `places` (see `Rows`).

        By default they come in the order that the kernel computes them, which saves a permutation.
        """
        observed = self.observed()
        has_derivative = observed[:, 1:].any(-1)
        # Points without derivatives form a group of their own, and so cost no Hessian.
        masks = [has_derivative, observed[:, 0] & ~has_derivative]
        points = [mask.nonzero().squeeze(-1) for mask in masks]
        groups = [self._group(p, observed) for p in [p for p in points if len(p)] or points[1:]]
        entries = torch.cat([entries for _, entries in groups])
        width = observed.shape[-1]
        if places is None:
            rows = observed.flatten()[entries].nonzero().squeeze(-1)
            places = torch.stack([entries[rows] // width, entries[rows] % width])
        else:
            ranked, order = entries.sort()
            rows = order[torch.searchsorted(ranked, places[0] * width + places[1])]
        is_every_row = torch.equal(rows, torch.arange(len(entries), device=rows.device))

        def pick(values: Tensor, derivatives: Tensor) -> Tensor:
            return join([values, derivatives], -1).flatten(-2)[..., entries[rows]]

        functionals = Functionals(tuple(s for s, _ in groups), None if is_every_row else rows)
        targets, known = pick(self.Y, self.dY), pick(self.Yvar, self.dYvar)
        if targets.dim() == 1 or not (is_missing := targets.isnan()).any():
            return Rows(functionals, targets, known, places)
        constant = is_missing.sum(-1).to(targets) * (-0.5 * math.log(2 * math.pi * VAST_NOISE))
        known = known.where(~is_missing, VAST_NOISE)
        return Rows(functionals, targets.nan_to_num(0.0), known, places, constant)

    def _group(self, points: Tensor, observed: Tensor) -> tuple[Sites, Tensor]:
        """Sites for these points with as few derivatives as possible, and their flat indices."""
        present = observed[points, 1:]
        k, d = int(present.sum(-1).max()) if len(points) else 0, self.X.shape[-1]
        if k == present.shape[-1]:
            columns = torch.arange(k, device=points.device).expand(len(points), k)
        else:
            columns = (~present).to(torch.uint8).argsort(dim=-1, stable=True)[:, :k]
        directions = None
        if k and self.directions is not None:
            directions = self.directions[..., points.unsqueeze(-1), columns, :]
        elif 0 < k < d:
            directions = one_hot(columns, d).to(self.X.dtype)
        if directions is not None:  # Padding must not point along an input that has no derivative.
            directions = directions * present.gather(-1, columns).unsqueeze(-1)
        entries = points * observed.shape[-1] + pad(columns + 1, (1, 0)).T
        return Sites(self.X[..., points, :], k, directions), entries.flatten()


def given_anywhere(table: Tensor, event_dims: int = 2) -> Tensor:
    """Which entries of a table are not NaN, in any member of its batch."""
    is_given = ~table.isnan()
    if table.dim() == event_dims:
        return is_given
    return is_given.flatten(end_dim=-1 - event_dims).any(0)
