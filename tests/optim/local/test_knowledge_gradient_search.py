import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    qAnalyticEI,
    qDerivKG,
    qDirectionalKG,
    qLogDerivKG,
    suggest,
    suggest_with_direction,
)
from botorch_deriv.numerics import draws
from tests.examples import box, fitted, gradient_gp, rand, randn, value_gp
from tests.optim.restrictions import RESTRICTIONS
from tests.oracles.grid_kg import grid


@pytest.mark.slow
@pytest.mark.parametrize("method", ["L-BFGS-B", "stochastic"])
def test_one_point_is_the_best_of_a_grid(method, device):
    model, bounds = gradient_gp(device=device), box(2, device)
    X, _ = suggest(qDerivKG(model, bounds), bounds, seed=0, options={"method": method})
    judge = qDerivKG(model, bounds, num_fantasies=1024, seed=9)
    with torch.no_grad():
        assert judge(X) > 0.99 * judge(grid(bounds, 15).unsqueeze(-2)).max()


@pytest.mark.slow
@pytest.mark.parametrize("twin", [qDerivKG, qLogDerivKG, qDirectionalKG])
@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_plain_optimize_acqf_beats_random_batches(twin, sequential):
    criterion = twin(value_gp(), box(2))
    X, _ = optimize_acqf(criterion, box(2), 2, 2, 16, {"maxiter": 10}, sequential=sequential)
    assert X.shape == (2, 2)
    assert criterion(X) > criterion(rand(20, 2, 2)).quantile(0.9)


def test_the_reported_gain_is_not_the_overfitted_one():
    model = value_gp(n=20, d=4)
    criterion = qDerivKG(model, box(4), num_fantasies=16)
    X, reported = suggest(criterion, box(4), 4, seed=0, options={"method": "L-BFGS-B"})
    truth = qDerivKG(model, box(4), num_fantasies=4096, seed=9)(X).item()
    assert criterion(X) > 1.1 * truth
    assert reported.item() == pytest.approx(truth, rel=0.04)


@pytest.mark.parametrize("method", ["L-BFGS-B", None])
def test_the_default_fantasies_do_not_overfit_a_large_batch(method):
    model, options = value_gp(n=20, d=5), {} if method is None else {"method": method}
    criterion = qDerivKG(model, box(5))
    X, _ = suggest(criterion, box(5), 8, seed=0, num_restarts=1, options=options)
    assert criterion(X) < 1.1 * qDerivKG(model, box(5), num_fantasies=4096, seed=9)(X)


@pytest.mark.parametrize("name", RESTRICTIONS)
def test_restrictions_hold_for_the_points_and_spare_the_direction(name):
    arguments, violation = RESTRICTIONS[name]
    criterion = qDirectionalKG(value_gp(d=3), box(3), num_fantasies=16)
    settings = {"num_restarts": 1, "raw_samples": 64, "options": {"maxiter": 8}, **arguments}
    X, direction, gain = suggest_with_direction(criterion, box(3), 2, seed=0, **settings)
    assert violation(X).max() < 1e-6
    assert direction.norm().item() == pytest.approx(1)
    judge = criterion if name == "all fixed" else criterion._for_ranking()  # No search, no bias.
    assert_close(gain, judge(X, direction)[0], rtol=1e-5, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"sequential": True}, {"options": {"method": "stochastic"}}]
)
def test_the_batch_and_its_direction_beat_random_ones(settings):
    criterion = qDirectionalKG(gradient_gp(d=3), box(3))
    X, direction, _ = suggest_with_direction(criterion, box(3), 2, seed=0, **settings)
    judge = qDirectionalKG(criterion.model, box(3), num_fantasies=1024, seed=9)
    value = judge(X, direction)
    assert value > 0.98 * judge(X.expand(50, 2, 3), randn(50, 3)).max()
    assert value > judge(rand(50, 2, 3), randn(50, 3)).max()


def test_the_stochastic_search_keeps_fixed_features_and_repeats():
    criterion = qLogDerivKG(value_gp(d=3), box(3))
    settings = {"fixed_features": {1: 0.3}, "options": {"method": "stochastic", "maxiter": 3}}
    first, second = (suggest(criterion, box(3), 2, seed=0, **settings) for _ in range(2))
    assert (first[0][:, 1] == 0.3).all()
    assert_close(first, second, rtol=0, atol=0)


def test_the_stochastic_search_makes_no_draws_on_the_host_as_it_goes(monkeypatch):
    criterion, made, sobol = qLogDerivKG(value_gp(), box(2), seed=17), [], draws.sobol
    suggest(criterion, box(2), options={"method": "stochastic", "maxiter": 1})
    monkeypatch.setattr(draws, "sobol", lambda *given: made.append(given) or sobol(*given))
    suggest(criterion, box(2), options={"method": "stochastic", "maxiter": 5})
    assert made == []


@pytest.mark.parametrize("case", ["one point", "flat", "converged", "no width"])
@pytest.mark.filterwarnings("error")
def test_degenerate_problems_give_a_batch(case):
    X = rand(1 if case == "one point" else 16, 2)
    X[8:] = 0.4 + 1e-4 * X[8:]
    height = 0 if case == "flat" else -1
    Y, dY = height * (X - 0.4).square().sum(-1, keepdim=True), 2 * height * (X - 0.4)
    bounds = 0.3 + 0 * box(2) if case == "no width" else box(2)
    batch, log_gain = suggest(qLogDerivKG(fitted(DerivGP(X, Y, train_dY=dY)), bounds), bounds, 2)
    assert ((bounds[0] <= batch) & (batch <= bounds[1])).all()
    assert log_gain.isfinite()


def test_searches_that_do_not_apply_are_refused():
    model, stochastic = value_gp(d=3), {"method": "stochastic"}
    with pytest.raises(UnsupportedError, match="stochastic"):
        suggest(qAnalyticEI(model, 1.0), box(3), options=stochastic)
    with pytest.raises(UnsupportedError, match="stochastic"):
        suggest(qDerivKG(model, box(3)), box(3), options=stochastic, **RESTRICTIONS["equality"][0])
    with pytest.raises(TypeError, match="no direction"):
        suggest_with_direction(qDerivKG(model, box(3)), box(3))


def test_restarts_on_one_maximum_are_judged_once_and_others_stay_apart():
    X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
    model = DerivGP(X, X.new_tensor([[0.0], [1.0], [0.1]]))
    starts = X.new_tensor([0.3, 0.33, 0.7]).view(3, 1, 1)
    criterion = qDerivKG(model, box(1), observe="value")
    ends, values = suggest(
        criterion, box(1), batch_initial_conditions=starts, return_best_only=False
    )
    assert ends[0] == ends[1] < 0.5 < ends[2]
    assert values.tolist() == pytest.approx(criterion._for_ranking()(ends).tolist())
