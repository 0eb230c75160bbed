import math

import numpy as np
import pytest
import torch
from botorch.acquisition import ExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.testing import assert_close

from botorch_deriv import DerivGP, ExpectedLoss, recommend, suggest
from tests.examples import (
    best_value,
    box,
    ensemble,
    gradient_gp,
    mixed_gp,
    rand,
    value_gp,
    wave,
    with_gradients,
)
from tests.oracles import line_gp
from tests.oracles.sampling import central_difference, relative_error

POINTS = np.array([0.05, 0.3, 0.42, 0.68, 0.97])
VALUES = np.array([0.4, -0.5, -0.3, 0.8, 0.1])
TRIALS, GRID = np.array([0.0, 0.17, 0.27, 0.36, 0.55, 0.85]), np.linspace(0, 1, 401)
ENSEMBLES = {
    "one": ([0.12], [1.0], [1.0]),
    "three": ([0.08, 0.15, 0.2], [0.5, 1, 3], [0.3, 0.6, 0.1]),
}


def column(values):
    return torch.tensor(values, dtype=torch.float64).view(-1, 1)


def on_a_line(name, noise=0.0):
    """Our model, and the oracle's members and weights."""
    lengths, variances, weights = ENSEMBLES[name]
    X, Y = column(POINTS), column(VALUES)
    modules = {"covar_module": ScaleKernel(RBFKernel()), "mean_module": ZeroMean()}
    model = DerivGP(X, Y, torch.full_like(Y, noise), outcome_transform=None, **modules)
    model = ensemble(model, weights).train()
    model.covar_module.base_kernel.lengthscale = column(lengths).unsqueeze(-1)
    model.covar_module.outputscale = column(variances)[:, 0]
    members = [
        line_gp.LineGP(POINTS, VALUES, np.full(5, noise), *each)
        for each in zip(lengths, variances, strict=True)
    ]
    return model.member(0) if name == "one" else model, members, np.array(weights)


def losses(model, x=TRIALS, **settings):
    criterion = ExpectedLoss(model, box(1), maximize=False, **settings)
    return -criterion(column(x).unsqueeze(-1)).numpy()


@pytest.mark.parametrize("name", ENSEMBLES)
def test_one_step_is_equations_7_and_8(name):
    model, members, weights = on_a_line(name)
    assert_close(losses(model), line_gp.loss(members, weights, -0.5, TRIALS, None, 1))


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("build", [value_gp, gradient_gp])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")
def test_one_step_is_the_incumbent_and_botorchs_improvement(build, maximize, device):
    model, X = build(device=device), rand(8, 1, 2, device=device)
    Y, sign = wave(model.train_inputs[0])[0], 1 if maximize else -1
    for best_f in (None, 0.25):
        level = (sign * Y).max() if best_f is None else sign * best_f
        expected = level + ExpectedImprovement(model, sign * level, maximize=maximize)(X)
        assert_close(ExpectedLoss(model, best_f=best_f, maximize=maximize)(X), expected)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_two_steps_match_brute_force(name):
    model, members, weights = on_a_line(name)
    gain = -0.5 - line_gp.loss(members, weights, -0.5, TRIALS, GRID, 2)
    np.testing.assert_allclose(-0.5 - losses(model, lookahead=2), gain, rtol=1e-2)
    np.testing.assert_allclose(
        -0.5 - losses(model, lookahead=2, num_fantasies=128), gain, rtol=3e-3
    )


@pytest.mark.slow
def test_three_steps_match_brute_force():
    model, members, weights = on_a_line("one")
    x = np.array([0.55])
    gain = -0.5 - line_gp.loss(members, weights, -0.5, x, GRID[::10], 3, count=24)
    np.testing.assert_allclose(-0.5 - losses(model, x, lookahead=3), gain, rtol=3e-2)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans())
def test_looking_further_is_never_worse(seed, is_ensemble):
    torch.manual_seed(seed)
    model, X = ensemble(gradient_gp(n=4)) if is_ensemble else value_gp(), rand(3, 1, 2)
    one, two, three = (ExpectedLoss(model, box(2), lookahead=steps)(X) for steps in (1, 2, 3))
    assert (one >= best_value(model) - 1e-12).all()
    assert (two > one).all()
    assert (three > two).all()


def test_a_wasted_first_step_leaves_the_best_single_step():
    model, _, _ = on_a_line("three")
    np.testing.assert_allclose(
        losses(model, POINTS[3:], lookahead=2), losses(model, GRID).min(), 1e-4
    )


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("confidence", [0.12, 0.25, math.inf])
def test_the_noisy_closed_form_is_equations_13_and_14(name, confidence):
    model, members, weights = on_a_line(name, noise=0.01)
    fine = np.linspace(0, 1, 200_001)
    best = [line_gp.confident_minimum(gp, fine, confidence) for gp in members]
    expected = line_gp.loss(members, weights, best, TRIALS, None, 1, noise=0.01)
    np.testing.assert_allclose(losses(model, confidence=confidence), expected, atol=1e-4)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_latent_method_leaves_the_noise_out_of_equation_13(name):
    model, members, weights = on_a_line(name, noise=0.01)
    best = [line_gp.confident_minimum(gp, np.linspace(0, 1, 200_001), 0.25) for gp in members]
    expected = line_gp.loss(members, weights, best, TRIALS, None, 1)
    np.testing.assert_allclose(losses(model, confidence=0.25, method="latent"), expected, atol=1e-4)


def test_only_the_noisy_outcome_returns_to_a_point_that_is_well_known():
    X, Y = column([0.5] * 100 + [0.0, 1.0]), column([-0.3] * 100 + [0.0, 0.0])
    kernel = ScaleKernel(RBFKernel().initialize(lengthscale=0.1)).initialize(outputscale=0.02)
    model = DerivGP(X, Y, torch.full_like(Y, 0.1), covar_module=kernel, outcome_transform=None)
    grid = np.linspace(0, 1, 101)
    outcome, latent, mean = (
        abs(grid[losses(model, grid, confidence=1, method=method).argmin()] - 0.5)
        for method in ("outcome", "latent", "mean")
    )
    assert outcome < 0.015
    assert min(latent, mean) > 0.035


def test_two_noisy_steps_match_brute_force():
    model, members, weights = on_a_line("three", noise=0.01)
    best = np.array([line_gp.confident_minimum(gp, GRID, 0.25) for gp in members])
    gain = weights @ best - line_gp.loss(members, weights, best, TRIALS[1::2], GRID, 2, noise=0.01)
    actual = weights @ best - losses(model, TRIALS[1::2], confidence=0.25, lookahead=2)
    np.testing.assert_allclose(actual, gain, rtol=1e-2)


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("confidence", [0.2, 0.3])
def test_the_confident_mean_is_equations_11_and_12(name, confidence):
    model, members, weights = on_a_line(name, noise=0.03)
    criterion = ExpectedLoss(model, confidence=confidence, method="mean", maximize=False)
    each = [
        [line_gp.confident_loss(gp, x, POINTS, confidence, 0.03) for x in TRIALS] for gp in members
    ]
    np.testing.assert_allclose(-criterion(column(TRIALS)[:, None]), weights @ each, atol=1e-4)


def test_two_steps_of_the_confident_mean_match_brute_force():
    model, (gp,), _ = on_a_line("one", noise=0.03)
    x, best = recommend(model, box(1), maximize=False, confidence=0.2)
    answers = np.append(POINTS, x)
    expected = line_gp.confident_loss(gp, 0.2, answers, 0.2, 0.03, GRID[::4], count=60)
    actual = losses(model, [0.2], confidence=0.2, method="mean", lookahead=2)
    np.testing.assert_allclose(best.item() - actual, best.item() - expected, rtol=2e-2)


def test_a_tiny_confidence_on_exact_data_is_the_best_observation():
    model, _, _ = on_a_line("three")
    np.testing.assert_allclose(losses(model, confidence=1e-9), losses(model), atol=1e-4)


def test_a_member_that_is_sure_of_nothing_still_has_an_incumbent():
    model, _, _ = on_a_line("three", noise=0.5)
    for method in ("outcome", "mean"):
        assert np.isfinite(losses(model, confidence=1e-3, method=method)).all()


@pytest.mark.parametrize("confidence", [None, 0.05, 0.15])
def test_the_answer_is_the_mixtures_best_confident_mean(confidence):
    model, members, weights = on_a_line("three")
    fine = np.linspace(0, 1, 200_001)
    mean, deviation = np.array([gp.at(fine) for gp in members]).swapaxes(0, 1)
    centre = weights @ mean
    spread = np.sqrt(weights @ (deviation**2 + (mean - centre) ** 2))
    best = np.where(spread < (confidence or np.inf), centre, np.inf).argmin()
    x, value = recommend(model, box(1), maximize=False, confidence=confidence)
    assert (x.item(), value.item()) == pytest.approx((fine[best], centre[best]), abs=1e-4)


def test_the_confident_answer_matches_slsqp_in_four_dimensions():
    model = gradient_gp(n=10, d=4)

    def law(x):
        posterior = model.posterior(torch.tensor(x).view(1, -1))
        return posterior.mean.item(), posterior.variance.sqrt().item()

    x, value = recommend(model, box(4), confidence=0.1)
    sure = {"type": "ineq", "fun": lambda u: 0.1 - law(u)[1]}
    found = minimize(lambda u: -law(u)[0], x, bounds=[(0, 1)] * 4, constraints=sure)
    assert 0.099 < law(x.numpy())[1] < 0.1001
    assert value.item() == pytest.approx(-found.fun, abs=1e-3)
    assert best_value(model) < value < recommend(model, box(4))[1]
    with pytest.raises(ValueError, match="smallest deviation is"):
        recommend(model, box(4), confidence=1e-4)


SETTINGS = {
    "one": {},
    "two": {"lookahead": 2},
    "noisy": {"confidence": 0.3},
    "mean": {"confidence": 0.3, "method": "mean"},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_gradient_matches_differences(name):
    criterion, X = (
        ExpectedLoss(ensemble(value_gp_of_ours()), box(2), **SETTINGS[name]),
        rand(4, 1, 2),
    )
    expected = central_difference(criterion, X).sum(0)
    error = relative_error(with_gradients(criterion, X)[1], expected)
    assert error < (1e-2 if name == "two" else 1e-5)


def value_gp_of_ours():
    X = rand(8, 2)
    return DerivGP(X, wave(X)[0])


@pytest.mark.parametrize("name", SETTINGS)
def test_rows_are_independent_in_every_mode(name):
    criterion, X = ExpectedLoss(ensemble(mixed_gp()), box(3), **SETTINGS[name]), rand(2, 2, 1, 3)
    expected = with_gradients(criterion, X)[0]
    with torch.inference_mode():
        assert_close(criterion(X), expected)
        assert_close(criterion(X[1, 0].clone()), expected[1, :1])


@pytest.mark.parametrize("name", SETTINGS)
def test_suggest_finds_the_least_loss(name):
    model, _, _ = on_a_line("three", noise=0.01)
    criterion = ExpectedLoss(model, box(1), maximize=False, **SETTINGS[name])
    x, value = suggest(criterion, box(1), seed=0)
    assert_close(value, criterion(x)[0])
    assert -value < losses(model, GRID[::4], **SETTINGS[name]).min() + 1e-4
    _, plain = optimize_acqf(criterion, box(1), 1, 4, 32)
    assert plain > value - 1e-2


def test_suggest_sees_a_gain_that_rounding_hides_in_the_loss():
    model, members, _ = on_a_line("one")
    x, _ = suggest(ExpectedLoss(model, best_f=-12.0, maximize=False), box(1), seed=0)
    mean, deviation = members[0].at(GRID)
    assert x.item() == pytest.approx(GRID[((-12 - mean) / deviation).argmax()], abs=5e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lookahead": 4}, "lookahead must be"),
        ({"lookahead": 2, "bounds": None}, "bounds is None"),
        ({"bounds": box(3)}, "bounds must have shape"),
        ({"confidence": 0}, "confidence is 0"),
        ({"confidence": math.nan}, "confidence is nan"),
        ({"confidence": 1, "best_f": 0}, "Pass one of them"),
        ({"method": "mean"}, "needs confidence"),
        ({"method": "exact"}, "method is"),
        ({"best_f": math.nan}, "best_f"),
        ({"best_f": torch.zeros(2)}, "best_f holds 2"),
        ({"lookahead": 2, "num_fantasies": 1}, "num_fantasies"),
        ({"lookahead": 3, "num_fantasies": 256, "confidence": 1, "method": "mean"}, "the limit is"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ExpectedLoss(gradient_gp(), **{"bounds": box(2), **settings})


def test_batches_are_refused():
    criterion = ExpectedLoss(gradient_gp())
    with pytest.raises(ValueError, match="qLogAnalyticEI"):
        suggest(criterion, box(2), q=2)
    with pytest.raises(UnsupportedError, match="X_pending"):
        criterion.set_X_pending(rand(1, 2))
