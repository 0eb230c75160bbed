"""Default hyperparameters and priors, for inputs in the unit cube and standardised outcomes."""

import math
from functools import partial

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior

from botorch_deriv.kernels.circular import _CircularKernel
from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.hyperparameters.lengthscale_prior import LengthscalePrior
from botorch_deriv.models.hyperparameters.positive import Positive

NOISE_FLOOR, LENGTH_FLOOR, NOISE_SPREAD = 1e-12, 1e-4, 3.0

# Noise starts above its median. From below, a fit takes it for short lengthscales.
VALUE_NOISE = Positive(1e-3, NOISE_SPREAD, NOISE_FLOOR, headroom=10.0)
# A partial's noise variance is `NOISE_FLOOR`, plus a shared level times a factor of its own.
GRADIENT_LEVEL = Positive(1e-2, NOISE_SPREAD, headroom=10.0)
GRADIENT_FACTOR = Positive(1.0, 1.0)
OUTPUTSCALE = Positive(1.0, 2.0, floor=1e-8)


def lengthscales(d: int, family: type[Kernel], pooling: float | None) -> Positive:
    """They grow as √d (Hvarfner, Hellsten and Nardi, 2024), unless each input acts alone."""
    median = 0.3 if family is _MainEffectsKernel else 0.2 * math.sqrt(d)
    return Positive(median, 1.0, LENGTH_FLOOR, pooling=pooling)


def default_kernel(
    d: int,
    batch_shape: torch.Size,
    family: type[Kernel] = RBFKernel,
    pooling: float | None = None,
    circles: tuple[int, ...] = (),
) -> ScaleKernel:
    """A scaled ARD kernel.

    Args:
        pooling: The standard deviation of the log lengthscales about their common level. Without
            it they have a `LengthscalePrior`, which lets an input be idle at little cost.
        circles: The inputs that have the period 1, for the RBF or the Matérn family.
    """
    lengths, scales = lengthscales(d, family, pooling), OUTPUTSCALE
    base = (partial(_CircularKernel, family, circles) if circles else family)(
        ard_num_dims=d, batch_shape=batch_shape, lengthscale_constraint=lengths.constraint()
    )
    kernel = ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=scales.constraint())
    lengths.register(base, "lengthscale", LengthscalePrior if pooling is None else NormalPrior)
    scales.register(kernel, "outputscale")
    return kernel


def default_likelihood(batch_shape: torch.Size) -> GaussianLikelihood:
    """Learned noise on the values, free to fall to almost nothing."""
    constraint = VALUE_NOISE.constraint()
    likelihood = GaussianLikelihood(batch_shape=batch_shape, noise_constraint=constraint)
    VALUE_NOISE.register(likelihood, "noise")
    return likelihood
