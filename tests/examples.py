"""Small data sets, kernels and models that many tests use."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms import (
    Bilog,
    ChainedInputTransform,
    ChainedOutcomeTransform,
    Normalize,
    Standardize,
    Warp,
)
from botorch.models.transforms.input import Log10
from gpytorch.kernels import (
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    PolynomialKernel,
    RBFKernel,
    RQKernel,
    ScaleKernel,
    SpectralMixtureKernel,
)
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_deriv import DerivGP, TensorMaternKernel
from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.ensemble import Ensemble

# On three inputs.
KERNELS = {
    "rbf": lambda: RBFKernel(ard_num_dims=3),
    "isotropic": lambda: MaternKernel(2.5),
    "matern52": lambda: MaternKernel(2.5, ard_num_dims=3),
    "matern32": lambda: MaternKernel(1.5, ard_num_dims=3),
    "rq": lambda: RQKernel(ard_num_dims=3),
    "periodic": lambda: PeriodicKernel(ard_num_dims=3),
    "tensor52": lambda: TensorMaternKernel(2.5, ard_num_dims=3),
    "tensor32": lambda: TensorMaternKernel(1.5, ard_num_dims=3),
    "effects": lambda: ScaleKernel(_MainEffectsKernel(ard_num_dims=3)),
    "active": lambda: ScaleKernel(RBFKernel(ard_num_dims=2, active_dims=(2, 0))),
    "sum": lambda: ScaleKernel(RBFKernel(ard_num_dims=3)) + ScaleKernel(PeriodicKernel()),
    "product": lambda: MaternKernel(1.5, active_dims=(0, 1)) * RQKernel(active_dims=(1, 2)),
    "nested": lambda: ScaleKernel(
        (TensorMaternKernel() + PeriodicKernel(active_dims=(1,))) * RBFKernel() * MaternKernel()
    ),
}
TWICE_DIFFERENTIABLE = [name for name in KERNELS if name not in ("matern32", "tensor32", "product")]


def rand(*shape, device="cpu"):
    return torch.rand(*shape, dtype=torch.float64).to(device)


def randn(*shape, device="cpu"):
    return torch.randn(*shape, dtype=torch.float64).to(device)


def box(d, device="cpu"):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=device)


def shaken(module):
    """With every hyperparameter moved off its default, so that no two are equal."""
    module.double()
    for parameter in module.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return module


def wave(X):
    """`... x n x 1` values and `... x n x d` gradients of a smooth function on the unit cube."""
    rates = 3 + torch.arange(X.shape[-1]).to(X)
    total = X.sum(-1, keepdim=True)
    return (rates * X).sin().sum(-1, keepdim=True) + total.cos(), rates * (
        rates * X
    ).cos() - total.sin()


def fitted(model, **kwargs):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **kwargs).model


def gradient_gp(n=6, d=2, device="cpu", dtype=torch.float64):
    X = rand(n, d, device=device).to(dtype)
    Y, dY = wave(X)
    return DerivGP(X, Y, train_dY=dY, input_transform=Normalize(d, bounds=box(d, device)))


def value_gp(n=10, d=2, device="cpu", dtype=torch.float64):
    X = rand(n, d, device=device).to(dtype)
    model = SingleTaskGP(X, wave(X)[0])
    model.covar_module.lengthscale = 0.3
    return model


def mixed_gp(kernel="nested"):
    X, directions = rand(6, 3), randn(6, 2, 3)
    Y, gradient = wave(X)
    dY = (directions * gradient.unsqueeze(-2)).sum(-1)
    dY[0] = dY[1, 0] = Y[2] = torch.nan
    modules = {"covar_module": KERNELS[kernel](), "input_transform": Normalize(3)}
    return DerivGP(X, Y, train_dY=dY, directions=directions, ordinary_kriging=True, **modules)


def _chained():
    inputs = ChainedInputTransform(a=Normalize(3, bounds=2 * box(3) - 0.5), b=Log10([0]))
    outcomes = ChainedOutcomeTransform(a=Bilog(), b=Standardize(1))
    return {"input_transform": inputs, "outcome_transform": outcomes}


# On three inputs, of which the last is 0 or 1 and has no derivative.
FORMS = {
    "polynomial": lambda: {"covar_module": PolynomialKernel(2) * RBFKernel() + LinearKernel()},
    "categories": lambda: {
        "covar_module": RBFKernel(active_dims=[0, 1]) * CategoricalKernel(active_dims=[2])
    },
    "autograd": lambda: {"covar_module": ScaleKernel(SpectralMixtureKernel(1, ard_num_dims=3))},
    "warp": lambda: {"input_transform": Warp(3, [0, 1], bounds=box(3))},
    "chains": _chained,
    "outputs": dict,
    "shared": lambda: {"covar_module": ScaleKernel(MaternKernel(ard_num_dims=3))},
}


def formed_gp(name, device="cpu", dtype=torch.float64):
    X = torch.cat([rand(6, 2), torch.arange(6).unsqueeze(-1) % 2], -1).to(device, dtype)
    Y, dY = wave(X)
    dY[:, 2] = torch.nan
    if name in ("outputs", "shared"):
        Y, dY = torch.cat([Y, Y.square()], -1), torch.stack([dY, 2 * Y * dY], -2)
        dY[0, 1] = torch.nan
    return DerivGP(X, Y, train_dY=dY, **FORMS[name]())


def ensemble(model, weights=(0.5, 0.0, 0.3, 0.2)):
    """Members with unlike hyperparameters and weights, one of which is zero."""
    values = {
        name: value + 0.4 * torch.randn(len(weights), *value.shape).to(value)
        for name, value in model.named_parameters()
    }
    members = Ensemble(model, values)
    members.weights.copy_(members.weights.new_tensor(weights))
    return members


def best_value(model):
    return model.outcome_transform.untransform(model.train_targets.unsqueeze(-1))[0].max()


def moments(posterior):
    return posterior.distribution.mean, posterior.distribution.covariance_matrix


def with_gradients(function, *inputs):
    """The value, then the gradient of its sum in each input."""
    inputs = [part.clone().requires_grad_() for part in inputs]
    value = function(*inputs)
    return value.detach(), *torch.autograd.grad(value.sum(), inputs)
