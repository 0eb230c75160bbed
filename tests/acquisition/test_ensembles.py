"""Every criterion on an ensemble, against its members one by one."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP, fully_bayesian
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from torch.testing import assert_close

from botorch_deriv import (
    DerivEI,
    DerivGP,
    ExpectedLoss,
    LogDerivEI,
    constant_liar,
    fit_quadrature,
    kriging_believer,
    probability_on_boundary,
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qAnalyticPI,
    qDerivKG,
    qDirectionalKG,
    qLogAnalyticEI,
    qLogDerivKG,
    recommend,
    suggest,
    suggest_with_direction,
    ucb_pe,
)
from tests.examples import box, ensemble, gradient_gp, mixed_gp, rand, wave, with_gradients

BASELINE = torch.linspace(0, 1, 9, dtype=torch.float64).view(3, 3).T
DOUBLED = ScalarizedPosteriorTransform(torch.tensor([2.0], dtype=torch.float64))
# Each with its q.
CRITERIA = {
    "qEI": (partial(qAnalyticEI, best_f=1.0), 3),
    "square": (partial(qAnalyticEI, best_f=1.0, power=2, maximize=False), 2),
    "tangent": (partial(qAnalyticEI, best_f=1.0, method="tangent"), 2),
    "proxy": (partial(qAnalyticEI, best_f=1.0, method="proxy"), 2),
    "transformed": (partial(qAnalyticEI, best_f=1.0, posterior_transform=DOUBLED), 2),
    "pending": (partial(qAnalyticEI, best_f=1.0, X_pending=BASELINE[:1]), 1),
    "levels": (partial(qAnalyticEI, best_f=torch.arange(4.0) / 4), 2),
    "PI": (partial(qAnalyticPI, best_f=1.0), 3),
    "noisy": (partial(qAnalyticNoisyEI, X_baseline=BASELINE[:1]), 2),
    "quantile": (partial(qAnalyticEQI, X_baseline=BASELINE), 2),
    "DerivEI": (partial(DerivEI, best_f=1.0), 1),
    "quadrature": (partial(DerivEI, best_f=1.0, method="quadrature", maximize=False), 1),
    "d-KG": (partial(qDerivKG, bounds=box(3)), 2),
    "partial d-KG": (partial(qDerivKG, bounds=box(3), observe=[1], maximize=False), 2),
    "loss": (ExpectedLoss, 1),
    "noisy loss": (partial(ExpectedLoss, confidence=0.5), 1),
    "confident mean": (partial(ExpectedLoss, confidence=0.5, method="mean"), 1),
}


def papers_kernel():
    periodic = PeriodicKernel()
    periodic.lengthscale = 4.0
    return ScaleKernel(RBFKernel()) + ScaleKernel(periodic)


def trending_gp():
    X = rand(7, 3)
    Y, dY = wave(X)
    modules = {"covar_module": papers_kernel(), "mean_module": LinearMean(3)}
    return DerivGP(X, Y, 0.01 * rand(7, 1), train_dY=dY, **modules)


MODELS = {"gradients": partial(gradient_gp, d=3), "mixed": mixed_gp, "periodic": trending_gp}


def weighted_mean(model, function):
    return sum(weight * function(model.member(i)) for i, weight in enumerate(model.weights))


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("model", MODELS)
def test_a_criterion_is_the_weighted_mean_of_the_members(model, name):
    (build, q), model = CRITERIA[name], ensemble(MODELS[model]())
    X = rand(4, q, 3)
    expected = with_gradients(lambda X: weighted_mean(model, lambda m: build(m)(X)), X)
    assert_close(with_gradients(build(model), X), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("plain", "log", "argument"),
    [
        (qAnalyticEI, qLogAnalyticEI, 1.0),
        (DerivEI, LogDerivEI, 1.0),
        (qDerivKG, qLogDerivKG, box(3)),
    ],
)
def test_a_log_twin_is_the_log_of_the_mean(plain, log, argument):
    model, X = ensemble(gradient_gp(d=3)), rand(4, 1, 3)
    expected = weighted_mean(model, lambda member: plain(member, argument)(X)).log()
    assert_close(log(model, argument)(X), expected)


def test_noisy_ei_shares_one_baseline():
    model, X, baseline = ensemble(gradient_gp(d=3)), rand(4, 2, 3), rand(12, 3)
    expected = weighted_mean(model, lambda member: qAnalyticNoisyEI(member, baseline)(X))
    assert_close(qAnalyticNoisyEI(model, baseline)(X), expected, rtol=1e-2, atol=0)


def test_the_members_share_one_direction():
    model, X = ensemble(gradient_gp(d=3)), rand(3, 2, 3)
    criterion = qDirectionalKG(model, box(3))
    along = criterion.direction(X)
    expected = weighted_mean(model, lambda member: qDirectionalKG(member, box(3))(X, along))
    assert_close(criterion(X), expected)
    batch, direction, gain = suggest_with_direction(criterion, box(3), q=2, seed=0)
    assert gain > expected.max()
    assert batch.shape == (2, 3)
    assert direction.norm() == pytest.approx(1)


def test_deriv_eis_factors_still_multiply():
    model, X = ensemble(gradient_gp(d=3)), rand(4, 1, 3)
    criterion = DerivEI(model, 1.0)
    assert_close(
        criterion.likely_min(X), weighted_mean(model, lambda m: DerivEI(m, 1.0).likely_min(X))
    )
    assert_close(criterion.likely_min(X) * criterion.conditional_ei(X), criterion(X))


@pytest.mark.parametrize("name", ["qEI", "PI", "noisy", "quantile", "proxy"])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_botorchs_fully_bayesian_model(name, monkeypatch):
    # Its constructor asks for JAX, which only its sampler uses.
    monkeypatch.setattr(fully_bayesian, "_HAS_JAX", True)
    monkeypatch.setattr(fully_bayesian, "jnp", np, raising=False)
    X, test = rand(8, 3), rand(4, 2, 3)
    Y, (build, _) = wave(X)[0], CRITERIA[name]
    draws = {"lengthscale": 0.2 + rand(3, 1, 3), "outputscale": 1 + rand(3), "mean": rand(3)}
    draws["noise"] = 0.01 + 0.1 * rand(3, 1)
    model = SaasFullyBayesianSingleTaskGP(X, Y, outcome_transform=None)
    model.load_mcmc_samples(draws)
    if name == "proxy":
        with pytest.raises(UnsupportedError, match="pathwise"):
            build(model.eval())
        return
    values = []
    for i in range(3):
        kernel = ScaleKernel(MaternKernel(ard_num_dims=3)).double()
        kernel.base_kernel.lengthscale = draws["lengthscale"][i]
        kernel.outputscale = draws["outputscale"][i]
        member = SingleTaskGP(X, Y, covar_module=kernel, outcome_transform=None)
        member.mean_module.constant, member.likelihood.noise = draws["mean"][i], draws["noise"][i]
        values.append(build(member)(test))
    criterion = build(model.eval())
    assert_close(criterion(test), sum(values) / 3)
    assert suggest(criterion, box(3), q=2, seed=0)[1] > criterion(test).max()


def test_a_list_takes_equal_weights_only():
    first, second, X = ensemble(gradient_gp()), ensemble(gradient_gp()), rand(4, 2, 2)
    only_first = ScalarizedPosteriorTransform(X.new_tensor([1.0, 0.0]))
    build = partial(qAnalyticEI, best_f=1.0, posterior_transform=only_first)
    with pytest.raises(UnsupportedError, match="resampled"):
        build(ModelListGP(first, second))
    both = ModelListGP(first.resampled(10), second.resampled(10))
    assert_close(build(both)(X), qAnalyticEI(first, 1.0)(X), rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qEI", "noisy", "DerivEI", "d-KG", "loss"])
def test_suggest_beats_random_search_on_the_papers_kernel_and_grid(name):
    X = rand(12, 3)
    model = DerivGP(X, wave(X)[0], torch.zeros(12, 1).double(), covar_module=papers_kernel())
    model = fit_quadrature(model, box(3))
    assert len(model.weights) == (5 * 9) ** 2
    build, q = CRITERIA[name]
    criterion = build(model.resampled(6))
    assert suggest(criterion, box(3), q, seed=0)[1] >= criterion(rand(64, q, 3)).max()
    assert name == "d-KG" or build(model)(rand(1, q, 3)).isfinite().all()


@pytest.mark.parametrize(
    "heuristic",
    [
        partial(constant_liar, q=3, lie="mix", seed=0),
        partial(kriging_believer, q=3, seed=0),
        partial(ucb_pe, q=3, seed=0),
        partial(ucb_pe, q=2, observe=[1], seed=0),
        lambda model, bounds: recommend(model, bounds)[0],
    ],
)
def test_a_heuristic_follows_the_weights(heuristic):
    model = ensemble(gradient_gp(), weights=(1e-12, 0.0, 1 - 1e-12))
    assert_close(heuristic(model, box(2)), heuristic(model.member(2), box(2)), rtol=0, atol=5e-3)


def test_a_liars_first_point_maximises_the_ensembles_ei():
    model = ensemble(gradient_gp())
    best = model.posterior(model.train_inputs[0][0]).mixture_mean.max()
    criterion = qLogAnalyticEI(model, best)
    first = constant_liar(model, box(2), 2, seed=0)[:1]
    assert criterion(first) > suggest(criterion, box(2), seed=0)[1] - 1e-3


def test_the_chance_of_a_boundary_optimum_is_the_members_mean():
    model = ensemble(gradient_gp(n=3), weights=(0.8, 0.2))
    chance = partial(probability_on_boundary, bounds=box(2), num_paths=400, seed=0)
    assert chance(model).item() == pytest.approx(weighted_mean(model, chance).item(), abs=0.1)
