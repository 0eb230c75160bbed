"""Gaussian models of every kind, each with the transform to one output that it needs."""

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import ChainedInputTransform, Normalize, Warp
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import LinearKernel, RBFKernel

from tests.examples import gradient_gp, rand, shaken, value_gp, wave


class Sheared(InputTransform):
    """It mixes the inputs, so a criterion has to ask the model for its posterior."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X):
        return 0.9 * X + 0.1 * X.flip(-1)


def other_models():
    X = rand(8, 2)
    Y, dY = wave(X)
    weights = ScalarizedPosteriorTransform(X.new_tensor([1.0, -0.3]))
    tasks = torch.cat([X, torch.arange(8).unsqueeze(-1) % 2], -1)
    warp = ChainedInputTransform(first=shaken(Warp(2, [0, 1])), second=Sheared())
    return {
        "known noise": (SingleTaskGP(X, Y, 0.1 * rand(8, 1), input_transform=Normalize(2)), None),
        "unknown kernel": (SingleTaskGP(X, Y, covar_module=LinearKernel() + RBFKernel()), None),
        "warped": (SingleTaskGP(X, Y, input_transform=warp), None),
        "two outputs": (SingleTaskGP(X, dY), weights),
        "list": (ModelListGP(gradient_gp(), value_gp()), weights),
        "multi-task": (MultiTaskGP(tasks, Y, task_feature=2, output_tasks=[0]), None),
        "ensemble": (EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3), None),
    }
