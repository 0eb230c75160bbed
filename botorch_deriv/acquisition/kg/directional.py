"""The knowledge gradient of values and one directional derivative."""

from dataclasses import replace
from typing import Self

import torch
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor
from torch.nn.functional import normalize

from botorch_deriv.acquisition.base import SearchPlan
from botorch_deriv.acquisition.kg.knowledge_gradient import qDerivKG
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.checks import check_tensor
from botorch_deriv.numerics.draws import balanced_normals
from botorch_deriv.numerics.optimizers.rayleigh_ritz import rayleigh_ritz

_PROBES = 32  # With more partials than this, random directions are tried in place of the axes.
_SHORTEST = 1e-12  # So that a direction exists even where the box has no width.


class qDirectionalKG(qDerivKG):
    """The knowledge gradient of a batch's values and its derivatives along one shared direction.

        d-KG(X) = max_θ E[max_x μ'(x)] − max_x μ(x)

    μ is the posterior mean, and μ' is that mean once f and `θ · ∇f` are observed at the batch X.
    This is equation 3.6 and Algorithm 1 of Wu, Poloczek, Wilson and Frazier (2017). Keeping one
    derivative makes the model grow by two rows a point, not `1 + d`.

    It maps `b x q x d` batches to b values. The maximum over θ is a local one. `direction` returns
    that θ, and `forward` also takes one of your own.

    Args:
        model: A `DerivGP`, or a `SingleTaskGP` made of modules that `DerivGP` supports. It is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members', which is the paper's integrated d-KG.
        bounds: The `2 x d` box from which the final answer will be chosen.
        observe: The partials that the direction may combine: "gradient" for all, or a list of at
            least one index.
        num_fantasies: How many outcomes to average, from 2 to 65,536. None is six for each value
            and derivative that the batch yields, and at least 64.
        gradient_noise: The noise variance of a future partial, or one for each input, in the user's
            units. None is that of the observed partials or, with none, keeps the values'
            signal-to-noise ratio.
        seed: Fixes the fantasies, so that the criterion is deterministic.
        maximize: If False, the gain is the fall in the mean's minimum.
        X_pending: `m x d` points that are being evaluated, which join every batch. They share its
            direction, and `q + m` is at most 512.

    Example:
        >>> X, direction, gain = suggest_with_direction(qDirectionalKG(model, bounds), bounds, q=4)
    """

    _is_joint = False
    _least_partials = 1

    def _check_model(self, posterior: ExactPosterior) -> None:
        remedy = "Under this one, a batch has no common direction. Use qDerivKG."
        posterior.units.require_affine_inputs("qDirectionalKG", remedy)

    @t_batch_mode_transform()
    def forward(self, X: Tensor, direction: Tensor | None = None) -> Tensor:
        """The criterion for each of `... x q x d` batches.

        Args:
            X: The batches.
            direction: `... x d`, in the user's units and of any length. None takes the best.
        """
        d = self._partials.shape[-1]
        if self._is_joint:
            points, along = self._model_points(X[..., :d]), X[..., 0, d:] * self._stretch
        elif direction is None:
            points = self._model_points(X)
            along = self._best_axis(points) * self._stretch
        else:
            points = self._model_points(X)
            along = _checked(direction, X) / self._maxima.posterior.units.x_scale[0]
        return self._reported(self._log_gain(points, along.reshape(-1, d)).view(X.shape[:-2]))

    def direction(self, X: Tensor) -> Tensor:
        """A locally best unit direction, in the user's units, for each of `... x q x d` batches."""
        axes = self._best_axis(self._model_points(X))
        return self._in_user_units(axes).view(*X.shape[:-2], -1)

    def _in_user_units(self, axes: Tensor) -> Tensor:
        """Turn directions in correlation lengths into unit vectors in the user's units."""
        along = axes * self._stretch * self._maxima.posterior.units.x_scale
        return along / along.norm(dim=-1, keepdim=True)

    @property
    def _stretch(self) -> Tensor:
        """The correlation lengths in which directions are searched, or 0 for an unused partial."""
        lengths = self._maxima.posterior.members.mean(self._maxima.lengths[..., 0, 0, :], 1)
        return lengths.clamp_min(_SHORTEST) * self._partials.sum(0)

    def _num_observations(self, q: int) -> int:
        return 2 * (q + self._num_pending)

    def _search_plan(self, q: int) -> SearchPlan:
        return replace(super()._search_plan(q), has_direction=True)

    def _best_axis(self, points: Tensor) -> Tensor:
        """The best `b x d` unit directions, in correlation lengths. All copies choose alike."""
        chooser = self._for_search()._copy(_seed_offset=0, _least_fantasies=0, _turn=None)
        k = len(self._partials)

        def log_gains(axes: Tensor) -> tuple[Tensor, Tensor]:
            each = points.unsqueeze(1).expand(-1, axes.shape[1], -1, -1).flatten(0, 1)
            along = axes.flatten(0, 1) @ stretch
            values, slopes = chooser._log_gain_and_slopes(each, along, ("directions",))
            return values.view(axes.shape[:2]), (slopes @ stretch.T).view_as(axes)

        with torch.inference_mode():
            stretch = self._partials * self._stretch
            if k <= _PROBES:
                probes = torch.eye(k, dtype=points.dtype, device=points.device)
            else:
                draws = balanced_normals(2 * _PROBES, k, 0, points.dtype, points.device)
                probes = normalize(draws[:_PROBES], dim=-1)
            best = rayleigh_ritz(log_gains, probes.expand(len(points), -1, -1))
        return best @ self._partials

    def _joint(self) -> Self:
        """A copy that takes `q x 2d` batches, whose first row ends in the direction to use."""
        return self._copy(_is_joint=True)

    def _correlation_lengths(self) -> Tensor | None:
        lengths = super()._correlation_lengths()
        if lengths is None or not self._is_joint:
            return lengths
        return torch.cat([lengths, torch.full_like(lengths, 2.0)])


def _checked(direction: Tensor, X: Tensor) -> Tensor:
    check_tensor("direction", direction, X, "X")
    shape = (*X.shape[:-2], X.shape[-1])
    if direction.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"direction has shape {tuple(direction.shape)}. Give one vector of {shape[-1]} "
            f"numbers, or one for each batch, of shape {shape}."
        )
    return direction.expand(shape)
