"""Getting a `Factor` from a model."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.factor import Factor
from botorch_deriv.models.observations import Observations
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.units import Units
from botorch_deriv.models.validation import MAX_ROWS


def snapshot(model: Model) -> Factor:
    """The model's posterior as it is now. Puts the model in evaluation mode.

    Raises:
        UnsupportedError: Naming the model, kernel, mean, likelihood or transform whose
            derivatives are not known.
    """
    if isinstance(model, DerivGP) and type(model).posterior is DerivGP.posterior:
        return model._factor()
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
    return _single_task_factor(model.eval())


def _single_task_factor(model: SingleTaskGP) -> Factor:
    U, targets = model.train_inputs[0], model.train_targets
    if U.shape[-2] > MAX_ROWS:
        raise UnsupportedError(
            f"model has {U.shape[-2]:,} points, and the limit is {MAX_ROWS:,}. Keep fewer."
        )
    prior = Prior.of(model.covar_module, model.mean_module, False, U)
    units = Units.of(model, U)
    Y, nothing = targets.unsqueeze(-1), U.new_empty(U.shape[-2], 0)
    data = Observations(U, Y, torch.full_like(Y, torch.nan), nothing, nothing, None)
    return Factor.of(prior, units, data, lambda rows: model.likelihood.noise.expand_as(targets))
