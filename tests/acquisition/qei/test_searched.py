"""What the log classes return along with a gradient."""

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from botorch_deriv import (
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qLogAnalyticEI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
    suggest,
    sync_free,
)
from tests.examples import box, ensemble, gradient_gp, rand, randn, with_gradients
from tests.oracles.sampling import central_difference, relative_error
from tests.other_models import other_models

PLAIN = {
    qLogAnalyticEI: qAnalyticEI,
    qLogAnalyticNoisyEI: qAnalyticNoisyEI,
    qLogAnalyticEQI: qAnalyticEQI,
}
LENGTH = 0.2


def bump(d=4, unit=1.0):
    """A model with one good region, in which few random points lie."""
    X = torch.cat([0.3 + 0.1 * randn(5, d), rand(60, d)]).clamp(0, 1)
    Y = (-(X - 0.3).square().sum(-1, keepdim=True) / (2 * LENGTH**2)).exp()
    transform = Normalize(d, bounds=unit * box(d))
    model = SingleTaskGP(unit * X, Y, torch.full_like(Y, 1e-3), input_transform=transform)
    model.covar_module.lengthscale = LENGTH
    return model, unit * X, Y


def built(kind, model, X, Y, **arguments):
    return kind(model, Y.max() if kind in (qAnalyticEI, qLogAnalyticEI) else X, **arguments)


@pytest.mark.parametrize("kind", PLAIN)
def test_only_a_default_log_class_that_is_asked_for_a_gradient_is_not_exact(kind):
    problem, X = bump(), 0.3 + 0.15 * randn(5, 3, 4)
    criterion, exact = built(kind, *problem), built(PLAIN[kind], *problem)
    assert_close(criterion(X).exp(), exact(X))
    assert_close(with_gradients(exact, X)[0], exact(X))
    with torch.no_grad():
        assert_close(criterion(X.clone().requires_grad_()).exp(), exact(X))
    log, plain = (built(each, *problem, num_points=64) for each in (kind, PLAIN[kind]))
    assert_close(with_gradients(log, X), with_gradients(lambda X: plain(X).log(), X))


@pytest.mark.parametrize("kind", PLAIN)
def test_without_the_searched_function_the_value_does_not_depend_on_the_gradient(kind):
    problem, X = bump(), 0.3 + 0.15 * randn(3, 3, 4)
    criterion = built(kind, *problem, for_search=False)
    value, gradient = with_gradients(criterion, X)
    assert torch.equal(value, criterion(X))
    assert_close(gradient, with_gradients(lambda X: built(PLAIN[kind], *problem)(X).log(), X)[1])


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("kind", PLAIN)
def test_the_searched_value_is_within_its_stated_bounds(kind, power):
    criterion = built(kind, *bump(), power=power)
    best = suggest(criterion, box(4), 1)[0]
    close, X = best + 0.005 * randn(8, 3, 4), torch.cat([best.expand(8, 1, 4), rand(8, 2, 4)], 1)
    assert_close(with_gradients(criterion, close)[0], criterion(close), rtol=0, atol=0.05)
    shortfall = criterion(X) - with_gradients(criterion, X)[0]
    widest = torch.cdist(X, X).amax((-2, -1)) / LENGTH
    assert (shortfall > -0.05).all()
    assert (shortfall < 0.05 + 0.5 * widest.square().log1p()).all()


@pytest.mark.parametrize("name", ["bump", "ensemble", "warped"])
@pytest.mark.parametrize("kind", PLAIN)
def test_the_searched_gradient_is_the_searched_values_own(kind, name):
    models = {"bump": bump(2)[0], "ensemble": ensemble(gradient_gp())}
    model = models[name] if name in models else other_models()[name][0]
    criterion = built(kind, model, rand(4, 2), torch.tensor(1.0), X_pending=rand(1, 2))

    @torch.enable_grad()
    def searched(X):
        return with_gradients(criterion, X)[0]

    X = rand(3, 2)
    assert (
        relative_error(with_gradients(criterion, X)[1], central_difference(searched, X)[0]) < 1e-2
    )


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.parametrize("kind", PLAIN)
def test_a_point_that_cannot_win_is_drawn_to_the_leader_in_any_units(kind, unit):
    model, data, Y = bump(unit=unit)
    criterion = built(kind, model, data, Y)
    leader = suggest(criterion, unit * box(4), 1)[0][0]
    X = torch.stack([leader, data[Y.argmin()]])
    assert unit * with_gradients(built(PLAIN[kind], model, data, Y), X)[1][1].norm() < 1e-8
    lag, pull = (X[0] - X[1]) / (unit * LENGTH), with_gradients(criterion, X)[1][1]
    assert relative_error(unit * LENGTH * pull, 0.5 * lag / (1 + lag.square().sum())) < 0.05


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_only_a_negligible_gradient_reads_zero_however_the_value_is_scaled(unit):
    model, _, Y = bump(unit=unit)
    criterion = qLogAnalyticEI(model, Y.max())
    best = suggest(criterion, unit * box(4), 2)[0]
    X = torch.stack([best, best + 0.05 * unit])
    for scale in 1.0, -1e-6:
        at_best, beside = with_gradients(lambda X, s=scale: s * criterion(X), X)[1]
        assert not at_best.any()
        assert beside.all()
    assert (with_gradients(lambda X: criterion(X) + 1e-9 * X.sum(), X)[1][0] == 2e-9).all()
    assert with_gradients(qLogAnalyticEI(model, Y.max(), for_search=False), X)[1].all()


def test_clustered_data_leave_a_distant_batch_its_gradient():
    X = 0.5 + 1e-3 * rand(4, 2)
    model = SingleTaskGP(X, X[:, :1])
    model.covar_module.lengthscale = 0.3
    batch = 0.5 + torch.tensor([[0.05, 0.02], [0.04, -0.03]]).double()
    assert with_gradients(qLogAnalyticEI(model, X[:, 0].max()), batch)[1].all()


def test_a_baseline_of_one_point_is_searched_on_the_cuda_path():
    model, data, Y = bump()
    X = data[Y.argmax()] + 0.1 * randn(4, 1, 4)
    with sync_free():
        criterion = qLogAnalyticNoisyEI(model, data[Y.argmax()][None])
        assert_close(with_gradients(criterion, X)[0], criterion(X), rtol=0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLAIN)
def test_plain_optimize_acqf_finds_a_batch_as_good_as_suggests(kind):
    criterion = built(kind, *bump())
    X, value = optimize_acqf(criterion, box(4), 4, num_restarts=10, raw_samples=256)
    assert_close(value, criterion(X)[0])
    assert value > suggest(criterion, box(4), 4)[1] - 0.05
