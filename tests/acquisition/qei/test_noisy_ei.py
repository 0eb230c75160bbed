"""The criteria for noisy data, and the probability of improvement."""

import pytest
import torch
from botorch.acquisition import ProbabilityOfImprovement, qNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from scipy.stats import norm
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qAnalyticPI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
)
from tests.examples import fitted, moments, rand, randn, value_gp, wave, with_gradients
from tests.oracles.sampling import central_difference, normal_draws, relative_error
from tests.other_models import other_models

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")


def noisy_gp(n=12, d=2, noise=0.3, device="cpu"):
    X = rand(n, d, device=device)
    Y = wave(X)[0] + noise**0.5 * randn(n, 1, device=device)
    model = SingleTaskGP(X, Y, torch.full_like(Y, noise))
    model.covar_module.lengthscale = 0.25
    return model, X


def near_the_best(model, X, q, sign=1):
    return X[(sign * model.posterior(X).mean).argmax()] + 0.12 * randn(q, X.shape[-1]).to(X)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "q", "power", "sign"),
    [(1, 1, 1, 1), (12, 1, 1, -1), (12, 4, 1, 1), (12, 3, 2, -1), (12, 2, 3, 1), (200, 4, 1, 1)],
)
def test_noisy_ei_matches_sampling_on_the_whole_baseline(n, q, power, sign, device):
    model, data = noisy_gp(n, d=2 if n < 100 else 4, device=device)
    X = near_the_best(model, data, q, sign)

    def sampled(X):
        mean, covariance = moments(model.posterior(torch.cat([data, X])))
        order = (sign * mean[:n]).argsort(descending=True).tolist() + list(range(n, n + q))
        covariance = covariance[order][:, order] + 1e-10 * torch.eye(n + q).to(X)
        draws = sign * normal_draws(mean[order], covariance, 17)
        return (draws[:, n:].amax(-1) - draws[:, :n].amax(-1)).relu().pow(power).mean()

    criterion = qAnalyticNoisyEI(model, data, power=power, maximize=sign > 0)
    (value, gradient), expected = with_gradients(criterion, X), with_gradients(sampled, X)
    assert len(criterion.X_baseline) <= 64
    assert relative_error(value, expected[0]) < 1e-2
    assert relative_error(gradient, expected[1]) < 3e-2


@pytest.mark.parametrize("name", ["unknown kernel", "list", "ensemble"])
def test_any_gaussian_model_matches_botorchs_noisy_sampler(name):
    (model, transform), data, X = other_models()[name], rand(6, 2), rand(2, 3, 2)
    shared = {"posterior_transform": transform, "X_pending": rand(1, 2)}
    sampler = SobolQMCNormalSampler(torch.Size([2**15]), seed=0)
    stock = qNoisyExpectedImprovement(
        model, data, sampler, prune_baseline=False, cache_root=False, **shared
    )
    actual, expected = (
        with_gradients(qAnalyticNoisyEI(model, data, **shared), X),
        with_gradients(stock, X),
    )
    assert relative_error(actual[0], expected[0]) < 5e-3
    assert relative_error(actual[1], expected[1]) < 3e-2
    assert qLogAnalyticEQI(model, data, **shared)(X).shape == (2,)


@pytest.mark.parametrize("kind", [qAnalyticNoisyEI, qAnalyticEQI])
@pytest.mark.parametrize("power", [1, 2])
def test_without_noise_it_is_qei(kind, power):
    data, X = rand(8, 2), rand(6, 3, 2)
    Y = wave(data)[0]
    errors = []
    for noise in (1e-2, 1e-6, 0.0):
        model = DerivGP(data, Y, torch.full_like(Y, noise))
        plain = qAnalyticEI(model, Y.max(), power=power)
        errors.append(relative_error(kind(model, data, power=power)(X), plain(X)))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4


@pytest.mark.parametrize("kind", [qLogAnalyticNoisyEI, qLogAnalyticEQI])
def test_a_batch_of_models_is_each_of_them(kind):
    data, Y, X = rand(6, 2), randn(3, 6, 1), rand(4, 1, 2, 2)
    noise = 0.2 + rand(3, 1, 1).expand(3, 6, 1)
    together = kind(DerivGP(data.expand(3, 6, 2), Y, noise), data)(X)
    apart = [kind(DerivGP(data, Y[i], noise[i]), data)(X) for i in range(3)]
    assert relative_error(together.exp(), torch.cat(apart, -1).exp()) < 5e-3


def test_order_repeats_and_observed_points_change_nothing():
    model, data = noisy_gp()
    X = near_the_best(model, data, 3)
    criterion = qLogAnalyticNoisyEI(model, data.repeat(50, 1), num_points=4096)
    expected = qLogAnalyticNoisyEI(model, data)(X)
    for batch in (X.flip(0), X[[0, 1, 2, 0]], torch.cat([X, criterion.X_baseline[:2]])):
        value, gradient = with_gradients(criterion, batch)
        assert_close(value, expected, rtol=0, atol=1e-2)
        assert gradient.isfinite().all()
    assert criterion(criterion.X_baseline[:2]) < expected - 10


@pytest.mark.parametrize("noise", [None, 0.05])
def test_the_quantile_improvement_matches_refitted_fantasies(noise, device):
    model, data = noisy_gp(device=device)
    model = DerivGP(data, 3 * wave(data)[0], torch.ones_like(data[:, :1]))
    X, variance = near_the_best(model, data, 3, -1), 1.0 if noise is None else noise

    def worth(model, X):
        law = model.posterior(X)
        return (law.mean + norm.ppf(0.8) * law.variance.sqrt()).amin((-2, -1))

    def sampled(X):
        mean, covariance = moments(model.posterior(X))
        Y = normal_draws(mean, covariance + variance * torch.eye(3).to(X), 15).unsqueeze(-1)
        future = model.condition_on_observations(X, Y, Yvar=torch.full_like(Y[0], variance))
        return (worth(model, data) - worth(future, X)).relu().mean()

    criterion = qAnalyticEQI(model, data, quantile=0.8, noise=noise, maximize=False)
    (value, gradient), expected = with_gradients(criterion, X), with_gradients(sampled, X)
    assert relative_error(value, expected[0]) < 2e-3
    assert relative_error(gradient, expected[1]) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.3, 0.01])
@pytest.mark.parametrize("q", [2, 3, 6])
def test_the_probability_of_improvement_matches_sampling_and_differences(q, spread, device):
    model, X = value_gp(d=3, device=device), 0.5 + spread * randn(q, 3, device=device)
    mean, covariance = moments(model.posterior(X))
    for level in (mean.max() + 0.5, mean.max() - 0.2):
        criterion = qAnalyticPI(model, level)
        value, gradient = with_gradients(criterion, X)
        expected = (normal_draws(mean, covariance).amax(-1) > level).double().mean()
        assert_close(value[0], expected, rtol=5e-3, atol=0)
        # A shorter step would magnify the rule's own error.
        fine = qAnalyticPI(model, level, num_points=2**15)
        assert relative_error(gradient, central_difference(fine, X, 3e-4)[0]) < 5e-3


@pytest.mark.parametrize("maximize", [True, False])
def test_one_points_probability_is_botorchs(maximize):
    model, X = value_gp(), rand(8, 1, 2)
    stock = ProbabilityOfImprovement(model, X.new_tensor(0.3), maximize=maximize)
    ours = qAnalyticPI(model, 0.3, maximize=maximize)
    assert_close(with_gradients(ours, X), with_gradients(stock, X))
    assert_close(ours(X.expand(8, 3, 2)), stock(X), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (qAnalyticNoisyEI, {"X_baseline": rand(0, 2)}, "X_baseline has shape"),
        (qAnalyticNoisyEI, {"X_baseline": rand(2, 3, 2)}, "X_baseline has shape"),
        (qAnalyticNoisyEI, {"X_baseline": torch.nan * rand(3, 2)}, "X_baseline.*finite"),
        (qAnalyticNoisyEI, {"power": 0}, "power"),
        (qAnalyticEQI, {"X_baseline": rand(3, 3)}, "X_baseline must have shape"),
        (qAnalyticEQI, {"quantile": 1.0}, "quantile"),
        (qAnalyticEQI, {"noise": -1.0}, "noise"),
        (qAnalyticEQI, {"method": "proxy"}, "pathwise"),
    ],
)
def test_bad_arguments_are_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(value_gp(), **{"X_baseline": rand(3, 2), **arguments})


@pytest.mark.parametrize(("q", "sign"), [(1, 1), (4, -1)])
def test_the_search_among_many_rivals_follows_the_full_rule(q, sign, device):
    model, data = noisy_gp(60, d=3, noise=1.0, device=device)
    criterion = qLogAnalyticNoisyEI(model, data, maximize=sign > 0)
    X = torch.stack([near_the_best(model, data, q, sign) for _ in range(8)])
    value, gradient = with_gradients(criterion._for_search(), X)
    exact = qLogAnalyticNoisyEI(model, data, maximize=sign > 0, num_points=2048)
    expected = with_gradients(exact, X)
    assert len(criterion.X_baseline) > 8
    # A batch far in the tail depends on rare values of the baseline, which few draws have.
    assert (value - expected[0]).abs().median() < 0.05
    assert torch.tensor([*map(relative_error, gradient, expected[1])]).median() < 0.1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_the_searched_value_is_near_the_exact_one_at_the_baseline(noise, seed):
    torch.manual_seed(seed)
    Y = wave(X := rand(30, 3))[0] + noise * torch.randn(30, 1, dtype=torch.float64)
    criterion = qLogAnalyticNoisyEI(fitted(DerivGP(X, Y, torch.full_like(Y, noise**2))), X)
    points = criterion.X_baseline.unsqueeze(-2)
    exact, searched = criterion(points), criterion(points.clone().requires_grad_())
    # Both are the logarithm of a rounding error.
    assert ((exact > -45) & (exact < -10)).all()
    assert (searched - exact).abs().max() < 15


def test_pending_points_join_the_batch_and_the_gradient_leaves_the_value_alone():
    model, data = noisy_gp()
    X, pending = rand(3, 2, 2), near_the_best(model, data, 2)
    criterion = qAnalyticNoisyEI(model, data, X_pending=pending)
    joint = qAnalyticNoisyEI(model, data)(torch.cat([X, pending.expand(3, 2, 2)], -2))
    assert_close(criterion(X), joint)
    assert torch.equal(with_gradients(criterion, X)[0], criterion(X))
