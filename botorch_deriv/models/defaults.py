"""Default hyperparameters and priors, for inputs in the unit cube and standardised outcomes.

Every positive hyperparameter is stored as a logarithm and has a normal prior there. That is
the scale on which the likelihood is closest to quadratic, so fits take few steps.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch import Module
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior
from torch import Tensor

NOISE_FLOOR = 1e-12
VALUE_NOISE, GRADIENT_NOISE, NOISE_SPREAD = 1e-3, 1e-2, 3.0
# Noise starts this far above its median. From below, a fit explains it by short lengthscales.
NOISE_HEADROOM = 10.0


def default_kernel(
    d: int, batch_shape: torch.Size, family: Callable[..., Kernel] = RBFKernel
) -> ScaleKernel:
    """A scaled ARD RBF kernel. Lengthscales grow as √d (Hvarfner, Hellsten and Nardi, 2024)."""
    base = family(ard_num_dims=d, batch_shape=batch_shape, lengthscale_constraint=_above(1e-4))
    kernel = ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=_above(1e-8))
    _log_normal(base, "lengthscale", median=0.2 * math.sqrt(d), spread=1.5)
    _log_normal(kernel, "outputscale", median=1.0, spread=2.0)
    return kernel


def default_likelihood(batch_shape: torch.Size) -> GaussianLikelihood:
    """Learned noise on the values, free to fall to almost nothing."""
    likelihood = GaussianLikelihood(batch_shape=batch_shape, noise_constraint=_above(NOISE_FLOOR))
    _log_normal(likelihood, "noise", median=VALUE_NOISE, spread=NOISE_SPREAD)
    likelihood.noise = NOISE_HEADROOM * VALUE_NOISE
    return likelihood


def _above(floor: float) -> GreaterThan:
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)


def normal_prior(module: Module, name: str, mean: float, spread: float) -> None:
    """Put a normal prior on `module.name`, and start it at the mean."""
    # Partials of module-level functions, because GPyTorch's own closures do not pickle.
    module.register_prior(
        f"{name}_prior", NormalPrior(mean, spread), partial(_get, name), partial(_set, name)
    )
    _set(name, module, mean)


def _log_normal(module: Module, name: str, median: float, spread: float) -> None:
    """Put a normal prior on the logarithm of `module.name`, and start it at the median."""
    prior = NormalPrior(math.log(median), spread)
    module.register_prior(
        f"log_{name}_prior", prior, partial(_get_log, name), partial(_set_log, name)
    )
    _set(name, module, median)


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Module, value: Tensor | float) -> None:
    module.initialize(**{name: value})


def _get_log(name: str, module: Module) -> Tensor:
    return _get(name, module).log()


def _set_log(name: str, module: Module, value: Tensor) -> None:
    _set(name, module, value.exp())
