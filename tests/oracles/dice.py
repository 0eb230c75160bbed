"""The cases in `tests/data` that DiceKriging and DiceOptim computed."""

import json
from pathlib import Path

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from botorch_deriv import DerivGP, TensorMaternKernel

DATA = Path(__file__).parents[1] / "data"
BOREHOLE = json.loads((DATA / "borehole.json").read_text())
CASES = json.loads((DATA / "kriging_qei.json").read_text())["cases"]
BATCHES = [(case, batch) for case in CASES for batch in case["batches"]]


def tensor(numbers, device="cpu"):
    return torch.tensor(numbers, dtype=torch.float64, device=device)


def kriging_model(case, device="cpu"):
    X, Y = tensor(case["X"], device), tensor(case["y"], device).unsqueeze(-1)
    d, nu = X.shape[-1], {"matern3_2": 1.5, "matern5_2": 2.5}.get(case["covtype"])
    base = RBFKernel(ard_num_dims=d) if nu is None else TensorMaternKernel(nu, ard_num_dims=d)
    kernel = ScaleKernel(base).to(X)
    base.lengthscale, kernel.outputscale = (
        tensor(case["range"], device),
        tensor(case["sd2"], device),
    )
    return DerivGP(
        X,
        Y,
        torch.zeros_like(Y),
        covar_module=kernel,
        outcome_transform=None,
        ordinary_kriging=True,
    )
