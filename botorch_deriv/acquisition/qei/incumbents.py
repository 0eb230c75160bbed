"""The best of a baseline's uncertain values, and a batch's distribution given draws of them.

A batch comes as its `... x q` mean and its `... x q x (n + q)` rows of covariances, with the n
baseline points and then with itself.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_deriv.numerics.draws import balanced_normals
from botorch_deriv.numerics.improvement.feasible import FeasibleDraws, Outcomes
from botorch_deriv.numerics.improvement.importance_sampling import Draws, Gains
from botorch_deriv.numerics.linalg import covariance_root, floored, whiten
from botorch_deriv.numerics.tensors import join

_ROUNDING = 16  # Of a variance, in units in its last place.
_MOMENT_DRAWS = 1024


class _Sampled:
    """Keeps the incumbent's draws, which are the same at every step of a search."""

    @cached_property
    def _kept(self) -> dict[Hashable, Tensor]:
        return {}

    def _at(self, draws: Draws, incumbent: Callable[[], Tensor]) -> Tensor:
        key = draws.normal.shape, draws.normal.dtype
        if key not in self._kept:
            with torch.inference_mode(False), torch.no_grad():
                self._kept[key] = incumbent()
        return self._kept[key]


@dataclass(frozen=True)
class Rivals(_Sampled):
    """The baseline's later values less its first, so that the incumbent is their maximum and 0's.

    Attributes:
        first: The `... x 1` mean of the first value.
        with_first: `... x 1 x n`: its covariances with all the values.
        mean: `... x (n − 1)`.
        covariance: `... x (n − 1) x (n − 1)`, and `root` is its root.
        fit: `... x 1 x (n + 1)`: the incumbent's mean, the variance that a regression on the
            standard normal draws leaves, and that regression's slopes.
    """

    first: Tensor
    with_first: Tensor
    mean: Tensor
    covariance: Tensor
    root: Tensor
    fit: Tensor

    @staticmethod
    def of(mean: Tensor, covariance: Tensor) -> "Rivals":
        with_first, rest = covariance.tensor_split([1], -2)
        rest = (rest - with_first)[..., 1:] - (rest - with_first)[..., :1]
        first, mean = mean[..., :1], mean[..., 1:] - mean[..., :1]
        if not (m := mean.shape[-1]):
            return Rivals(first, with_first, mean, rest, rest, with_first)
        root = covariance_root(floored(rest))
        normals = balanced_normals(_MOMENT_DRAWS, m, 0, mean.dtype, mean.device)
        maxima = _maxima(mean, root, normals.T)
        slopes = maxima @ normals / _MOMENT_DRAWS
        variance, centre = torch.var_mean(maxima - slopes @ normals.T, -1, keepdim=True)
        return Rivals(
            first, with_first, mean, rest, root, torch.cat([centre, variance, slopes], -1)
        )

    def followed_by(self, mean: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The joint moments of the rivals and then of a batch, all less the first value."""
        mean, cross, own = self._from_first(mean, rows)
        blocks = [join([self.covariance, cross.mT], -1), join([cross, own], -1)]
        return join([self.mean, mean], -1, event_dims=1), self._floored(join(blocks, -2))

    def gains(self, mean: Tensor, rows: Tensor, draws: Draws) -> Gains:
        """A batch's gains on the incumbent, given the draws of the rivals."""
        mean, cross, own = self._from_first(mean, rows)
        if not (m := cross.shape[-1]):
            return Gains(mean, self._floored(own))
        loadings = whiten(cross, self.root)
        incumbent = self._at(draws, lambda: _maxima(self.mean, self.root, draws.rivals[:m]))
        return Gains(mean, self._floored(own - loadings @ loadings.mT), loadings, incumbent)

    def over_draws(self, gains: Gains) -> tuple[Tensor, Tensor | None]:
        """The mean of each of those gains over the draws, and the variance that they add."""
        if gains.loadings is None:
            return gains.mean, None
        spread = (gains.loadings - self.fit[..., 2:]).square().sum(-1) + self.fit[..., 1]
        return gains.mean - self.fit[..., 0], spread

    def _from_first(self, mean: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A batch's mean, and its covariances with the rivals and itself, less the first value."""
        m, q = self.mean.shape[-1], rows.shape[-2]
        with_first, cross, own = rows.split([1, m, q], -1)
        variance, shared = self.with_first.split([1, m], -1)
        lean = with_first - variance
        return mean - self.first, cross - shared - lean, own - with_first.mT - lean

    def _floored(self, covariance: Tensor) -> Tensor:
        """At a baseline point a gain's variance is 0 but for rounding, which may be negative."""
        eps = torch.finfo(covariance.dtype).eps
        return floored(covariance, _ROUNDING * eps * self.with_first[..., 0])


@dataclass(frozen=True)
class FeasibleRivals(_Sampled):
    """The baseline under constraints. Its best feasible value is the incumbent, or else `floor`.

    Attributes:
        root: `... x (1 + C) x n x n`: that of the outcomes' covariances.
    """

    outcomes: Outcomes
    root: Tensor
    floor: Tensor

    @staticmethod
    def of(outcomes: Outcomes, floor: Tensor) -> "FeasibleRivals":
        return FeasibleRivals(outcomes, covariance_root(floored(outcomes.covariance)), floor)

    def given(self, batch: Outcomes) -> Outcomes:
        """A batch's outcomes, given the draws of the baseline's."""
        cross, own = batch.covariance.tensor_split([self.root.shape[-1]], -1)
        loadings = whiten(cross, self.root)
        return Outcomes(batch.mean, floored(own - loadings @ loadings.mT), batch.width, loadings)

    def incumbent(self, draws: FeasibleDraws) -> Tensor:
        """Its `... x qN` values at the draws."""

        def best() -> Tensor:
            normals = draws.rivals[:, : self.root.shape[-1]]
            values = self.root @ normals + self.outcomes.mean.unsqueeze(-1)
            return self.outcomes.feasible_gains(values, self.floor).amax(-2)

        return self._at(draws.gains, best)


def _maxima(mean: Tensor, root: Tensor, normals: Tensor) -> Tensor:
    """`... x 1 x N` maxima of 0 and the rivals, at `m x N` draws and in their dtype."""
    return (root.to(normals) @ normals + mean[..., None].to(normals)).amax(-2, keepdim=True).relu_()
