"""Default hyperparameters and priors, for inputs in the unit cube and standardised outcomes.

Every positive hyperparameter is stored as a logarithm and has its prior there. That is the
scale on which the likelihood is closest to quadratic, so fits take few steps.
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

from botorch_deriv.models.hyperparameters.lengthscale_prior import LengthscalePrior

NOISE_FLOOR = 1e-12
VALUE_NOISE, GRADIENT_NOISE, NOISE_SPREAD = 1e-3, 1e-2, 3.0
# Noise starts at this multiple of its median. From below, a fit takes it for short lengthscales.
NOISE_HEADROOM = 10.0
DEVIATION_SPREAD = 1.0  # Of each partial's log noise variance about their shared level.
LENGTH_FLOOR, SCALE_FLOOR, SCALE_SPREAD = 1e-4, 1e-8, 2.0
# The standard deviations of the log lengthscales' common level, and of pooled ones about it.
LEVEL_SPREAD, LENGTH_SPREAD = 1.0, 0.35


def default_kernel(
    d: int,
    batch_shape: torch.Size,
    family: Callable[..., Kernel] = RBFKernel,
    is_pooled: bool = False,
    median: float | None = None,
) -> ScaleKernel:
    """A scaled ARD kernel. Lengthscales grow as √d (Hvarfner, Hellsten and Nardi, 2024).

    With `is_pooled`, the prior holds the lengthscales close to one another. From a few points,
    independent ones would make some input look irrelevant, and the search would then ignore it.
    `median` replaces the lengthscales' prior median of `0.2 √d`.
    """
    lengths, scales = _above(LENGTH_FLOOR), _above(SCALE_FLOOR)
    base = family(ard_num_dims=d, batch_shape=batch_shape, lengthscale_constraint=lengths)
    kernel = ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=scales)
    median = median or median_length(d)
    if is_pooled:
        level, ratios = NormalPrior(math.log(median), LEVEL_SPREAD), NormalPrior(0.0, LENGTH_SPREAD)
        base.register_prior("log_level_prior", level, _get_level, _set_level)
        base.register_prior("log_ratio_prior", ratios, _get_ratios, _set_ratios)
        base.lengthscale = median
    else:
        _log_normal(base, "lengthscale", median, LEVEL_SPREAD, kind=LengthscalePrior)
    _log_normal(kernel, "outputscale", median=1.0, spread=SCALE_SPREAD)
    return kernel


def median_length(d: int) -> float:
    return 0.2 * math.sqrt(d)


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
    prior = NormalPrior(mean, spread)
    module.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))
    _set(name, module, mean)


def _log_normal(
    module: Module, name: str, median: float, spread: float, kind: type[NormalPrior] = NormalPrior
) -> None:
    """Put a normal prior on the logarithm of `module.name`, and start it at the median."""
    closures = partial(_get_log, name), partial(_set_log, name)
    module.register_prior(f"log_{name}_prior", kind(math.log(median), spread), *closures)
    _set(name, module, median)


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Module, value: Tensor | float) -> None:
    module.initialize(**{name: value})


def _get_log(name: str, module: Module) -> Tensor:
    return _get(name, module).log()


def _set_log(name: str, module: Module, value: Tensor) -> None:
    _set(name, module, value.exp())


def _get_level(kernel: Kernel) -> Tensor:
    return kernel.raw_lengthscale.mean(-1, keepdim=True)


def _set_level(kernel: Kernel, level: Tensor) -> None:
    kernel.initialize(raw_lengthscale=level + _get_ratios(kernel))


def _get_ratios(kernel: Kernel) -> Tensor:
    return kernel.raw_lengthscale - _get_level(kernel)


def _set_ratios(kernel: Kernel, ratios: Tensor) -> None:
    kernel.initialize(raw_lengthscale=_get_level(kernel) + ratios)
