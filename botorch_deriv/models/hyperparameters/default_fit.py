"""What `fit_gpytorch_mll` does with a `DerivGP`: a MAP search, and a second if weak inputs mislead.

The likelihood weighs every partial alike, however little its input matters. If many weak inputs
have nearly constant slopes, it gains most from long lengthscales in all the inputs, which explain
those slopes to many digits and leave the values to noise. No prior outweighs that, so a fit without
the weak inputs is tried too, and held-out values choose between the two.
"""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_deriv.models.hyperparameters import start
from botorch_deriv.models.hyperparameters.defaults import NOISE_FLOOR
from botorch_deriv.models.hyperparameters.map_search import map_search
from botorch_deriv.models.posterior.held_out import held_out_scores
from botorch_deriv.models.subsets import output_dims

if TYPE_CHECKING:
    from botorch_deriv.models.deriv_gp import DerivGP

_WEAK = 1e-2  # A weak input's mean square slope is under this share of the greatest.
_OWN_SEARCH = "optimizer", "optimizer_kwargs", "closure", "closure_kwargs"


def fit_outputs(model: "DerivGP", mll: MarginalLogLikelihood, **kwargs: Any) -> list["DerivGP"]:
    """Fit the model in place, and return what was fitted: itself, or a copy for each output.

    Outputs that share no hyperparameter are fitted apart, so that none waits for the slowest.
    """
    places = output_dims(model)
    free = [name for name, each in model.named_parameters() if each.requires_grad]
    is_tied = "closure" in kwargs or "parameters" in (kwargs.get("optimizer_kwargs") or {})
    if model.num_outputs == 1 or is_tied or not places.keys() >= set(free):
        default_fit(model, mll, **kwargs)
        return [model]
    singles = [model.subset_output([i]) for i in range(model.num_outputs)]
    for single in singles:
        default_fit(single, type(mll)(single.likelihood, single), **kwargs)
    mll.train()
    for name in free:
        found = [single.get_parameter(name).detach() for single in singles]
        model.get_parameter(name).detach().copy_(torch.stack(found, places[name]))
    mll.eval()
    return singles


def default_fit(model: "DerivGP", mll: MarginalLogLikelihood, **kwargs: Any) -> None:
    """Fit the model in place. The keywords are those of `fit_gpytorch_mll`."""
    noise = {name: each.detach().clone() for name, each in model.likelihood.named_parameters()}
    squares = _search(model, mll, **kwargs)
    if squares is None or any(map(kwargs.get, _OWN_SEARCH)) or not _can_leave_inputs_out(model):
        return
    is_weak = squares < _WEAK * squares.amax(-1, keepdim=True)
    is_weak = is_weak.view(-1, is_weak.shape[-1]).all(0)
    if not (squares[..., is_weak] > NOISE_FLOOR).any():  # Idle inputs mislead no search.
        return
    error, density = held_out_scores(model)
    # A fit whose error is less than the weak inputs' whole effect would lose by their absence.
    spreads = model._units.inputs(model._kept.X).var(-2)
    if (error <= (squares * spreads)[..., is_weak].sum(-1)).all():
        return
    reduced = _without(model, is_weak)
    reduced.likelihood.load_state_dict(noise, strict=False)  # As it was before the first search.
    _search(reduced, ExactMarginalLogLikelihood(reduced.likelihood, reduced), **kwargs)
    with_weak = {name: each.detach().clone() for name, each in model.named_parameters()}
    _set(model, _raw_values(reduced, is_weak, squares), torch.ones_like(density, dtype=torch.bool))
    _set(model, with_weak, ~(held_out_scores(model)[1] > density.nan_to_num(-torch.inf)))


def _search(model: "DerivGP", mll: MarginalLogLikelihood, **kwargs: Any) -> Tensor | None:
    """One MAP search. Returns the mean square slopes, if the kernel can use them."""
    squares = start.mean_square_slopes(model)
    if squares is not None and start.is_unfitted(model):
        start.match_slopes(model, squares)
    map_search(model, mll, **kwargs)
    return squares


def _can_leave_inputs_out(model: "DerivGP") -> bool:
    """Whether a model of fewer inputs has the same parameters, and there are values to judge it."""
    data = model._kept
    return (
        data.directions is None
        and not model.is_approximate
        and int(data.observed()[:, 0].sum()) > 1
        and not (isinstance(model.mean_module, LinearMean) or model._has_learned_inputs)
        and all(each.requires_grad for each in model.parameters())
    )


def _without(model: "DerivGP", is_weak: Tensor) -> "DerivGP":
    """An unfitted model of the same data in the model's units, but for the weak inputs."""
    from botorch_deriv.models.deriv_gp import DerivGP

    data, mean = model._units.observations(model._kept), deepcopy(model.mean_module)
    for parameter in mean.parameters():
        parameter.detach().zero_()
    return DerivGP(
        data.X[..., ~is_weak],
        data.Y,
        data.Yvar if model._knows_value_noise else None,
        train_dY=data.dY[..., ~is_weak],
        train_dYvar=None if data.dYvar.isnan().all() else data.dYvar[..., ~is_weak],
        likelihood=None if model._knows_value_noise else deepcopy(model.likelihood),
        mean_module=mean,
        outcome_transform=None,
        ordinary_kriging=model._ordinary_kriging,
    )


@torch.no_grad()
def _raw_values(reduced: "DerivGP", is_weak: Tensor, squares: Tensor) -> dict[str, Tensor]:
    """The reduced model's parameters, and for each weak input those that match its slopes."""
    values, kernel = dict(reduced.named_parameters()), reduced.covar_module
    lengths, noise = start.matching_lengths(kernel.outputscale, squares).log(), squares.clone()
    lengths[..., ~is_weak] = kernel.base_kernel.raw_lengthscale.squeeze(-2)
    noise[..., ~is_weak] = reduced.gradient_likelihood.noise
    level = reduced.gradient_likelihood.level
    return values | {
        "covar_module.base_kernel.raw_lengthscale": lengths.unsqueeze(-2),
        "gradient_likelihood.deviation": noise.clamp_min(NOISE_FLOOR).log() - level,
    }


@torch.no_grad()
def _set(model: "DerivGP", values: dict[str, Tensor], members: Tensor) -> None:
    """Set the raw parameters of these members of the model's batch."""
    for name, parameter in model.named_parameters():
        is_set = members.view(members.shape + (1,) * (parameter.dim() - members.dim()))
        parameter.copy_(values[name].where(is_set, parameter))
