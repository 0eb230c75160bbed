import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_deriv import DerivGP, fit_mcmc
from botorch_deriv.models.hyperparameters.defaults import default_kernel
from botorch_deriv.models.hyperparameters.space import Hyperparameters
from botorch_deriv.tuning.surrogate import hyperparameters, predictions, regression
from botorch_deriv.tuning.surrogate.warping import Warp
from tests.examples import gradient_gp, rand, randn, wave
from tests.tuning.tables import tabulated


def model_of(function, n=20, d=2, is_noisy=False):
    U = rand(n, d).requires_grad_()
    y = function(U)
    parts = (part.detach().numpy() for part in (U, y, *torch.autograd.grad(y.sum(), U)))
    table = tabulated(*parts, is_noisy=is_noisy)
    return regression.fit_regressions(table, torch.device("cpu"))[0].model


def test_the_kernel_is_smooth_only_where_that_fits_better():
    smooth = model_of(lambda U: wave(U)[0][:, 0])
    kinked = model_of(lambda U: (U - 0.4).abs().sum(-1), n=40)
    names = [type(model.covar_module.base_kernel).__name__ for model in (smooth, kinked)]
    assert names == ["RBFKernel", "MaternKernel"]


def well_of(U, floor=0.0):
    y = -1 / (0.01 + (U - 0.3).square().sum(-1))
    table = tabulated(U.numpy(), y.clamp_max(-floor).numpy())
    return regression.fit_regressions(table, torch.device("cpu"))[0]


def test_a_narrow_well_is_located_from_the_plain_around_it():
    U, test = rand(60, 3), rand(5000, 3)
    fit = well_of(U[(U - 0.3).norm(dim=-1) > 0.2])
    assert fit.scale.warp is Warp.WELLS
    assert (test[predictions.mean_at(fit.model, test).argmin()] - 0.3).norm() < 0.1


def test_an_exact_plateau_is_not_magnified():
    assert well_of(rand(60, 3), floor=3.0).scale.warp is not Warp.WELLS


def noisy_model_of(U, y):
    table = tabulated(U.numpy(), y.numpy(), is_noisy=True)
    return regression.fit_regressions(table, torch.device("cpu"))[0]


def test_a_noisy_sum_over_inputs_is_learned_from_few_points(monkeypatch):
    U, test = rand(100, 5), rand(500, 5)
    y, truth = (12 * U).sin().sum(-1) + 0.2 * randn(100), (12 * test).sin().sum(-1)

    def error():
        fit = noisy_model_of(U, y)
        means = fit.model.posterior(test).mean[:, 0].tolist()
        return (truth.new_tensor([fit.scale.expected(m, 0, 0)[0] for m in means]) - truth).std()

    assert error() < 0.2 * truth.std()
    monkeypatch.setattr(regression, "_MAX_LAGS_OF_EFFECTS", 0)
    assert error() > 0.7 * truth.std()


@pytest.mark.parametrize("method", ["mcmc", "quadrature"])
def test_main_effects_can_be_integrated_over(method):
    U = rand(30, 2)
    model = noisy_model_of(U, (U - 0.4).abs().sqrt().sum(-1) + 0.01 * randn(30)).model
    assert len(model.covar_module.kernels) == 2
    assert not predictions.is_smooth(model)
    ensemble = hyperparameters.integrated(model, method, None)
    mean = ensemble.posterior(U.unsqueeze(-2)).mixture_mean[:, 0]
    assert (mean - model.posterior(U).mean).abs().max() < 0.05


def test_a_chain_starts_afresh_when_the_kernel_changes():
    U = rand(8, 2)
    scaled = regression._scaled(tabulated(U.numpy(), U[:, 0].numpy(), U.numpy()), U.device)
    plain, summed = (
        regression._fit(family, scaled).model
        for family in (regression._SMOOTH, regression._ROUGH_WITH_EFFECTS)
    )
    earlier = hyperparameters.integrated(plain, "mcmc", None)
    assert len(hyperparameters.integrated(summed, "mcmc", earlier).covar_module.kernels) == 2


def test_the_moments_are_those_of_the_models_posterior():
    model, x = gradient_gp(), rand(1, 2)
    exact, noisy = (model.posterior(x, observation_noise=on) for on in (False, True))
    expected = exact.mean, exact.variance.sqrt(), (noisy.variance - exact.variance).sqrt()
    for found, each in zip(predictions.moments_at(model, x), expected, strict=True):
        assert found.item() == pytest.approx(each.item())


@pytest.mark.parametrize("steepness", [1e-9, 12.0])
def test_far_from_the_data_the_worst_is_expected(steepness):
    model = model_of(lambda U: (steepness * U.sub(0.3).square().sum(-1)).expm1())
    for each in (model, fit_mcmc(model, num_samples=1, num_steps=1)):
        far = each.posterior(1e6 + rand(1, 2)).mean.item()
        assert far == pytest.approx(model._data.Y.max().item(), abs=1e-6)


def test_enough_data_still_reveal_an_idle_input():
    model = model_of(lambda U: (6 * U[:, 0]).sin() * (4 * U[:, 1]).cos(), n=30, d=3)
    lengths = model.covar_module.base_kernel.lengthscale[0]
    assert lengths[2] > 10 * lengths[:2].max()


def test_the_pooled_prior_is_a_level_and_ratios_to_it():
    X, kernel = rand(4, 3), default_kernel(3, torch.Size(), pooling=0.35)
    model = DerivGP(X, rand(4, 1), covar_module=kernel).requires_grad_(False)
    kernel.base_kernel.requires_grad_()
    logs = rand(5, 3) - 1.5
    level = logs.mean(-1, keepdim=True)
    expected = norm.logpdf(level, np.log(0.2 * 3**0.5))[:, 0]
    expected += norm.logpdf(logs - level, scale=0.35).sum(-1)
    actual = Hyperparameters(model).log_prior(logs).detach().numpy()
    assert np.diff(actual) == pytest.approx(np.diff(expected), rel=1e-5)
