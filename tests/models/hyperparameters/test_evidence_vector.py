"""The evidence for a batch of outputs, as a function of a flat vector."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from scipy.stats import multivariate_normal, norm

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.hyperparameters.evidence import Evidence
from tests.examples import rand, randn

KINDS = ["values", "some gradients", "missing partials", "known noise"]


def example(kind):
    X, Y, dY = rand(5, 2), randn(3, 5, 1), randn(3, 5, 2)
    Yvar, dYvar = Y * torch.nan, dY * torch.nan
    dY[:, : 5 if kind == "values" else 2] = torch.nan
    if kind == "missing partials":
        dY[:, 2, 0] = torch.nan
    if kind == "known noise":
        Yvar[0, 1], dYvar[1, 3] = 0.3, 0.2
    return Observations(X, Y, Yvar, dY, dYvar, None)


@pytest.mark.parametrize("terms", [(RBFKernel,), (MaternKernel, LinearKernel)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_output_stands_alone_and_its_gradient_matches_differences(kind, terms):
    data = example(kind)
    evidence = Evidence(data.rows(), terms, pooling=0.7)
    vector = evidence.vector({})
    vector += 0.3 * randn(*vector.shape).numpy()
    value, slopes = evidence(vector)
    steps = 1e-5 * np.eye(vector.shape[-1])
    expected = [(evidence(vector + h)[0] - evidence(vector - h)[0]) / 2e-5 for h in steps]
    assert pytest.approx(np.array(expected), rel=1e-5, abs=1e-5) == slopes.T
    one = Observations(data.X, data.Y[1], data.Yvar[1], data.dY[1], data.dYvar[1], None)
    assert Evidence(one.rows(), terms, pooling=0.7)(vector[1])[0] == pytest.approx(value[1])


def test_it_is_a_normal_density_times_the_stated_priors():
    data = example("values")
    evidence = Evidence(data.rows(), (MaternKernel, LinearKernel), pooling=0.7)
    vector = randn(3, 5).numpy()
    X, (scale, *lengths, plane, noise) = data.X.numpy(), np.exp(vector[0])
    r = 5**0.5 * np.linalg.norm((X[:, None] - X) / (np.array(lengths) + 1e-4), axis=-1)
    gram = scale * (1 + r + r**2 / 3) * np.exp(-r) + plane * (1 + X @ X.T) + noise * np.eye(5)
    level = np.log(lengths).mean()
    expected = multivariate_normal.logpdf(data.Y[0, :, 0], cov=gram)
    expected += norm.logpdf(np.log([scale, plane]), scale=2).sum()
    expected += norm.logpdf(np.log(noise / 1e-3), scale=3) + norm.logpdf(level - np.log(0.08**0.5))
    expected += norm.logpdf(np.log(lengths) - level, scale=0.7).sum()
    assert evidence(vector)[0][0] == pytest.approx(expected, rel=1e-6)
