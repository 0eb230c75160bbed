"""Reading a model: its factorised posterior, and its data."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.transforms import check_pointwise
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.members import Members
from botorch_deriv.models.prior import Prior


def cached_posterior(model: Model) -> ExactPosterior:
    """`whole_posterior`, if it is a Gaussian posterior of one output.

    An ensemble's members of zero weight are left out.
    """
    if isinstance(model, DerivGP) and model.num_outputs > 1:
        raise UnsupportedError(
            f"model has {model.num_outputs} outputs, and this takes one output. Pass "
            "model.subset_output([i])."
        )
    posterior = whole_posterior(model)
    if posterior.units.y_map is not None:
        raise UnsupportedError(
            "model: under its outcome_transform the posterior is not Gaussian. Use one of "
            "BoTorch's sampling acquisitions, or transform the values and derivatives yourself."
        )
    weights = posterior.members.weights
    if weights is None or not posterior.is_single or weights.all():
        return posterior
    index = weights.nonzero().squeeze(-1)
    return posterior.narrowed(index, weights[index])


def whole_posterior(model: Model) -> ExactPosterior:
    """The model's factorised posterior as it is now. Puts the model in evaluation mode.

    Raises:
        UnsupportedError: Naming the model, kernel, mean, likelihood or transform whose derivatives
            are not known.
    """
    if type(model) is Ensemble:
        return replace(model._posterior(), members=Members(model.weights.clone()))
    if isinstance(model, DerivGP) and type(model).posterior is DerivGP.posterior:
        return model._posterior()
    if type(model) is not SingleTaskGP or model.num_outputs != 1:
        raise UnsupportedError(
            f"model: the derivatives of this {type(model).__name__} are not known. "
            "Use a DerivGP, or a SingleTaskGP itself with one output."
        )
    if type(model.likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise UnsupportedError(
            f"model: its {type(model.likelihood).__name__} is not supported. "
            "Use GaussianLikelihood or FixedNoiseGaussianLikelihood."
        )
    return _single_task_posterior(model.eval())


def single_posterior(model: Model) -> ExactPosterior:
    """`cached_posterior` of one model or one ensemble. A batch of them is refused."""
    posterior = cached_posterior(model)
    if not posterior.is_single:
        raise UnsupportedError(
            f"model has the batch shape {tuple(posterior.batch_shape)}, and this takes a single "
            "model, or an ensemble from fit_mcmc or fit_quadrature. Pass one at a time."
        )
    return posterior


def observed_points(model: Any) -> Tensor:
    """Any model's untransformed `n x d` training inputs, or `0 x 0` if it exposes none."""
    model = model.models[0] if isinstance(model, ModelList) else model
    X = _user_points(model)
    return X[(0,) * (X.dim() - 2)].detach() if isinstance(X, Tensor) else torch.empty(0, 0)


def as_deriv_gp(model: Model) -> DerivGP:
    """The model itself, or a `DerivGP` with a `SingleTaskGP`'s data and copies of its modules."""
    if isinstance(model, DerivGP):
        return model
    posterior = cached_posterior(model)
    units, data = posterior.units, posterior.data
    is_known = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    names = ("covar_module", "mean_module", "input_transform", "outcome_transform")
    modules: dict[str, Any] = {name: deepcopy(getattr(model, name, None)) for name in names}
    return DerivGP(
        _user_points(model),
        units.user_values(data.Y),
        units.y_scale.square() * model.likelihood.noise.unsqueeze(-1) if is_known else None,
        likelihood=None if is_known else deepcopy(model.likelihood),
        **modules,
    )


def _user_points(model: Any) -> Any:
    if getattr(model, "_has_transformed_inputs", False):
        return model._original_train_inputs
    return (getattr(model, "train_inputs", None) or [None])[0]


def _single_task_posterior(model: SingleTaskGP) -> ExactPosterior:
    U, targets = model.train_inputs[0], model.train_targets
    if U.shape[-2] > MAX_ROWS:
        raise UnsupportedError(
            f"model has {U.shape[-2]:,} points, and the limit is {MAX_ROWS:,}. Keep fewer."
        )
    Y, nothing = targets.unsqueeze(-1), U.new_empty(U.shape[-2], 0)
    data = Observations(U, Y, torch.full_like(Y, torch.nan), nothing, nothing, None)
    units = Units.of(model, X := _user_points(model))
    prior = Prior.of(model.covar_module, model.mean_module, False, U)
    if units.x_map is not None:
        check_pointwise(units.x_map, X)
    return ExactPosterior.of(
        prior, units, data, lambda rows: model.likelihood.noise.expand_as(targets)
    )
