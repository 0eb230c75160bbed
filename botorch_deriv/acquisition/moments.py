"""The joint posterior mean and covariance of f at a batch, by the quickest way a model allows.

The three kinds of moments have the same methods, which are documented on the first.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.functionals import covariance as prior_covariance
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.inspection import cached_posterior
from botorch_deriv.models.posterior.batches import Batches
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.members import Members
from botorch_deriv.models.posterior.prediction import Prediction
from botorch_deriv.models.posterior.single_points import SinglePoints
from botorch_deriv.numerics.chunks import concatenated, map_slices, slices
from botorch_deriv.numerics.improvement.univariate import (
    log_expected_improvement,
    log_improvement_and_slopes,
)
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.tensors import join

# Roughly how many tensor elements GPyTorch holds for each pair of a test and a training point.
_POSTERIOR_COST = 16
_MANY_OUTPUTS = (
    "model has several outputs. Combine them with objective=LinearMCObjective(weights), or with "
    "posterior_transform=ScalarizedPosteriorTransform(weights)."
)


@dataclass(frozen=True)
class CachedMoments:
    """Moments from the cached posterior, in the model's units, where an offset costs no digits."""

    posterior: ExactPosterior

    def __post_init__(self) -> None:
        # Not a field, so that moving the posterior builds it anew and does not copy the factor.
        self._batches: Batches | None
        points = SinglePoints.of(self.posterior)
        object.__setattr__(self, "_batches", points and Batches.of(points, self._anchor_points))

    @property
    def _anchor_points(self) -> Tensor:
        return self.like[:0]

    @property
    def like(self) -> Tensor:
        """A tensor with the inputs' dtype, device and last dimension, if they are known."""
        return self.posterior.units.x_scale

    @property
    def batch_dims(self) -> int:
        """How many of the points' batch dimensions run over models."""
        return len(self.posterior.batch_shape) - bool(self.members)

    @property
    def members(self) -> Members:
        """An ensemble's members, which add a dimension to results, after the points' batch."""
        return self.posterior.members

    def thinned(self, count: int) -> "PosteriorMoments":
        """The moments of at most `count` members, if the ensemble can be thinned."""
        return CachedMoments(self.posterior.thinned(count)) if self.members else self

    def with_anchors(self, anchors: Tensor) -> "PosteriorMoments":
        """Moments whose `... x q x (n + q)` covariances are with these points, then the batch."""
        at = Functionals.values(self.posterior.units.inputs(anchors))
        return _AnchoredMoments(self.posterior, anchors, at, self.posterior.predict(at))

    def correlation_lengths(self) -> Tensor | None:
        """How far each input must move to change f much, if that is known."""
        return self.posterior.correlation_lengths()

    def excess(self, X: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `... x q` mean and the covariance of `(f(X) − level) / unit`, and that unit."""
        units = self.posterior.units
        mean, covariance = self._joint(X)
        unit, level = units.y_scale[..., 0, 0], self.members.lift(level, 0)
        return mean - ((level - units.y_offset[..., 0, 0]) / unit).unsqueeze(-1), covariance, unit

    def log_improvement(self, X: Tensor, level: Tensor, sign: float) -> Tensor:
        """`log E[(sign · (f(x) − level))⁺]` for each member, at `... x 1 x d` single points."""
        if self._batches is None or level.dim() or level.requires_grad:
            return _log_improvement(self, X, level, sign)
        points, units = self._batches.points, self.posterior.units
        rows, is_needed = X.reshape(-1, X.shape[-1]), X.requires_grad and torch.is_grad_enabled()

        def evaluate(part: slice) -> tuple[Tensor, ...]:
            mean, variance, pullback = points.at(rows[part], is_needed)
            value, *slopes = log_improvement_and_slopes(sign * (mean - bar), variance, is_needed)
            return (value, pullback(sign * slopes[0], slopes[1])) if is_needed else (value,)

        with torch.inference_mode():
            bar, log_unit = units.values(level)[0], units.y_scale[0].log()
            parts = [evaluate(part) for part in slices(len(rows), points.cost, rows)]
        value, *slopes = concatenated(parts)
        return with_gradients(value + log_unit, [rows], slopes).view(X.shape[:-2])

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The batch's means, and its covariances with any anchors and then itself."""
        if self._batches is not None and self._batches.fits(X):
            return self._batches.moments(X)
        return self._general(self.members.lift(self.posterior.units.inputs(X)))

    def _general(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.moments(U)


@dataclass(frozen=True)
class _AnchoredMoments(CachedMoments):
    """Moments of a batch, and its covariances with fixed points, which are predicted once."""

    points: Tensor
    anchors: Functionals
    prediction: Prediction

    @property
    def _anchor_points(self) -> Tensor:
        return self.points

    def _general(self, U: Tensor) -> tuple[Tensor, Tensor]:
        def compute(posterior: ExactPosterior, points: Tensor) -> tuple[Tensor, ...]:
            new, kernel = Functionals.values(points), posterior.prior.kernel
            prediction = posterior.predict(new)
            own = prediction.covariance(prior_covariance(kernel, new, new), prediction)
            cross = prior_covariance(kernel, new, self.anchors)
            return prediction.mean, prediction.covariance(cross, self.prediction), own

        mean, cross, own = self.posterior.in_chunks(compute, U, num_derivatives=0)
        return mean, join([cross, own], -1)


@dataclass(frozen=True)
class ModelMoments:
    """Moments from `model.posterior`, in chunks, for any model with a Gaussian posterior."""

    model: Model
    transform: PosteriorTransform | None
    weights: Tensor | None
    anchors: Tensor | None = None

    @property
    def like(self) -> None:
        return None

    @property
    def batch_dims(self) -> int:
        return len(model_batch_shape(self.model)) - bool(self.members)

    @property
    def members(self) -> Members:
        return Members(self.weights)

    def thinned(self, count: int) -> "PosteriorMoments":
        return self

    def with_anchors(self, anchors: Tensor) -> "PosteriorMoments":
        return replace(self, anchors=anchors)

    def correlation_lengths(self) -> None:
        return None

    def excess(self, X: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        q, X = X.shape[-2], X if self.anchors is None else join([self.anchors, X], -2)
        if X.dim() - 2 <= self.batch_dims:
            mean, covariance = self._joint(X)
        else:
            targets = (getattr(part, "train_targets", None) for part in self.model.modules())
            rows = sum(t.numel() for t in targets if isinstance(t, Tensor)) or 1024
            cost = X.shape[1:-1].numel() * rows * (_POSTERIOR_COST + X.shape[-1])
            parts = map_slices(lambda part: self._joint(X[part]), len(X), cost, X)
            mean, covariance = (torch.cat(each) for each in zip(*parts, strict=True))
        mean = mean[..., -q:] - self.members.lift(level, 0).unsqueeze(-1)
        return mean, covariance[..., -q:, :], mean.new_ones(())

    def log_improvement(self, X: Tensor, level: Tensor, sign: float) -> Tensor:
        return _log_improvement(self, X, level, sign)

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(X, posterior_transform=self.transform)
        if not isinstance(posterior, GPyTorchPosterior):
            raise UnsupportedError(
                f"model: {type(self.model).__name__} gives a {type(posterior).__name__}, which is "
                "not Gaussian. Drop any nonlinear outcome transform, or use a sampling acquisition."
            )
        if posterior.mean.shape[-1] != 1:
            raise UnsupportedError(_MANY_OUTPUTS)
        if (count := posterior.mean.shape[-2]) != X.shape[-2]:
            raise UnsupportedError(
                f"model gives {count} values at {X.shape[-2]} points, as it does with "
                "InputPerturbation or AppendFeatures. Average each point's n_w values with "
                "posterior_transform=ExpectationPosteriorTransform(n_w), or give a risk measure "
                "to one of BoTorch's sampling acquisitions."
            )
        return posterior.mean.squeeze(-1), posterior.distribution.covariance_matrix


@dataclass(frozen=True)
class LinearMoments:
    """The moments of `offset + Σ_i weights[i] · f_i`, for independent f_i with the same members."""

    parts: tuple["PosteriorMoments", ...]
    weights: tuple[float, ...]
    offset: float

    @property
    def like(self) -> Tensor | None:
        return self.parts[0].like

    @property
    def batch_dims(self) -> int:
        return max(part.batch_dims for part in self.parts)

    @property
    def members(self) -> Members:
        return self.parts[0].members

    def thinned(self, count: int) -> "PosteriorMoments":
        return replace(self, parts=tuple(part.thinned(count) for part in self.parts))

    def with_anchors(self, anchors: Tensor) -> "PosteriorMoments":
        return replace(self, parts=tuple(part.with_anchors(anchors) for part in self.parts))

    def correlation_lengths(self) -> Tensor | None:
        return shortest_lengths(self.parts)

    def excess(self, X: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (first, weight), *others = zip(self.parts, self.weights, strict=True)
        mean, covariance, unit = first.excess(X, (level - self.offset) / weight)
        mean, unit = mean if weight > 0 else -mean, abs(weight) * unit
        for part, weight in others:
            more, spread, scale = part.excess(X, level.new_zeros(()))
            ratio = (weight * scale / unit).unsqueeze(-1)
            mean = mean.addcmul(ratio, more)
            covariance = covariance.addcmul(ratio.square().unsqueeze(-1), spread)
        return mean, covariance, unit

    def log_improvement(self, X: Tensor, level: Tensor, sign: float) -> Tensor:
        return _log_improvement(self, X, level, sign)


PosteriorMoments = CachedMoments | ModelMoments | LinearMoments


def shortest_lengths(functions: Iterable[PosteriorMoments]) -> Tensor | None:
    """The shortest of several functions' known correlation lengths, in each input."""
    known = [lengths for f in functions if (lengths := f.correlation_lengths()) is not None]
    return reduce(torch.minimum, known) if known else None


def _log_improvement(moments: PosteriorMoments, X: Tensor, level: Tensor, sign: float) -> Tensor:
    mean, covariance, unit = moments.excess(X, level)
    return log_expected_improvement(sign * mean[..., 0], covariance[..., 0, 0]) + unit.log()


def posterior_moments(model: Model, transform: PosteriorTransform | None) -> PosteriorMoments:
    """Moments from the cached posterior if the model has one, or else from `model.posterior`."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch Model, not {type(model).__name__}.")
    if transform is not None:
        return ModelMoments(model, transform, _weights(model))
    if model.num_outputs != 1:
        raise UnsupportedError(_MANY_OUTPUTS)
    try:
        return CachedMoments(cached_posterior(model))
    except UnsupportedError:
        return ModelMoments(model, None, _weights(model))


def _weights(model: Model) -> Tensor | None:
    """The weights of an ensemble's members, or None. In BoTorch's ensembles they are equal."""
    if isinstance(model, Ensemble):
        return model.weights.clone()
    if not is_ensemble(model):
        return None
    parts = [part for part in model.modules() if isinstance(part, Model) and is_ensemble(part)]
    if any(isinstance(part, Ensemble) and part.weights.diff().any() for part in parts):
        raise UnsupportedError(
            "model: a list of ensembles has no weights of its own. Put in it each one's "
            "resampled(n), with the same n."
        )
    count, like = model_batch_shape(parts[-1])[-1], next(model.parameters())
    return like.new_full((count,), 1 / count)


def model_batch_shape(model: Model) -> torch.Size:
    """The model's batch shape, which BoTorch does not oblige it to state."""
    try:
        return model.batch_shape
    except (NotImplementedError, AttributeError):
        return torch.Size()
