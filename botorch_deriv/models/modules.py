"""A `DerivGP`'s likelihoods, mean and kernel: the user's, once checked, or the defaults."""

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, Mean
from torch.nn import Module

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.gradient_likelihood import GradientLikelihood
from botorch_deriv.models.hyperparameters.defaults import default_kernel, default_likelihood
from botorch_deriv.numerics.tensors import broadcast_shape


def checked_modules(
    data: Observations,
    has_outputs: bool,
    knows_noise: bool,
    likelihood: GaussianLikelihood | None,
    mean: Mean | None,
    kernel: Kernel | None,
) -> dict[str, Module]:
    """The modules, under BoTorch's attribute names."""
    d, batch = data.X.shape[-1], data.batch_shape
    kernel = default_kernel(d, batch) if kernel is None else kernel
    mean = ConstantMean(batch_shape=batch) if mean is None else mean
    shapes = {"covar_module": _batch_shape(kernel), "mean_module": _batch_shape(mean)}
    noise_batch = batch
    if has_outputs and shapes["covar_module"][-1:] != batch[-1:]:
        # Outputs that share a kernel share their noise too, and so one factor.
        noise_batch = torch.Size([*batch[:-1], 1] if len(batch) > 1 else [])
    if likelihood is not None:
        _check_likelihood(likelihood, knows_noise)
        shapes["likelihood"] = likelihood.noise.shape[:-1]
    elif knows_noise:
        likelihood = FixedNoiseGaussianLikelihood(data.X.new_ones(1))
    else:
        likelihood = default_likelihood(noise_batch)
    for name, shape in shapes.items():
        batch = _broadcast(name, shape, batch, may_grow=name != "likelihood")
    return {
        "likelihood": likelihood,
        "gradient_likelihood": GradientLikelihood(d, noise_batch),
        "mean_module": mean,
        "covar_module": kernel,
    }


def _batch_shape(module: Module) -> torch.Size:
    return getattr(module, "batch_shape", torch.Size())


def _broadcast(name: str, shape: torch.Size, batch: torch.Size, may_grow: bool) -> torch.Size:
    try:
        if (both := broadcast_shape(shape, batch)) == batch or may_grow:
            return both
    except RuntimeError:
        pass
    raise ValueError(
        f"{name} has the batch shape {tuple(shape)}, and the model {tuple(batch)}, counting any "
        f"outputs last. Give it batch_shape=torch.Size({list(batch)}), or none."
    )


def _check_likelihood(likelihood: GaussianLikelihood, knows_noise: bool) -> None:
    if not isinstance(likelihood, GaussianLikelihood):
        raise UnsupportedError(
            f"likelihood is a {type(likelihood).__name__}, and DerivGP takes a GaussianLikelihood. "
            "For known noise, leave it out and pass train_Yvar."
        )
    if knows_noise:
        raise ValueError("likelihood learns the noise that train_Yvar gives. Pass one of them.")
