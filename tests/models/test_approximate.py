"""A `DerivGP` with the approximate solver, wherever an exact one goes."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms import Normalize, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    ExpectedLoss,
    LogDerivEI,
    constant_liar,
    derivative_posterior,
    fit_mcmc,
    fit_quadrature,
    probability_on_boundary,
    qDerivKG,
    qLogAnalyticEI,
    qLogAnalyticNoisyEI,
    qLogDerivKG,
    recommend,
    suggest,
    sync_free,
    ucb_pe,
)
from tests.examples import box, fitted, moments, rand, randn, wave, with_gradients
from tests.recorder import Recorder
from tests.second_device.process import with_backend


def noisy_data(n=100):
    X = rand(n, 2)
    Y, dY = wave(X)
    return X, Y + 0.2 * torch.randn_like(Y), dY + torch.randn_like(dY)


def model_of(data, solver="approximate", num_inducing=150, **settings):
    X, Y, dY = data
    model = DerivGP(X, Y, train_dY=dY, solver=solver, num_inducing=num_inducing, **settings)
    model.covar_module.base_kernel.lengthscale = X.new_tensor(0.45)
    model.likelihood.noise, model.gradient_likelihood.noise = X.new_tensor([0.05, 1.0])
    return model


def test_past_the_dense_limit_it_is_chosen_and_uses_all_the_data():
    data, test = noisy_data(3400), rand(200, 2)
    model, few = model_of(data, "auto"), model_of([each[:300] for each in data], "auto")
    assert model.is_approximate
    assert not few.is_approximate
    ours, theirs = ((each.posterior(test).mean - wave(test)[0]).norm() for each in (model, few))
    assert ours < 0.5 * theirs
    with pytest.raises(ValueError, match=r"10,200.*10,000.*solver='auto'"):
        model_of(data, "exact")


@pytest.mark.slow
def test_conditioning_past_the_dense_limit_changes_the_solver():
    X, Y, dY = noisy_data(3400)
    model = model_of((X[:50], Y[:50], dY[:50]), "auto", outcome_transform=None)
    grown = model.condition_on_observations(X[50:], Y[50:], dY[50:])
    whole = model_of((X, Y, dY), "auto", outcome_transform=None)
    assert_close(moments(grown.posterior(X[:4])), moments(whole.posterior(X[:4])))


def test_the_subspace_solver_comes_first():
    X = rand(11, 1000)
    assert not DerivGP(X, X[:, :1], train_dY=X).is_approximate


@pytest.mark.slow
@pytest.mark.parametrize("ordinary_kriging", [False, True])
def test_a_fit_finds_the_noise_and_gives_honest_intervals(ordinary_kriging):
    (X, Y, dY), test = noisy_data(4000), rand(500, 2)
    settings = {"num_inducing": 1000, "ordinary_kriging": ordinary_kriging}
    model = fitted(DerivGP(10 * X, Y, train_dY=dY / 10, input_transform=Normalize(2), **settings))
    assert (model.likelihood.noise.sqrt() * Y.std()).item() == pytest.approx(0.2, rel=0.15)
    posterior = model.posterior(10 * test)
    errors = posterior.mean - wave(test)[0]
    assert errors.square().mean().sqrt() < 0.015
    assert 0.5 < (errors.square() / posterior.variance).mean().sqrt() < 1.5


def test_the_loss_is_that_of_a_sample_of_the_points():
    X, Y, dY = noisy_data(2000)
    Y[:-1] = torch.nan
    model = model_of((X, Y, dY), ordinary_kriging=True, outcome_transform=None)
    sample = model._data_to_fit()
    assert 990 < sample.observed().sum() <= 1000
    few = model_of(
        (sample.X, sample.Y, sample.dY), "exact", ordinary_kriging=True, outcome_transform=None
    )
    assert_close(model.compute_custom_loss(), few.compute_custom_loss())


def test_a_state_dict_gives_the_same_posterior_and_no_random_number_is_drawn():
    (X, Y, dY), test = noisy_data(), rand(5, 2)
    model = model_of((X, Y, dY), num_inducing=20)
    other = DerivGP(X, Y, train_dY=dY, solver="approximate", num_inducing=20)
    other.load_state_dict(model.state_dict())
    state = torch.get_rng_state()
    assert_close(moments(other.posterior(test)), moments(model.posterior(test)), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_the_posterior_is_smooth_and_its_gradient_is_that_of_its_mean():
    model, X = model_of(noisy_data(), num_inducing=20), rand(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: moments(model.posterior(X)), X)
    (gradient,) = torch.autograd.grad(model.posterior(X).mean.sum(), X)
    assert_close(derivative_posterior(model, X).mean[:, 1:], gradient)


@pytest.mark.parametrize("ordinary_kriging", [False, True])
def test_new_data_and_fantasies_are_conditioned_on_exactly(ordinary_kriging):
    settings = {"ordinary_kriging": ordinary_kriging, "outcome_transform": None}
    model, X = model_of(noisy_data(), num_inducing=21, **settings), rand(6, 2)
    Y, joint = randn(2, 4, 1), derivative_posterior(model, X)
    mean, matrix = joint.mean[:, 0], joint.covariance_matrix[::3, ::3]
    gain = torch.linalg.solve(matrix[:4, :4] + 0.05 * torch.eye(4).to(X), matrix[:4, 4:])
    expected = mean[4:] + (Y[..., 0] - mean[:4]) @ gain, matrix[4:, 4:] - matrix[4:, :4] @ gain
    in_turn = model
    for part in slice(0, 1), slice(1, 4):
        in_turn = in_turn.condition_on_observations(X[part], Y[0, part])
    assert_close(moments(in_turn.posterior(X[4:])), (expected[0][0], expected[1]))
    at_once = moments(model.condition_on_observations(X[:4], Y).posterior(X[4:]))
    assert_close(at_once, (expected[0], expected[1].expand(2, 2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("is_conditioned", [False, True])
def test_sample_paths_have_the_posteriors_moments(is_conditioned):
    model, X = model_of(noisy_data(), num_inducing=41), rand(6, 2)
    if is_conditioned:
        model = model.condition_on_observations(X[:2], *wave(X[:2]))
    draws, posterior = draw_matheron_paths(model, torch.Size([1000]))(X), model.posterior(X)
    scores = (draws - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.15
    assert (scores.std(0) - 1).abs().max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["own kernels", "one kernel", "own gaps", "one kernel, own gaps"])
def test_several_outputs_are_near_the_exact_models(kind):
    (X, Y, dY), test = noisy_data(), 0.1 + 0.8 * rand(5, 2)
    Y, dY = torch.cat([Y, Y.flip(0)], -1), torch.stack([dY, 0.1 * dY], -2)
    if "gaps" in kind:
        Y[:40, 0] = dY[30:, 1, 0] = dY[:20, 0] = torch.nan

    def build(solver):
        kernel = ScaleKernel(RBFKernel()) if "one" in kind else None
        model = model_of((X, Y, dY), solver, 280 - 40 * ("gaps" in kind), covar_module=kernel)
        return model.condition_on_observations(X[:1], Y[-1:], dY[:1])

    model, exact = build("approximate"), build("exact")
    assert model.is_approximate
    for found, expected in (model, exact), (model.subset_output([1]), exact.subset_output([1])):
        found, expected = found.posterior(test), expected.posterior(test)
        assert ((found.mean - expected.mean).square() < 0.1 * expected.variance).all()
        assert_close(found.variance, expected.variance, rtol=0.1, atol=0)


@pytest.mark.slow
def test_categories_and_a_learned_warp_are_near_the_exact_models():
    (X, Y, dY), category = noisy_data(), torch.randint(3, (105, 1)).double()
    X = torch.cat([torch.cat([X, 0.1 + 0.8 * rand(5, 2)]), category], -1)
    Y, dY = Y + category[:100], torch.cat([dY, torch.nan * Y], -1)

    def build(solver):
        kernel = RBFKernel(active_dims=(0, 1)) + CategoricalKernel(active_dims=(2,))
        modules = {"covar_module": kernel, "input_transform": Warp(3, [0], bounds=2 * box(3))}
        model = DerivGP(X[:100], Y, train_dY=dY, solver=solver, num_inducing=200, **modules)
        model.input_transform.concentration0.data += 0.5
        return model

    model, exact = build("approximate"), build("exact")
    assert_close(model.compute_custom_loss(), exact.compute_custom_loss())
    found, expected = model.posterior(X[100:]), exact.posterior(X[100:])
    assert ((found.mean - expected.mean).square() < 0.1 * expected.variance).all()
    assert_close(found.variance, expected.variance, rtol=0.1, atol=0)


def sampler():
    return SobolQMCNormalSampler(torch.Size([2]), seed=0)


USES = {
    "stock EI": lambda model, X: LogExpectedImprovement(model, 2.0)(X[:, :1]),
    "stock KG": lambda model, X: qKnowledgeGradient(model, 2, sampler())(X),
    "qEI": lambda model, X: qLogAnalyticEI(model, 2.0)(X),
    "noisy qEI": lambda model, X: qLogAnalyticNoisyEI(model, X[0])(X[1:]),
    "d-KG": lambda model, X: qDerivKG(model, box(2), seed=0)(X),
    "DerivEI": lambda model, X: LogDerivEI(model, 2.0)(X[:, :1]),
    "lookahead": lambda model, X: ExpectedLoss(model, box(2), best_f=2.0)(X[:, :1]),
    "recommend": lambda model, X: recommend(model, box(2))[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_with_enough_variables_acquisitions_agree_with_the_exact_models(use):
    data, X = noisy_data(), torch.tensor([0.43, 0.36]) + 0.06 * randn(4, 3, 2)
    found, expected = (USES[use](model_of(data, each), X) for each in ("approximate", "exact"))
    assert_close(found, expected, rtol=0.03, atol=1e-4)


@pytest.mark.slow
def test_searches_find_the_maximum():
    data = noisy_data(400)
    model, bounds = model_of(data, num_inducing=60), box(2)
    best = recommend(model_of(data, "exact"), bounds)[0]
    batches = (
        suggest(qLogAnalyticEI(model, model.posterior(best.view(1, 2)).mean.item()), bounds, 2)[0],
        constant_liar(model, bounds, 2),
        ucb_pe(model, bounds, 2),
    )
    for batch in batches:
        assert (batch - best).norm(dim=-1).min() < 0.1
    assert probability_on_boundary(model, bounds) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [qLogAnalyticEI, qLogDerivKG, LogDerivEI])
def test_acquisitions_keep_the_device_rules(criterion):
    model, X = model_of(noisy_data(), num_inducing=21), rand(2, 2)
    model = model.condition_on_observations(X, *wave(X))
    function = criterion(model, box(2) if criterion is qLogDerivKG else 2.0)

    def recorded(count):
        X = rand(count, 1 if criterion is LogDerivEI else 2, 2)
        with_gradients(function, X)
        with sync_free(), Recorder() as recorder:
            with_gradients(function, X)
        return recorder

    few, many = recorded(2), recorded(64)
    assert few.read_backs == many.read_backs == []
    assert few.operations == many.operations


def loss_and_moments(device):
    torch.manual_seed(0)
    with torch.device("cpu"):
        data = [each.to(device) for each in noisy_data(400)]
    model = model_of(data, num_inducing=30)
    return [
        each.cpu() for each in (model.compute_custom_loss(), *moments(model.posterior(data[0][:3])))
    ]


def test_the_default_device_is_not_used():
    with torch.device("meta"):
        found = loss_and_moments("cpu")
    assert_close(found, loss_and_moments("cpu"))


def on_second_device(backend):
    return [each.detach() for each in loss_and_moments(backend.DEVICE)]


@pytest.mark.slow
def test_a_second_device_computes_what_the_cpu_does():
    with sync_free():
        assert_close(with_backend(on_second_device), loss_and_moments("cpu"))


def test_float32_is_close(device):
    data, X = noisy_data(), rand(20, 2)
    single = model_of([each.to(device, torch.float32) for each in data])
    found, expected = single.posterior(X.to(device, torch.float32)), model_of(data).posterior(X)
    assert ((found.mean.cpu() - expected.mean).square() < 0.1 * expected.variance).all()
    assert_close(found.variance.cpu().double(), expected.variance, rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda model: loo_cv(model.eval()), "Keep some points out"),
        (fit_mcmc, "Use fit_gpytorch_mll"),
        (fit_quadrature, "Use fit_gpytorch_mll"),
    ],
)
def test_what_needs_the_exact_likelihood_is_refused(call, remedy):
    with pytest.raises(UnsupportedError, match=remedy):
        call(model_of(noisy_data(), num_inducing=20))


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((9, 2), {"solver": "sparse"}, "solver is 'sparse'. Choose from"),
        ((9, 2), {"num_inducing": 0}, "num_inducing must be a whole number from 1 to 10,000"),
        ((9, 2), {"num_inducing": 10_001}, "num_inducing must be"),
        ((12, 3400, 2), {}, "batch of 12 models the limit is 2,886"),
        ((40, 101), {"solver": "approximate"}, "at most 100 derivatives"),
        ((200, 101), {}, "20,400.*100 derivatives"),
        ((350_000, 2), {}, "1,050,000.*1,048,576"),
    ],
)
def test_bad_settings_and_sizes_are_refused(shape, settings, message):
    X = rand(*shape)
    with pytest.raises(ValueError, match=message):
        DerivGP(X, X[..., :1], train_dY=X, **settings)
