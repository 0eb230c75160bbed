"""Transforms that are not affine. The references compose them with the kernel, or sample."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import (
    Bilog,
    ChainedInputTransform,
    ChainedOutcomeTransform,
    Log,
    Normalize,
    Power,
    Round,
    Standardize,
    Warp,
)
from botorch.models.transforms.input import FilterFeatures, InputTransform, Log10
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.means import LinearMean
from gpytorch.priors import LogNormalPrior
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    LogDerivEI,
    derivative_posterior,
    fit_quadrature,
    qDerivKG,
    qDirectionalKG,
    qLogAnalyticEI,
    recommend,
    suggest,
)
from tests.examples import box, fitted, moments, rand, randn, shaken, wave, with_gradients
from tests.oracles import dense_gp
from tests.other_models import Sheared

BOUNDS = box(2) + 0.1
INPUTS = {
    "log": lambda: Log10([0]),
    "warp": lambda: shaken(Warp(2, [1, 0], bounds=BOUNDS)),
    "chain": lambda: ChainedInputTransform(
        a=Log10([0, 1]),
        b=Normalize(2, bounds=BOUNDS.log10()),
        c=shaken(Warp(2, [1], bounds=box(2))),
    ),
    "affine chain": lambda: ChainedInputTransform(
        a=Normalize(2), b=Normalize(2, bounds=3 * BOUNDS)
    ),
}
# Each transform, and the same map with its slope, written out.
OUTCOMES = {
    "log": (Log, torch.log, torch.reciprocal),
    "power": (lambda: Power(0.5), torch.sqrt, lambda Y: 0.5 / Y.sqrt()),
    "bilog": (Bilog, torch.log1p, lambda Y: 1 / (1 + Y)),
}


class Sinh(InputTransform):
    """A user's own, with no inverse."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X):
        return X.sinh()


def positive(X):
    Y, dY = wave(X)
    return Y + 4, dY


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("has_directions", [False, True])
def test_input_transforms_match_a_dense_solve(name, has_directions, device):
    X, test = (0.1 + rand(n, 2, device=device) for n in (5, 2))
    (Y, dY), directions = wave(X), randn(5, 2, 2, device=device) if has_directions else None
    dY = dY if directions is None else (directions @ dY.unsqueeze(-1)).squeeze(-1)
    dY[0, 1] = Y[1] = torch.nan
    noise = 0.01 + 0.01 * rand(5, 3, device=device)
    model = DerivGP(
        X[:4],
        Y[:4],
        noise[:4, :1],
        train_dY=dY[:4],
        train_dYvar=noise[:4, 1:],
        directions=None if directions is None else directions[:4],
        mean_module=LinearMean(2),
        input_transform=INPUTS[name](),
    ).condition_on_observations(
        X[4:],
        Y[4:],
        dY[4:],
        Yvar=noise[4:, :1],
        dYvar=noise[4:, 1:],
        directions=None if directions is None else directions[4:],
    )
    rows = dense_gp.values_and_partials(X, directions)
    dense = dense_gp.DenseGP(model, rows, torch.cat([Y, dY], -1), noise)
    mean, covariance = moments(derivative_posterior(model, test))
    expected = dense.posterior(dense_gp.values_and_partials(test))
    assert_close((mean.flatten(), covariance), expected, check_device=False)
    expected = dense.posterior(dense_gp.values(test))
    assert_close(moments(model.posterior(test)), expected, check_device=False)


@pytest.mark.parametrize("has_directions", [False, True])
def test_a_warp_changes_the_loss_as_it_does_the_density_of_the_users_data(has_directions):
    X, noise = 0.1 + rand(4, 2), torch.full((4, 3), 0.01).double()
    (Y, dY), directions = wave(X), randn(4, 2, 2) if has_directions else None
    dY[0, 1] = torch.nan
    known = {"train_Yvar": noise[:, :1], "train_dYvar": noise[:, 1:], "directions": directions}
    model, found = DerivGP(X, Y, train_dY=dY, input_transform=INPUTS["warp"](), **known), []
    for _ in range(2):
        rows, table = dense_gp.values_and_partials(X, directions), torch.cat([Y, dY], -1)
        dense = dense_gp.DenseGP(model, rows, table, noise)
        density = multivariate_normal(cov=dense.matrix).logpdf(dense.residual)
        found.append(density + 11 * model.compute_custom_loss().item())
        shaken(model.input_transform)
    assert found[0] == pytest.approx(found[1], abs=1e-6)


@pytest.mark.parametrize(("n", "d"), [(6, 2), (3, 12)])
def test_the_loss_has_its_true_gradient_in_a_warp(n, d):
    X = rand(n, d)
    X[0, 0], X[1, 0] = 0, 1
    Y, dY = wave(X)
    if n > d:
        dY[2, 1] = dY[3] = torch.nan
    model = DerivGP(X, Y, train_dY=dY, input_transform=Warp(d, list(range(d)), bounds=box(d)))
    parameter, step = model.input_transform.concentration1, 1e-6 * randn(d)
    (slopes,) = torch.autograd.grad(model.compute_custom_loss(), parameter)
    losses = []
    for sign in 1, -2:
        parameter.data += sign * step
        losses.append(model.compute_custom_loss().item())
    assert (slopes @ step).item() == pytest.approx((losses[0] - losses[1]) / 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_learns_the_warp(seed):
    def function(X):
        return (9 * X[..., :1] ** 0.3).sin() + (3 * X[..., 1:]).cos()

    torch.manual_seed(seed)
    X, test, prior = rand(20, 2), rand(200, 2), LogNormalPrior(0.0, 0.75**0.5)
    Y, dY = with_gradients(function, X)
    warp = Warp(2, [0, 1], bounds=box(2), concentration0_prior=prior, concentration1_prior=prior)
    warped, plain = (fitted(DerivGP(X, Y, train_dY=dY, input_transform=t)) for t in (warp, None))
    errors = [(each.posterior(test).mean - function(test)).norm() for each in (warped, plain)]
    assert errors[0] < errors[1] / 3
    assert warp.concentration1[0] < 0.5 < warp.concentration1[1]


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("is_chained", [False, True])
def test_outcome_transforms_model_the_transformed_data(name, is_chained, device):
    build, function, slope = OUTCOMES[name]
    X, noise = rand(6, 2, device=device), 0.01 * rand(6, 3, device=device)
    (Y, dY), test = positive(X), X[:3] + 0.03  # So near that every sample is positive too.

    def model_of(Y, dY, noise, transform):
        known = {"train_dY": dY[:5], "train_dYvar": noise[:5, 1:]}
        model = DerivGP(X[:5], Y[:5], noise[:5, :1], outcome_transform=transform, **known)
        return model.condition_on_observations(X[5:], Y[5:], dY[5:])

    transform = ChainedOutcomeTransform(a=build(), b=Standardize(1)) if is_chained else build()
    model, after = model_of(Y, dY, noise, transform), Standardize(1) if is_chained else None
    plain = model_of(function(Y), slope(Y) * dY, slope(Y) ** 2 * noise, after)
    sampler = SobolQMCNormalSampler(torch.Size([8]), seed=0)
    assert_close(function(sampler(model.posterior(test))), sampler(plain.posterior(test)))
    sampler = SobolQMCNormalSampler(torch.Size([2**14]), seed=0)
    joint = derivative_posterior(model, test)
    samples, expected = sampler(joint), sampler(derivative_posterior(plain, test))
    values, gradients = samples.tensor_split([1], -1)
    assert_close(torch.cat([function(values), slope(values) * gradients], -1), expected)
    assert_close(joint.mean, samples.mean(0), rtol=1e-2, atol=1e-2)
    assert_close(joint.variance, samples.var(0), rtol=3e-2, atol=0)


def test_the_mean_under_log_is_a_lognormals_and_has_the_mean_gradient():
    X, test = rand(5, 2), rand(3, 2)
    Y, dY = positive(X)
    model = DerivGP(X, Y, train_dY=dY, outcome_transform=Log())
    plain = DerivGP(X, Y.log(), train_dY=dY / Y, outcome_transform=None).posterior(test)
    mean, slopes = with_gradients(lambda X: model.posterior(X).mean, test)
    assert_close(mean, (plain.mean + plain.variance / 2).exp())
    assert_close(derivative_posterior(model, test).mean, torch.cat([mean, slopes], -1))


@given(seed=st.integers(0, 999), name=st.sampled_from(sorted(OUTCOMES)))
def test_exact_data_come_back_in_the_users_units(seed, name):
    torch.manual_seed(seed)
    X = 0.1 + (torch.stack([torch.randperm(3), torch.randperm(3)], -1) + 0.25 + rand(3, 2) / 2) / 3
    Y, dY = positive(X)
    if name == "bilog":
        Y = Y - Y[0]  # Exactly 0, where autograd gets Bilog's slope wrong.
    transforms = {"input_transform": Log10([0, 1]), "outcome_transform": OUTCOMES[name][0]()}
    model = DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY, **transforms)
    model.covar_module.base_kernel.lengthscale = 0.1
    assert_close(derivative_posterior(model, X).mean, torch.cat([Y, dY], -1), atol=1e-4, rtol=0)


def test_botorchs_methods_work_through_both_transforms():
    X, test = 0.1 + rand(6, 2), 0.1 + rand(3, 2)
    Y, dY = positive(X)
    outcomes = ChainedOutcomeTransform(a=Log(), b=Standardize(1))
    modules = {"input_transform": INPUTS["log"](), "outcome_transform": outcomes}
    model = fitted(DerivGP(X, Y, 1e-6 * Y, train_dY=dY, **modules))
    assert_close(loo_cv(model).observed_Y[:, 0], Y)
    assert_close(
        draw_matheron_paths(model, torch.Size([2]))(X), Y.T.expand(2, -1), atol=0.02, rtol=0
    )
    fantasy = model.fantasize(test, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert (fantasy.posterior(test).variance < 1e-4).all()
    assert with_gradients(qLogExpectedImprovement(model, Y.max()), test)[1].isfinite().all()
    with pytest.raises(UnsupportedError, match="not Gaussian"):
        qDerivKG(model, BOUNDS)


@pytest.mark.parametrize(
    "build",
    [
        lambda model, bounds: qLogAnalyticEI(model, 1.0),
        lambda model, bounds: LogDerivEI(model, 1.0),
        lambda model, bounds: qDerivKG(model, bounds, num_fantasies=8),
    ],
)
def test_our_criteria_are_those_of_the_transformed_inputs(build):
    X, test = 0.1 + rand(5, 2), 0.1 + rand(3, 1, 2)
    Y, dY = wave(X)
    model = DerivGP(X, Y, train_dY=dY, input_transform=Log10([0, 1]))
    plain = DerivGP(X.log10(), Y, train_dY=math.log(10) * X * dY)
    expected = with_gradients(lambda X: build(plain, BOUNDS.log10())(X.log10()), test)
    assert_close(with_gradients(build(model, BOUNDS), test), expected)
    x, value = recommend(plain, BOUNDS.log10())
    assert_close(recommend(model, BOUNDS), (10**x, value))


def test_a_stock_model_with_a_warp_is_differentiated_too():
    X, test = 0.1 + rand(6, 2), 0.1 + rand(3, 2)
    model = SingleTaskGP(X, wave(X)[0], input_transform=INPUTS["warp"]())
    expected = torch.cat(with_gradients(lambda X: model.posterior(X).mean, test), -1)
    assert_close(derivative_posterior(model, test).mean, expected)
    criterion = qLogAnalyticEI(model, 1.0)
    before = criterion(test)
    shaken(model.train())
    assert_close(criterion(test), before)


def test_a_transform_needs_an_inverse_only_where_one_is_used():
    Y, dY = wave(X := rand(5, 2))
    model = DerivGP(X, Y, train_dY=dY, input_transform=Sinh())
    assert suggest(LogDerivEI(model, 1.0), box(2))[1].isfinite()
    with pytest.raises(UnsupportedError, match="needs its inverse"):
        recommend(model, box(2))


def test_an_input_without_derivatives_may_be_rounded():
    X = rand(5, 2) * torch.tensor([1, 3])
    Y, dY = wave(X)
    dY[:, 1] = torch.nan
    model, rounded = DerivGP(X, Y, train_dY=dY, input_transform=Round([1])), Round([1])
    test, plain = 3 * rand(3, 2), DerivGP(rounded(X), Y, train_dY=dY)
    assert_close(moments(model.posterior(test)), moments(plain.posterior(rounded(test))))


def test_a_state_dict_and_an_ensemble_keep_the_warp():
    X, test = 0.1 + rand(5, 2), 0.1 + rand(3, 2)
    Y, dY = wave(X)
    model, other = (DerivGP(X, Y, train_dY=dY, input_transform=INPUTS["warp"]()) for _ in range(2))
    other.posterior(test)
    other.load_state_dict(model.state_dict())
    assert_close(moments(other.posterior(test)), moments(model.posterior(test)))
    members = fit_quadrature(model, num_nodes=4)
    assert_close(members.member(1).input_transform(test), model.input_transform(test))
    assert_close(members.posterior(test).mean[1], members.member(1).posterior(test).mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input_transform": Sheared()}, r"\(Sheared\) mixes"),
        ({"input_transform": FilterFeatures(torch.tensor([0]))}, "drops inputs"),
        ({"input_transform": Log10([0], transform_on_train=False)}, "every mode"),
        ({"input_transform": Warp(3, [0])}, "Set d=2"),
        ({"input_transform": Warp(2, [0], bounds=box(2) / 10)}, "flat or vertical at point"),
        ({"input_transform": Log10([0]), "train_X": -rand(4, 2)}, "no finite value at point 0"),
        ({"outcome_transform": Log(), "train_Y": -rand(4, 1)}, "positive values"),
        ({"outcome_transform": Power(2), "train_Y": -rand(4, 1)}, "positive values"),
        (
            {"outcome_transform": Log(), "train_Y": torch.tensor([[1, np.nan, 1, 2.0]]).T.double()},
            "point 1 has none",
        ),
        (
            {"outcome_transform": StratifiedStandardize(0, torch.tensor([0]), torch.tensor([0]))},
            "chain rule through StratifiedStandardize",
        ),
    ],
)
def test_what_the_chain_rule_cannot_take_is_refused(changes, message):
    data = {"train_X": 0.2 + rand(4, 2), "train_Y": rand(4, 1), "train_dY": rand(4, 2)}
    with pytest.raises((ValueError, UnsupportedError), match=message):
        DerivGP(**data | changes)


def test_methods_that_need_affine_transforms_say_so():
    X = 0.1 + rand(4, 2)
    model = DerivGP(X, X[:, :1], input_transform=Log10([0]))
    with pytest.raises(UnsupportedError, match="qDirectionalKG needs an affine"):
        qDirectionalKG(model, BOUNDS)
    with pytest.raises(UnsupportedError, match="gradient_noise"):
        qDerivKG(model, BOUNDS, gradient_noise=0.1)
    with pytest.raises(UnsupportedError, match="mixture of Gaussians"):
        fit_quadrature(DerivGP(X, X[:, :1], outcome_transform=Log()))
