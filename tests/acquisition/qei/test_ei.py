import pickle
from copy import deepcopy

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qExpectedImprovement
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_deriv import DerivGP, qAnalyticEI, qLogAnalyticEI
from botorch_deriv.acquisition.qei.ei import METHODS
from tests.examples import (
    best_value,
    gradient_gp,
    moments,
    rand,
    randn,
    shaken,
    value_gp,
    wave,
    with_gradients,
)
from tests.oracles.dice import BATCHES, BOREHOLE, kriging_model, tensor
from tests.oracles.sampling import central_difference, relative_error, sampled_expected_max
from tests.other_models import other_models

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")


@pytest.mark.parametrize(("case", "batch"), BATCHES)
def test_matches_diceoptim(case, batch, device):
    criterion = qAnalyticEI(kriging_model(case, device), case["threshold"], maximize=False)
    value, gradient = with_gradients(criterion, tensor(batch["Z"], device))
    assert value.item() == pytest.approx(batch["qei"], rel=1e-3)
    assert relative_error(gradient, tensor(batch["grad"], device)) < 1e-2


@pytest.mark.parametrize("spread", [1.0, 0.1, 0.02])
@pytest.mark.parametrize("q", [2, 3, 4, 6, 8, 16])
@pytest.mark.parametrize("case", [BATCHES[0][0], BATCHES[-1][0]])
def test_spread_and_crowded_batches_match_sampling(case, q, spread):
    model, points = kriging_model(case), tensor(case["X"])
    low, width = points.amin(0), points.amax(0) - points.amin(0)
    X = low + width * ((1 - spread) * rand(1, len(low)) + spread * rand(q, len(low)))
    level = model.posterior(X).mean.min().item()

    def sampled(X):
        law = model.posterior(X).distribution
        return sampled_expected_max(level - law.mean, law.covariance_matrix)

    value, gradient = with_gradients(qAnalyticEI(model, level, maximize=False), X)
    expected, expected_gradient = with_gradients(sampled, X)
    assert relative_error(value, expected) < 1e-3
    assert relative_error(gradient, expected_gradient) < (1e-2 if q <= 8 else 3e-2)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("build", [gradient_gp, value_gp])
def test_one_point_is_expected_improvement(build, maximize, device):
    model, X = build(device=device), rand(20, 1, 2, device=device)
    level = X.new_tensor(0.7)
    expected = with_gradients(LogExpectedImprovement(model, level, maximize=maximize), X)
    actual = with_gradients(qLogAnalyticEI(model, 0.7, maximize=maximize), X)
    assert_close(actual, expected, rtol=1e-6, atol=1e-6)
    assert_close(qAnalyticEI(model, 0.7, maximize=maximize)(X), expected[0].exp())


@pytest.mark.parametrize(
    "name",
    ["known noise", "unknown kernel", "warped", "two outputs", "list", "multi-task", "ensemble"],
)
def test_any_gaussian_model_matches_botorchs_sampler(name):
    (model, transform), X, pending = other_models()[name], rand(2, 3, 2), rand(1, 2)
    level = model.posterior(X, posterior_transform=transform).mean.amax(-2).min().detach()
    shared = {"posterior_transform": transform, "X_pending": pending}
    sampler = SobolQMCNormalSampler(torch.Size([2**16]), seed=0)
    expected = with_gradients(qExpectedImprovement(model, level, sampler, **shared), X)
    actual = with_gradients(qAnalyticEI(model, level, **shared), X)
    assert_close(actual[0], expected[0], rtol=1e-3, atol=0)
    assert relative_error(actual[1], expected[1]) < 1e-2


def test_a_batch_of_models_has_a_batch_of_incumbents():
    X, test = rand(3, 6, 2), rand(5, 1, 2, 2)
    Y, dY = wave(X)
    best = Y.amax((-2, -1))
    together = qLogAnalyticEI(DerivGP(X, Y, train_dY=dY), best)(test)
    apart = [qLogAnalyticEI(DerivGP(X[i], Y[i], train_dY=dY[i]), best[i])(test) for i in range(3)]
    assert_close(together, torch.cat(apart, -1))


def test_pending_points_join_the_batch():
    model, X, pending = gradient_gp(), rand(4, 2, 2), rand(3, 2)
    criterion = qLogAnalyticEI(model, 1.0, X_pending=pending)
    joint = qLogAnalyticEI(model, 1.0)
    assert_close(criterion(X), joint(torch.cat([X, pending.expand(4, 3, 2)], -2)))
    criterion.set_X_pending(None)
    assert torch.equal(criterion(X), joint(X))


@pytest.mark.parametrize("q", [2, 4, 8])
def test_the_order_of_the_points_does_not_matter(q):
    model, X, order = value_gp(), rand(q, 2), torch.randperm(q)
    criterion = qAnalyticEI(model, best_value(model))
    value, gradient = with_gradients(criterion, X)
    shuffled, shuffled_gradient = with_gradients(criterion, X[order])
    assert relative_error(shuffled, value) < 1e-3
    assert relative_error(shuffled_gradient, gradient[order]) < 1e-2


@pytest.mark.parametrize("extra", ["repeat", "observed", "best observed"])
def test_a_point_that_adds_nothing_changes_nothing(extra):
    data, X = rand(5, 2), rand(3, 2)
    Y, dY = wave(data)
    model = DerivGP(data, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY)
    model.covar_module.base_kernel.lengthscale = 0.15
    criterion = qLogAnalyticEI(model, Y.max(), num_points=1024)
    point = {"repeat": X[1], "observed": data[Y.argmin()], "best observed": data[Y.argmax()]}[extra]
    value, gradient = with_gradients(criterion, torch.cat([X, point[None]]))
    assert_close(value, criterion(X), rtol=0, atol=1e-3)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("deviations", [10, 100, 900])
def test_the_log_has_a_true_gradient_far_below_the_incumbent(deviations):
    model, X = value_gp(), rand(4, 2)
    law = model.posterior(X)
    level = (law.mean + deviations * law.variance.sqrt()).max()
    criterion = qLogAnalyticEI(model, level, num_points=1024)
    value, gradient = with_gradients(criterion, X)
    assert value.item() == pytest.approx(-(deviations**2) / 2, abs=25)
    assert relative_error(gradient, central_difference(criterion, X[None], 1e-7)[0, 0]) < 1e-3


def test_units_do_not_matter():
    X, test = rand(6, 2), rand(5, 3, 2)
    Y, dY = wave(X)
    plain = qLogAnalyticEI(DerivGP(X, Y, train_dY=dY), Y.max())(test)
    Y, dY = 1e-30 * (Y + 1e6), 1e-30 * dY
    odd = qLogAnalyticEI(DerivGP(X, Y, train_dY=dY), Y.max())(test)
    assert_close(odd - X.new_tensor(1e-30).log(), plain, rtol=1e-6, atol=1e-6)


def test_is_deterministic_and_keeps_its_snapshot():
    model, X = gradient_gp(), rand(3, 4, 2)
    criterion, state = qLogAnalyticEI(model, 1.0), torch.get_rng_state()
    value = criterion(X)
    assert torch.equal(torch.get_rng_state(), state)
    shaken(model.train())
    for twin in (criterion, deepcopy(criterion), pickle.loads(pickle.dumps(criterion))):
        assert torch.equal(twin(X), value)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_scoring_without_gradients_gives_the_same_value_and_spoils_nothing(mode):
    model, X = gradient_gp(), rand(3, 5, 2)
    with mode():
        scored = qLogAnalyticEI(model, 1.0, num_points=77)(X)
    assert_close(with_gradients(qLogAnalyticEI(model, 1.0, num_points=77), X)[0], scored)


def test_more_points_are_more_accurate():
    model, X = value_gp(), rand(20, 5, 2)
    coarse, fine, finest = (qAnalyticEI(model, 1.0, num_points=n)(X) for n in (32, 2048, 2**16))
    assert relative_error(fine, finest) < 0.1 * relative_error(coarse, finest)


@pytest.mark.parametrize(
    ("arguments", "X", "message"),
    [
        ({"best_f": torch.nan}, None, "best_f is nan"),
        ({"power": 9}, None, "power"),
        ({"power": 1.5}, None, "power"),
        ({"method": "pathwise"}, rand(65, 2), "1 to 64"),
        ({"method": "guess"}, None, "method"),
        ({"num_points": 0}, None, "num_points"),
        ({"num_points": 2**21}, None, "num_points"),
        ({"X_pending": rand(2, 3)}, None, "X_pending must have shape"),
        ({"X_pending": torch.nan * rand(2, 2)}, None, "X_pending"),
        ({"X_pending": rand(30, 2)}, rand(3, 2), "1 to 32"),
        ({}, rand(33, 2), "1 to 32"),
        ({}, rand(2, 3), "X must have shape"),
        ({}, rand(2, 2).float(), "dtype"),
    ],
)
def test_bad_input(arguments, X, message):
    with pytest.raises(ValueError, match=message):
        qAnalyticEI(gradient_gp(), **{"best_f": 1.0, **arguments})(X)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_models_that_are_not_one_gaussian_are_refused():
    X = rand(6, 2)
    with pytest.raises(UnsupportedError, match="ScalarizedPosteriorTransform"):
        qAnalyticEI(SingleTaskGP(X, randn(6, 2)), 1.0)
    with pytest.raises(UnsupportedError, match="not Gaussian"):
        qAnalyticEI(SingleTaskGP(X, rand(6, 1), outcome_transform=Log()), 1.0)(X)


def sampled_qei(model, level, power):
    def sampled(X):
        mean, covariance = moments(model.posterior(X))
        return sampled_expected_max(level - mean, covariance, 17 if power < 4 else 20, power=power)

    return sampled


@pytest.mark.parametrize(("q", "power"), [(1, 1), (1, 3), (3, 1), (3, 2), (3, 5), (8, 1), (8, 2)])
def test_every_method_and_power_matches_sampling(q, power, device):
    model, X = gradient_gp(n=4, d=3, device=device), rand(q, 3, device=device)
    level = model.posterior(X).mean.min().item()
    expected = with_gradients(sampled_qei(model, level, power), X)
    for method in METHODS:
        criterion = qAnalyticEI(model, level, power=power, method=method, maximize=False)
        value, gradient = with_gradients(criterion, X)
        assert relative_error(value, expected[0]) < 2e-3
        assert relative_error(gradient, expected[1]) < 2e-2
        assert_close(criterion(X), value)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("q", "spread"), [(4, 0.1), (4, 1e-3), (8, 0.02), (32, 1.0)])
def test_crowded_and_large_batches_match_the_exact_method(q, spread, method):
    model = kriging_model(BOREHOLE if q < 32 else BATCHES[0][0])
    points = model.train_inputs[0]
    low, width = points.amin(0), points.amax(0) - points.amin(0)
    X = low + width * ((1 - spread) * rand(1, len(low)) + spread * rand(q, len(low)))
    level, size = model.posterior(X).mean.min().item(), 2048
    expected, actual = (
        with_gradients(qAnalyticEI(model, level, method=m, num_points=size, maximize=False), X)
        for m in ("exact", method)
    )
    assert relative_error(actual[0], expected[0]) < 2e-3
    # Autograd through a lattice rule is the least accurate, once the constraints are nearly steps.
    limit = 1e-3 if q <= 8 else 0.1 if method == "tangent" else 0.02
    assert relative_error(actual[1], expected[1]) < limit


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("method", METHODS[1:])
def test_the_other_methods_with_repeats_in_any_order_and_far_in_the_tail(method, power):
    model, X = value_gp(), rand(3, 2)
    law = model.posterior(X)
    criterion = qLogAnalyticEI(model, law.mean.max(), method=method, power=power)
    value, gradient = with_gradients(criterion, X[[2, 0, 1, int(law.mean.argmax())]])
    assert_close(value, criterion(X), rtol=0, atol=2e-3)
    assert gradient.isfinite().all()

    level = (law.mean + 100 * law.variance.sqrt()).max()
    criterion = qLogAnalyticEI(model, level, method=method, power=power)
    value, gradient = with_gradients(criterion, X)
    assert value.item() == pytest.approx(-5000, abs=25)
    assert relative_error(gradient, central_difference(criterion, X[None], 1e-7)[0, 0]) < 1e-2


@pytest.mark.parametrize("q", [2, 5])
def test_it_lies_between_its_subsets_and_the_sum_of_its_points(q):
    model, X = value_gp(), rand(16, q, 2)
    for power in (1, 2):
        criterion = qLogAnalyticEI(model, best_value(model), power=power)
        value, singles = criterion(X), criterion(X.unsqueeze(-2))
        assert (value <= singles.logsumexp(-1) + 1e-3).all()
        assert (value >= criterion(X[:, 1:]).maximum(singles.amax(-1)) - 1e-3).all()


def test_the_proxy_needs_derivatives():
    with pytest.raises(UnsupportedError, match="pathwise"):
        qAnalyticEI(other_models()["warped"][0], 1.0, method="proxy")


def test_perturbed_inputs_are_averaged_or_refused():
    X, x = rand(6, 2), rand(3, 1, 2)
    perturbation = InputPerturbation(0.1 * rand(4, 2))
    model = SingleTaskGP(X, X.sum(-1, keepdim=True), input_transform=perturbation)
    average = {"posterior_transform": ExpectationPosteriorTransform(4)}
    expected = LogExpectedImprovement(model, 1.0, **average)(x)
    assert_close(qLogAnalyticEI(model, 1.0, **average)(x), expected)
    with pytest.raises(UnsupportedError, match="ExpectationPosteriorTransform"):
        qLogAnalyticEI(model, 1.0)(x)
    with pytest.raises(UnsupportedError, match="InputPerturbation turns each point into several"):
        DerivGP(X, X[:, :1], input_transform=perturbation)


@pytest.mark.parametrize(("q", "points"), [(3, 256), (8, 8192)])
def test_the_small_rule_is_taken_only_where_it_is_as_good(q, points):
    model, X = (
        value_gp(d=4),
        rand(12, 1, 4) + torch.logspace(-4, 0, 12)[:, None, None] * randn(q, 4),
    )
    for level in (best_value(model), best_value(model) + 3):
        full = with_gradients(qAnalyticEI(model, level, num_points=points), X)
        value, gradient = with_gradients(qAnalyticEI(model, level), X)
        assert_close(value, full[0], rtol=2e-5, atol=0)
        assert max(map(relative_error, gradient, full[1])) < 1e-3
