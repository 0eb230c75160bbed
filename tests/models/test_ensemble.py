import json
import pickle
from copy import deepcopy

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.bayesian_active_learning import qBayesianActiveLearningByDisagreement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.distributions import Normal
from torch.testing import assert_close

from botorch_deriv import DerivGP, derivative_posterior, fit_mcmc, fit_quadrature, qAnalyticEI
from tests.examples import (
    KERNELS,
    box,
    ensemble,
    fitted,
    gradient_gp,
    mixed_gp,
    moments,
    rand,
    wave,
)
from tests.oracles.dice import DATA, tensor


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_posterior_holds_each_members_in_botorchs_place(kernel):
    model, X = ensemble(mixed_gp(kernel)), rand(5, 2, 3)
    assert model.posterior(X).mean.shape == (5, 4, 2, 1)
    for law in (
        lambda m: m.posterior(X, observation_noise=True),
        lambda m: derivative_posterior(m, X),
    ):
        each = [moments(law(model.member(i))) for i in range(4)]
        assert_close(moments(law(model)), tuple(torch.stack(p, 1) for p in zip(*each, strict=True)))


@pytest.mark.parametrize("law", [lambda m, X: m.posterior(X), derivative_posterior])
def test_the_mixtures_moments_and_quantiles_use_the_weights(law):
    model = ensemble(gradient_gp(n=3))
    posterior = law(model, rand(2, 2))
    picks = torch.multinomial(model.weights, 200_000, replacement=True)
    draws = posterior.rsample(picks.shape)[torch.arange(len(picks)), picks].detach()
    scale = draws.std(0)
    assert ((posterior.mixture_mean - draws.mean(0)).abs() < 0.01 * scale).all()
    assert_close(posterior.mixture_variance, draws.var(0), rtol=0.03, atol=0)
    error = posterior.mixture_covariance_matrix - draws.flatten(1).T.cov()
    assert (error.abs() < 0.03 * scale.flatten().outer(scale.flatten())).all()

    levels = draws.new_tensor([1e-6, 0.3, 0.975])
    each = Normal(posterior.mean, posterior.variance.sqrt()).cdf(
        posterior.quantile(levels)[:, None]
    )
    reached = (model.weights.view(-1, 1, 1) * each).sum(1)
    assert_close(reached, levels.view(-1, 1, 1).expand_as(reached), rtol=1e-8, atol=0)
    assert posterior.quantile(levels[1]).shape == scale.shape


def test_resampling_lets_stock_acquisitions_see_the_weights():
    model, X = ensemble(gradient_gp()), rand(6, 1, 2)
    each = torch.stack([qAnalyticEI(model.member(i), 1.0)(X) for i in range(4)])
    assert_close(LogExpectedImprovement(model, 1.0)(X).exp(), each.mean(0))
    assert_close(LogExpectedImprovement(model.resampled(10), 1.0)(X).exp(), model.weights @ each)


STOCK = {
    "LogEI": (lambda m: LogExpectedImprovement(m, 1.0), 1),
    "UCB": (lambda m: UpperConfidenceBound(m, 2.0), 1),
    "qLogEI": (lambda m: qLogExpectedImprovement(m, 1.0), 2),
    "qLogNEI": (lambda m: qLogNoisyExpectedImprovement(m, m.train_inputs[0][0]), 2),
    "qKG": (lambda m: qKnowledgeGradient(m, num_fantasies=4), 2),
    "BALD": (qBayesianActiveLearningByDisagreement, 2),
    "Thompson": (PathwiseThompsonSampling, 2),
}


@pytest.mark.parametrize("name", STOCK)
def test_stock_acquisitions_run(name):
    (build, q), model = STOCK[name], ensemble(gradient_gp()).resampled(3)
    X, value = optimize_acqf(build(model), box(2), q, 2, 8, options={"maxiter": 3})
    assert X.shape == (q, 2)
    assert value.isfinite().all()


@pytest.mark.parametrize("known_noise", [False, True])
def test_fantasies_are_each_members_own(known_noise):
    data, X, test = rand(6, 2), rand(5, 2, 2), rand(3, 2)
    Y = wave(data)[0]
    model = ensemble(DerivGP(data, Y, 0.01 + 0 * Y if known_noise else None))
    sampler = SobolQMCNormalSampler(torch.Size([7]), seed=0)
    fantasy, outcomes = (
        model.fantasize(X, sampler),
        sampler(model.posterior(X, observation_noise=True)),
    )
    assert fantasy.batch_shape == (7, 5, 4)
    single = model.member(2).condition_on_observations(X[1], outcomes[3, 1, 2])
    assert_close(fantasy.posterior(test).mean[3, 1, 2], single.posterior(test).mean)
    assert qAnalyticEI(fantasy, 1.0)(rand(7, 5, 2, 2)).shape == (7, 5)
    with pytest.raises(UnsupportedError, match="fantasies"):
        fantasy.member(0)


def test_sample_paths_follow_each_member():
    model, X = ensemble(gradient_gp(n=3)), rand(3, 2)
    values, posterior = draw_matheron_paths(model, torch.Size([512]))(X), model.posterior(X)
    assert values.shape == (512, 4, 3)
    error = (values.mean(0) - posterior.mean[..., 0]) / posterior.variance[..., 0].sqrt()
    assert error.abs().max() < 0.2


def isotropic_gp():
    X = torch.linspace(0, 1, 12, dtype=torch.float64).view(2, 6).T.square()
    return DerivGP(X, wave(X)[0], covar_module=ScaleKernel(RBFKernel()))


def loaded(model):
    fresh = fit_mcmc(isotropic_gp(), 2, 0, num_steps=1)
    fresh.posterior(rand(1, 2))
    fresh.load_state_dict(model.state_dict())
    return fresh


@pytest.mark.parametrize("copy", [loaded, deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_predict_and_reweigh_alike(copy):
    model, X = fit_quadrature(isotropic_gp()), rand(2, 2)
    first, second = (m.condition_on_observations(X, wave(X)[0]) for m in (model, copy(model)))
    assert_close(second.weights, first.weights)
    assert_close(second.posterior(X / 2).mixture_mean, first.posterior(X / 2).mixture_mean)


def test_format_version_1_opens():
    sample = json.loads((DATA / "ensemble_v1.json").read_text())
    X, Y, test = (tensor(sample[name]) for name in ("X", "Y", "test"))
    state = {
        name: torch.tensor(entry["value"], dtype=getattr(torch, entry["dtype"])).view(
            entry["shape"]
        )
        for name, entry in sample["state_dict"].items()
    }
    model = fit_quadrature(DerivGP(X[:-1], Y[:-1], covar_module=ScaleKernel(RBFKernel())))
    model.load_state_dict(state)
    model = model.condition_on_observations(X[-1:], Y[-1:])
    assert_close(model.posterior(test).mixture_mean, tensor(sample["mean"]))


def test_to_moves_the_weights(device):
    model, X = ensemble(gradient_gp()), rand(3, 2)
    expected = model.posterior(X).mixture_mean
    actual = model.to(device, torch.float32).posterior(X.to(device).float()).mixture_mean
    assert_close(actual.cpu(), expected.float(), rtol=1e-3, atol=1e-3)


def test_misuse_is_refused():
    model = ensemble(gradient_gp())
    with pytest.raises(UnsupportedError, match="collapse"):
        fitted(model)
    with pytest.raises(ValueError, match="index"):
        model.member(4)
    with pytest.raises(ValueError, match="num_samples"):
        model.resampled(0)
    with pytest.raises(ValueError, match="limit is"):
        model.condition_on_observations(rand(6000, 2), rand(6000, 1))
