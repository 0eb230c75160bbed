"""From a model's outputs to the moments of one objective, and of independent constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_deriv.acquisition.linear_forms import SAMPLING, LinearForm, OnSamples, linear_form
from botorch_deriv.acquisition.moments import (
    CachedMoments,
    LinearMoments,
    PosteriorMoments,
    posterior_moments,
)
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.inspection import observed_points
from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.improvement.feasible import Outcomes
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class Feasibility:
    """C independent Gaussian margins. A point is feasible if each is above 0 and below its width.

    Attributes:
        moments: Those of each margin.
        widths: Infinite, unless a second constraint bounds the same function from the other side.
    """

    moments: tuple[PosteriorMoments, ...]
    widths: tuple[float, ...]

    def with_anchors(self, anchors: Tensor) -> "Feasibility":
        return replace(self, moments=tuple(each.with_anchors(anchors) for each in self.moments))

    def thinned(self, count: int) -> "Feasibility":
        return replace(self, moments=tuple(each.thinned(count) for each in self.moments))

    def log_probabilities(self, X: Tensor) -> Tensor:
        """The `... x q` log probabilities that each of `... x q x d` points is feasible."""
        nothing = X.new_ones(X.shape[-2])
        return self.outcomes(X, nothing, nothing.diag_embed()).log_probabilities()

    def outcomes(self, X: Tensor, mean: Tensor, covariance: Tensor) -> Outcomes:
        """The gains with these moments, and the margins at `... x q x d` points."""
        means, covariances, units = zip(
            *(each.excess(X, X.new_zeros(())) for each in self.moments), strict=True
        )
        mean = join([each.unsqueeze(-2) for each in (mean, *means)], -2)
        covariance = join([each.unsqueeze(-3) for each in (covariance, *covariances)], -3, 3)
        if all(map(math.isinf, self.widths)):
            return Outcomes(mean, covariance, None)
        widths = zip((math.inf, *self.widths), (units[0], *units), strict=True)
        width = join([(each / unit)[..., None, None] for each, unit in widths], -2)
        # A finite stand-in for no bound keeps the gradients finite.
        return Outcomes(mean, covariance, width.clamp_max(torch.finfo(X.dtype).max ** 0.25))


def objective_and_feasibility(
    model: Model,
    objective: OnSamples | None,
    constraints: Sequence[OnSamples] | None,
    transform: PosteriorTransform | None,
) -> tuple[PosteriorMoments, Feasibility | None]:
    """The moments of the objective, and the constraints if there are any."""
    _check_kinds(objective, constraints, transform)
    is_scalarised = type(transform) is ScalarizedPosteriorTransform
    if not isinstance(model, Model) or (objective is None and not (constraints or is_scalarised)):
        return posterior_moments(model, transform), None
    m, like = model.num_outputs, _like(model)
    if transform is not None:
        form = LinearForm(tuple(transform.weights.tolist()), float(transform.offset))
        if len(form.weights) != m or not form.outputs:
            return posterior_moments(model, transform), None
    else:
        form = _objective_form(model, objective)
    named = {f"constraints[{i}]": each for i, each in enumerate(constraints or ())}
    margins = _margins({name: linear_form(name, each, m, like) for name, each in named.items()})
    _check_independent(model, {"objective": form, **{k: v[0] for k, v in margins.items()}})
    moments = tuple(_moments_of(model, margin, like) for margin, _ in margins.values())
    feasibility = Feasibility(moments, tuple(width for _, width in margins.values()))
    return _moments_of(model, form, like), feasibility if margins else None


def as_transform(model: Model, objective: OnSamples) -> ScalarizedPosteriorTransform:
    """The posterior transform that does what a linear objective does."""
    form = _objective_form(model, objective)
    return ScalarizedPosteriorTransform(_like(model).new_tensor(form.weights), form.offset)


def _like(model: Model) -> Tensor:
    data = observed_points(model)
    return data if data.numel() else next(model.parameters(), data.double())


def _objective_form(model: Model, objective: OnSamples | None) -> LinearForm:
    if objective is not None:
        function = _at_some_points(objective, observed_points(model))
        return linear_form("objective", function, model.num_outputs, _like(model))
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"model has {model.num_outputs} outputs, and objective is None. Say which to maximise, "
            "as in objective=GenericMCObjective(lambda Z, X=None: Z[..., 0])."
        )
    return LinearForm((1.0,))


def _check_kinds(objective: object, constraints: object, transform: object) -> None:
    if isinstance(objective, MCSampler):
        raise UnsupportedError(
            "objective is a sampler. This criterion takes none, so leave it out. To set its "
            "accuracy, pass num_points."
        )
    if isinstance(objective, PosteriorTransform):
        raise TypeError("objective is a PosteriorTransform. Pass it as posterior_transform.")
    if constraints is not None and not isinstance(constraints, Sequence):
        raise TypeError(
            f"constraints is a {type(constraints).__name__}. Give a list of callables, each "
            "negative where it is met, as in [lambda Z: Z[..., 1]]."
        )
    if transform is not None and (objective is not None or constraints):
        raise UnsupportedError(
            "posterior_transform cannot be combined with objective or constraints. Put its "
            f"weights in a LinearMCObjective, {SAMPLING}."
        )


def _at_some_points(objective: OnSamples, data: Tensor) -> OnSamples:
    """The objective as a function of samples alone. If it depends on X, it is then not linear."""
    if not callable(objective):
        return objective

    def evaluate(samples: Tensor) -> Tensor:
        if not data.numel():
            return objective(samples, X=None)
        (batches, q), (low, high) = samples.shape[1:-1], data.aminmax(dim=0)
        X = low.lerp(high, shifted_sobol(batches * q, len(low), 0, data))
        return objective(samples, X=X.view(batches, q, -1))

    return evaluate


def _margins(constraints: dict[str, LinearForm]) -> dict[str, tuple[LinearForm, float]]:
    """Each distinct function's margin and width. Bounds on the same function become one."""
    intervals: dict[str, tuple[float, float]] = {}  # Of the first such constraint's weighted sum.
    for name, form in constraints.items():
        ratios = ((other, form.multiple_of(constraints[other])) for other in intervals)
        first, ratio = next(((other, ratio) for other, ratio in ratios if ratio), (name, 1.0))
        (low, high), end = intervals.get(first, (-math.inf, math.inf)), -form.offset / ratio
        low, high = intervals[first] = (low, min(high, end)) if ratio > 0 else (max(low, end), high)
        if low >= high:
            raise ValueError(f"{name} and {first} leave no feasible range. Widen one of them.")
    return {
        name: (LinearForm(tuple(-w for w in constraints[name].weights), high), high - low)
        for name, (low, high) in intervals.items()
    }


def _check_independent(model: Model, forms: dict[str, LinearForm]) -> None:
    groups, owners = _dependent_groups(model), dict[int, str]()
    for name, form in forms.items():
        for output in form.outputs:
            if (other := owners.setdefault(groups[output], name)) != name:
                raise UnsupportedError(
                    f"{name} and {other} depend on the same output, or on correlated ones, so "
                    "the criterion has no closed form. Give each its own independent output, as "
                    f"in a ModelListGP, {SAMPLING}."
                )


def _dependent_groups(model: Model) -> list[int]:
    """For each output, the first of those with which it may be correlated."""
    if isinstance(model, ModelList):
        groups: list[int] = []
        for part in model.models:
            groups += [len(groups) + first for first in _dependent_groups(part)]
        return groups
    is_independent = isinstance(model, BatchedMultiOutputGPyTorchModel | DerivGP)
    return [i if is_independent else 0 for i in range(model.num_outputs)]


def _moments_of(model: Model, form: LinearForm, like: Tensor) -> PosteriorMoments:
    """From the cached posteriors of the form's outputs, or else from the whole model's."""
    if form == LinearForm((1.0,)):
        return posterior_moments(model, None)
    # BoTorch pairs the members of a list's ensembles, which only the list's own posterior does.
    if model.num_outputs == 1 or not is_ensemble(model):
        try:
            parts = [posterior_moments(_output(model, i), None) for i in form.outputs]
        except (NotImplementedError, UnsupportedError):
            parts = []
        if len(parts) == 1 or (parts and all(isinstance(each, CachedMoments) for each in parts)):
            weights = tuple(form.weights[i] for i in form.outputs)
            if (weights, form.offset) == ((1.0,), 0.0):
                return parts[0]
            return LinearMoments(tuple(parts), weights, form.offset)
    transform = ScalarizedPosteriorTransform(like.new_tensor(form.weights), form.offset)
    return posterior_moments(model, transform)


def _output(model: Model, index: int) -> Model:
    return model if model.num_outputs == 1 else model.subset_output([index])
