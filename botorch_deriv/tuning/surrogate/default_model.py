"""A run's GP of the objective as a `DerivGP`, from the hyperparameters that were fitted for it.

Building GPyTorch's priors takes longer than a small fit. They never change, so every model of one
shape shares those of a blank model, and copies the rest.
"""

from functools import lru_cache, reduce
from operator import add

import torch
from botorch.utils.types import DEFAULT
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch.nn import Module, Parameter

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.units import trained_transforms
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.defaults import VALUE_NOISE, default_kernel
from botorch_deriv.models.hyperparameters.evidence import Parameters, Terms
from botorch_deriv.numerics.device import making_on, on_host
from botorch_deriv.tuning.settings import MODEL
from botorch_deriv.tuning.surrogate.evidence import KNEE, WarpedEvidence


def model_of(evidence: WarpedEvidence, parameters: Parameters) -> DerivGP:
    """The GP with these hyperparameters. With a knee, its training values are the warped ones."""
    model = _unfitted(
        evidence.warped(evidence.vector(parameters)), evidence.terms, evidence.circles
    )
    for name in parameters.keys() - {KNEE}:
        raw = model.get_parameter(name).detach()
        raw.copy_(raw.new_tensor(parameters[name]).view_as(raw))
    return model.eval()


def evidence_of(model: DerivGP, is_exact: bool) -> tuple[WarpedEvidence, Parameters]:
    """The reverse of `model_of`, on the model's own scale. `is_exact` drops the values' noise."""
    kernels = getattr(model.covar_module, "kernels", [model.covar_module])
    bases, data = [kernel.base_kernel for kernel in kernels], model._data
    terms = tuple(getattr(base, "family", type(base)) for base in bases)
    circles = getattr(bases[0], "circles", ())
    noise = None if is_exact else VALUE_NOISE
    raw = {name: on_host(each.detach()).ravel() for name, each in model.named_parameters()}
    settings = terms, MODEL.pooling, None, noise
    return WarpedEvidence(data, data.rows(), *settings, circles=circles), raw


def _unfitted(data: Observations, terms: Terms, circles: tuple[int, ...]) -> DerivGP:
    """A GP of checked data, with the worst value as its prior mean."""
    d, knows_noise = data.X.shape[-1], not data.Yvar.isnan().any()
    blank = _blank(terms, circles, d, data.X.device, knows_noise)  # type: ignore[arg-type]
    model = DerivGP.__new__(DerivGP)
    model._copy_from(blank, shared=blank.children())
    model._modules.update((name, _with_own_parameters(m)) for name, m in blank.named_children())
    model._data = model._kept = data
    model.outcome_transform = trained_transforms(data, None, DEFAULT)["outcome_transform"]
    model._publish_known_noise()
    model.mean_module.raw_constant.copy_(model._units.values(data.Y).max())
    return model


def _with_own_parameters(module: Module) -> Module:
    """A copy that shares its priors, constraints and buffers. `deepcopy` is far slower."""
    if isinstance(module, Prior | Interval):
        return module
    copy = object.__new__(type(module))
    vars(copy).update((k, v.copy() if isinstance(v, dict) else v) for k, v in vars(module).items())
    for name, each in module.named_parameters(recurse=False):
        copy._parameters[name] = Parameter(each.detach().clone(), each.requires_grad)
    copy._modules.update((name, _with_own_parameters(m)) for name, m in module.named_children())
    return copy


@lru_cache(maxsize=16)
def _blank(
    terms: Terms, circles: tuple[int, ...], d: int, device: torch.device, knows_noise: bool
) -> DerivGP:
    with making_on(device):
        X, Y = torch.zeros(1, d + 1, dtype=torch.float64).split([d, 1], -1)
        kernels = [default_kernel(d, torch.Size(), term, MODEL.pooling, circles) for term in terms]
    kernel, noise = reduce(add, kernels), Y if knows_noise else None
    model = DerivGP(X, Y, noise, covar_module=kernel, outcome_transform=None)
    model.mean_module.requires_grad_(False)
    model._warns_of_fits = False
    return model
