"""A run's GP, before it is given its hyperparameters.

Building GPyTorch's priors takes longer than a small fit. They never change, so every model of one
shape shares those of a blank model, and copies the rest.
"""

from functools import lru_cache, reduce
from operator import add

import torch
from botorch.utils.types import DEFAULT
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior

from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.units import trained_transforms
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters import defaults
from botorch_deriv.numerics.device import making_on

Terms = tuple[type[Kernel], ...]  # The families of kernel that are added together.

_MAIN_EFFECTS_LENGTH = 0.3


def median_length(term: type[Kernel], d: int) -> float:
    """The prior median of a term's lengthscales."""
    return _MAIN_EFFECTS_LENGTH if term is _MainEffectsKernel else defaults.median_length(d)


def default_model(data: Observations, terms: Terms) -> DerivGP:
    """A GP of checked data, with pooled lengthscales, and with the worst value as its prior mean.

    Noise is learned wherever it is not known.
    """
    d, knows_noise = data.X.shape[-1], not data.Yvar.isnan().any()
    blank = _blank(terms, d, data.X.device, knows_noise)  # type: ignore[arg-type]
    model = DerivGP.__new__(DerivGP)
    model._copy_from(blank, shared=(m for m in blank.modules() if isinstance(m, Prior | Interval)))
    model._data = model._kept = data
    model.outcome_transform = trained_transforms(data, None, DEFAULT)["outcome_transform"]
    model._publish_known_noise()
    model.mean_module.raw_constant.copy_(model._units.values(data.Y).max())
    return model


@lru_cache(maxsize=16)
def _blank(terms: Terms, d: int, device: torch.device, knows_noise: bool) -> DerivGP:
    with making_on(device):
        X, Y = torch.zeros(1, d + 1, dtype=torch.float64).split([d, 1], -1)
        kernels = [
            defaults.default_kernel(d, torch.Size(), term, True, median_length(term, d))
            for term in terms
        ]
    kernel, noise = reduce(add, kernels), Y if knows_noise else None
    model = DerivGP(X, Y, noise, covar_module=kernel, outcome_transform=None)
    model.mean_module.requires_grad_(False)
    model._warns_of_fits = False
    return model
