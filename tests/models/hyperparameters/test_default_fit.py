"""The default fit where most inputs are weak or idle, and its warnings."""

import warnings

import pytest
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import SingleTaskGP
from botorch.test_functions import Branin, Hartmann
from scipy.stats import cauchy, norm
from torch.testing import assert_close

from botorch_deriv import DerivGP, fit_mcmc, fit_quadrature
from botorch_deriv.models.posterior.held_out import held_out_scores
from tests.examples import fitted, gradient_gp, rand, randn, shaken, wave


def padded(function, X, slope):
    """A standard function of the first inputs, plus this slope in the others."""
    X = X.clone().requires_grad_()
    used, rest = X.tensor_split([function.dim], -1)
    Y = (function(torch.lerp(*function.bounds, used)) + slope * rest.sum(-1)).unsqueeze(-1)
    return Y.detach(), torch.autograd.grad(Y.sum(), X)[0]


@torch.no_grad()
def judged(model, X, Y):
    """The error over the values' spread, and the share of them within 3 standard deviations."""
    posterior = model.posterior(X.unsqueeze(-2))
    prefix = "mixture_" if model._is_ensemble else ""
    errors = getattr(posterior, f"{prefix}mean")[:, 0] - Y
    is_covered = errors.square() <= 9 * getattr(posterior, f"{prefix}variance")[:, 0]
    return errors.square().mean().sqrt() / Y.std(), is_covered.double().mean()


def check(fit, function, n, d, slope, seed, most=1.0, is_exact=False):
    torch.manual_seed(seed)
    X, test = rand(n, d), rand(300, d)
    (Y, dY), (truth, _) = padded(function, X, slope), padded(function, test, slope)
    known = {"train_Yvar": 0 * Y, "train_dYvar": 0 * dY} if is_exact else {}
    error, coverage = judged(fit(DerivGP(X, Y, train_dY=dY, **known)), test, truth)
    assert error < min(most, judged(fitted(SingleTaskGP(X, Y)), test, truth)[0])
    # Even without the other inputs, the kernel can be too sure of itself.
    used, known = (
        slice(function.dim),
        {name: each[:, : function.dim] for name, each in known.items()},
    )
    alone = fitted(DerivGP(X[:, used], Y, train_dY=dY[:, used], **known))
    assert coverage > min(0.6, judged(alone, test[:, used], truth)[1] - 0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize(("n", "d", "slope"), [(10, 30, 0), *((12, 10, s) for s in (0, 0.05, 0.5))])
def test_weak_and_idle_inputs_do_not_collapse_the_fit(n, d, slope, is_exact, seed):
    check(fitted, Branin(), n, d, slope, seed, most=0.4, is_exact=is_exact)


@pytest.mark.parametrize("seed", range(3))
def test_many_constant_slopes_do_not_decide_the_lengthscales(seed):
    check(fitted, Hartmann(3), 18, 40, 1e-3, seed, most=0.6)


@pytest.mark.parametrize("fit", [pytest.param(fit_mcmc, marks=pytest.mark.slow), fit_quadrature])
@pytest.mark.parametrize(("n", "d", "slope"), [(10, 30, 0), (12, 10, 0.05)])
def test_ensembles_do_not_collapse(fit, n, d, slope):
    check(lambda model: fit(model, seed=0), Branin(), n, d, slope, seed=0, most=0.4)


def test_the_loss_rises_along_the_path_to_a_collapse():
    Y, dY = padded(Branin(), X := rand(10, 30), 0)
    kernel = (model := fitted(DerivGP(X, Y, train_dY=dY))).covar_module
    least = model.compute_custom_loss()
    model.likelihood.noise = 1.0
    while kernel.base_kernel.lengthscale.min() > 2e-3:
        kernel.outputscale = kernel.outputscale / 100
        kernel.base_kernel.lengthscale = kernel.base_kernel.lengthscale / 10
        assert model.compute_custom_loss() > least


def test_each_member_of_a_batch_is_judged_alone():
    X, test = rand(18, 40), rand(200, 40)
    data = [padded(function, X, 1e-3) for function in (Hartmann(3), Branin())]
    Y, dY = (torch.stack(each) for each in zip(*data, strict=True))
    model = fitted(DerivGP(X.expand(2, -1, -1), Y, train_dY=dY))
    truth = torch.stack([padded(function, test, 1e-3)[0] for function in (Hartmann(3), Branin())])
    errors = (model.posterior(test).mean - truth).square().mean(1).sqrt() / truth.std(1)
    assert (errors < 0.6).all()


def test_the_lengthscales_prior_is_the_documented_one():
    prior = gradient_gp(d=4).covar_module.base_kernel.log_lengthscale_prior
    lengths = (3 * randn(5, 4)).exp()
    effective = lengths.pow(-2).mean(-1, keepdim=True).rsqrt()
    expected = norm.logpdf(effective.log()[:, 0], torch.tensor(0.4).log(), 1)
    expected += cauchy.logpdf((lengths / effective).log(), 0, 2.5).sum(-1)
    assert_close(
        prior.log_prob(lengths.log())[:, 0].diff(), torch.tensor(expected).diff(), rtol=0, atol=1e-6
    )


def test_held_out_scores_are_those_of_models_without_each_point():
    Y, dY = wave(X := rand(4, 2))
    model, errors, densities = shaken(DerivGP(X, Y, train_dY=dY, outcome_transform=None)), [], []
    for rest in ~torch.eye(4, dtype=torch.bool):
        other = DerivGP(X[rest], Y[rest], train_dY=dY[rest], outcome_transform=None)
        other.load_state_dict(model.state_dict())
        posterior = other.posterior(X[~rest], observation_noise=True)
        errors.append((posterior.mean - Y[~rest]).square())
        densities.append(posterior.distribution.log_prob(Y[~rest][:, 0]) - norm.logpdf(0))
    expected = torch.stack(errors).mean(), torch.stack(densities).mean()
    assert_close(held_out_scores(model), expected)


@pytest.mark.parametrize("fit", [fitted, fit_mcmc, fit_quadrature])
def test_a_flat_fit_warns(fit):
    X, Y = rand(20, 1).repeat(2, 1), randn(20, 1)
    with pytest.warns(BotorchWarning, match="cannot be trusted.*train_Yvar"):
        fit(DerivGP(X, torch.cat([Y, -Y])))


def test_a_fit_to_one_cluster_warns():
    Y, dY = wave(X := 0.5 + 0.01 * rand(6, 3))
    with pytest.warns(BotorchWarning, match="cannot be trusted.*Normalize"):
        fitted(DerivGP(X, Y, train_dY=dY))


def test_strong_noise_alone_draws_no_warning():
    Y = wave(X := rand(150, 2))[0]
    with warnings.catch_warnings(action="error"):
        fitted(DerivGP(X, Y + Y.std() * randn(150, 1)))
