"""A candidate that is fitted as a vector is the model that it becomes."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import multivariate_normal, norm

from botorch_deriv.kernels.main_effects import _MainEffectsKernel
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.hyperparameters.hyperprior import log_hyperprior
from botorch_deriv.tuning.settings import MODEL
from botorch_deriv.tuning.surrogate import default_model
from botorch_deriv.tuning.surrogate.default_model import model_of
from botorch_deriv.tuning.surrogate.evidence import KNEE, WarpedEvidence
from botorch_deriv.tuning.surrogate.hyperparameters import maximized
from botorch_deriv.tuning.surrogate.warping import Warp
from tests.examples import rand, randn
from tests.oracles.sampling import central_difference

TERMS = [(RBFKernel,), (MaternKernel,), (MaternKernel, _MainEffectsKernel)]
KINDS = ["values", "gradients", "missing", "directions", "wide"]


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


@torch.no_grad()
def log_joint(model):
    return model._log_likelihood().item() + float(log_hyperprior(model, torch.Size()))


def evidence_of(X, Y, dY, directions=None, terms=(RBFKernel,), **settings):
    data = Observations(X, Y, Y * torch.nan, dY, dY * torch.nan, directions)
    return WarpedEvidence(data, data.rows(), terms, MODEL.pooling, **settings)


def example(kind, terms, **settings):
    n, d = 6, 12 if kind == "wide" else 2
    dY, directions = (randn(n, 1), randn(n, 1, d)) if kind == "directions" else (randn(n, d), None)
    if kind == "values":
        dY[:] = torch.nan
    if kind == "missing":
        dY[0] = dY[2, 1] = torch.nan
    evidence = evidence_of(rand(n, d), rand(n, 1), dY, directions, terms, **settings)
    start = evidence.vector({})
    return evidence, start + 0.3 * randn(len(start)).numpy()


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_built_models_log_joint(kind, terms):
    evidence, vector = example(kind, terms)
    model = model_of(evidence, evidence.parameters(vector))
    expected = log_joint(model) - model._num_rows * model.outcome_transform.stdvs.log().item()
    if kind == "values":  # The gradients' noise is not a parameter then.
        unused = model.gradient_likelihood.named_priors()
        expected -= sum(p.log_prob(get(module)).sum().item() for _, module, p, get, _ in unused)
    # GPyTorch keeps the priors' own parameters in float32.
    assert evidence(vector)[0] == pytest.approx(expected, rel=1e-6)
    again, raw = default_model.evidence_of(model, is_exact=False)
    assert again(again.vector(raw))[0] == pytest.approx(evidence(vector)[0])


@pytest.mark.parametrize(
    "settings", [{}, {"value_noise": None}, *({"warp": each} for each in Warp)]
)
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_matches_differences(kind, terms, settings):
    evidence, vector = example(kind, terms, **settings)
    steps = 1e-5 * np.eye(len(vector))
    expected = [(evidence(vector + h)[0] - evidence(vector - h)[0]) / 2e-5 for h in steps]
    assert evidence(vector)[1] == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("warp", [Warp.PEAKS, Warp.WELLS])
def test_the_warped_density_is_a_change_of_variables(warp):
    X, data = rand(3, 1), rand(6)
    data[:3] = 0.4 * data[:3] + (0.6 if warp is Warp.WELLS else 0)
    evidence = evidence_of(X, data[:3, None], data[3:, None], warp=warp)
    vector = evidence.vector({})
    parameters = evidence.parameters(vector)
    model, knee = model_of(evidence, parameters), np.exp(parameters[KNEE].item())

    def warped(y):
        return (knee + y).log() if warp is Warp.PEAKS else -(1 + knee - y).log()

    logs = warped(data[:3])

    def on_scale(data):
        values = (warped(data[:3]) - logs.max()) / logs.std()
        slopes = central_difference(lambda y: warped(y).sum(), data[:3].detach())
        return torch.cat([values, slopes * data[3:] / logs.std()])

    # The slopes' dependence on the values is below the Jacobian's diagonal.
    log_jacobian = torch.autograd.functional.jacobian(on_scale, data).logdet().item()
    length, lag = model.covar_module.base_kernel.lengthscale.item(), (X - X.T).numpy()
    k = np.exp(-0.5 * (lag / length) ** 2)
    cross, bend = k * lag / length**2, k * (1 - (lag / length) ** 2) / length**2
    noise = np.repeat([model.likelihood.noise.item(), model.gradient_likelihood.noise.item()], 3)
    gram = model.covar_module.outputscale.item() * np.block([[k, cross], [-cross, bend]])
    expected = multivariate_normal.logpdf(on_scale(data), cov=gram + np.diag(noise)) + log_jacobian
    assert evidence.log_likelihood(vector)[0] == pytest.approx(expected, rel=1e-5)
    whole = log_joint(model) + log_jacobian + norm.logpdf(0, scale=2)
    assert evidence(vector)[0] == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize("has_slopes", [False, True])
def test_a_batch_of_margins_with_gaps_has_the_gradient_of_each(has_slopes):
    Y, dY = 0.3 * randn(3, 6, 1), randn(3, 6, 2) * (1 if has_slopes else torch.nan)
    Y[0, 1], dY[1, 2, 0], Y[2, 3] = torch.nan, torch.nan, 0
    evidence = evidence_of(rand(6, 2), Y, dY, None, (MaternKernel, LinearKernel), warp=Warp.SIGNED)
    vector = evidence.vector({}) - 2 * rand(*evidence.vector({}).shape).numpy()
    steps = 1e-5 * np.eye(vector.shape[-1])
    expected = [(evidence(vector + h)[0] - evidence(vector - h)[0]) / 2e-5 for h in steps]
    assert pytest.approx(np.array(expected), rel=1e-5, abs=1e-5) == evidence(vector)[1].T


def test_a_fit_reports_where_it_ended_and_a_good_start_stands():
    evidence, _ = example("gradients", TERMS[1], warp=Warp.PEAKS)
    value, parameters = maximized(evidence, {})
    assert value == evidence(evidence.vector(parameters))[0] > evidence(evidence.vector({}))[0]
    assert maximized(evidence, parameters, is_warm=True)[0] == value


def test_a_start_that_overflows_gives_way_to_the_priors():
    evidence, vector = example("values", TERMS[0])
    found = maximized(evidence, evidence.parameters(vector + 1e4), is_warm=True)
    assert found[0] == maximized(evidence, {})[0]


def test_models_of_one_shape_share_no_hyperparameter():
    evidence, vector = example("gradients", TERMS[2])
    first = model_of(evidence, evidence.parameters(vector))
    before = deepcopy(first.state_dict())
    other, _ = example("gradients", TERMS[2])
    fit_gpytorch_mll(mll_of(model_of(other, other.parameters(vector + 1))))
    torch.testing.assert_close(first.state_dict(), before, rtol=0, atol=0)
