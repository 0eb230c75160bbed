from functools import partial

import pytest
import torch
from botorch import acquisition as stock
from botorch.exceptions import UnsupportedError
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from botorch_deriv import LogDerivEI, gen_candidates_batched, qAnalyticEI, qLogAnalyticEI
from tests.examples import best_value, box, rand, value_gp, wave

CRITERIA = {
    "LogEI": (stock.LogExpectedImprovement, 1),
    "qLogEI": (stock.qLogExpectedImprovement, 2),
    "DerivEI": (LogDerivEI, 1),
    "qEI": (partial(qLogAnalyticEI, num_points=256), 3),
}


def log_ei(device="cpu"):
    model = value_gp(d=3, device=device)
    return stock.LogExpectedImprovement(model, best_value(model))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.filterwarnings("ignore:A not p.d.")  # From BoTorch's sampler, where points meet.
def test_the_optima_are_scipys(name, device):
    (build, q), model = CRITERIA[name], value_gp(d=3, device=device)
    criterion, bounds = build(model, best_value(model)), box(3).to(device)
    starts = rand(32 if q == 1 else 12, q, 3, device=device)
    X, values = gen_candidates_batched(starts, criterion, *bounds)
    assert_close(values, criterion(X).detach())
    assert (values >= criterion(starts)).all()
    assert ((X >= 0) & (X <= 1)).all()
    assert values.max() > gen_candidates_scipy(starts, criterion, *bounds)[1].max() - 1e-4
    gained = gen_candidates_scipy(X, criterion, *bounds)[1] - values
    assert gained.median() < 1e-5


@pytest.mark.parametrize("settings", [{}, {"sequential": True}, {"options": {"batch_limit": 3}}])
def test_optimize_acqf_drives_it(settings):
    model = value_gp(d=3)
    criterion = qLogAnalyticEI(model, best_value(model))
    X, _ = optimize_acqf(
        criterion, box(3), 2, 8, 128, gen_candidates=gen_candidates_batched, **settings
    )
    assert criterion(X) > criterion(rand(1000, 2, 3)).max()


def test_the_values_are_exact_where_the_searched_ones_are_not():
    model = value_gp(d=3)
    criterion = qLogAnalyticEI(model, best_value(model))
    X, values = gen_candidates_batched(rand(4, 3, 3), criterion, 0, 1, options={"maxiter": 2})
    assert_close(values, criterion(X))


def test_a_one_shot_criterion_and_float32_are_searched():
    model, bounds = value_gp(d=2).float(), box(2).float()
    criterion, starts = stock.qKnowledgeGradient(model, num_fantasies=4), torch.rand(3, 5, 2)
    X, values = gen_candidates_batched(starts, criterion, *bounds, options={"maxiter": 10})
    assert X.dtype == values.dtype == torch.float32
    assert (values > criterion(starts)).all()


def test_units_do_not_matter_and_a_tiny_criterion_is_climbed():
    U, starts = rand(10, 2), rand(6, 1, 2)

    def optima(offset, unit, size):
        bounds, Y = offset + unit * box(2), wave(U)[0]
        model = SingleTaskGP(offset + unit * U, Y, input_transform=Normalize(2, bounds=bounds))
        criterion = qAnalyticEI(model, Y.max())
        X, _ = gen_candidates_batched(
            offset + unit * starts, lambda X: size * criterion(X), *bounds
        )
        return (X - offset) / unit

    assert (optima(0, 1, 1) - starts).abs().max() > 0.1
    assert_close(optima(5, U.new_tensor([1e-3, 1e4]), 1e-12), optima(0, 1, 1), rtol=0, atol=1e-4)


def test_faces_are_met_exactly_and_features_stay_fixed():
    own = torch.linspace(-1, 5, 4, dtype=torch.float64)
    X, _ = gen_candidates_batched(
        rand(4, 2, 4),
        lambda X: (X[..., 0] - X[..., 1] + X[..., 2] * X[..., 3]).sum(-1),
        0.1,
        torch.tensor([0.7, 0.7, 1, 1], dtype=torch.float64),
        fixed_features={2: 0.25, -1: own},
    )
    assert X[..., :3].unique(dim=0).tolist() == [2 * [[0.7, 0.1, 0.25]]]
    assert torch.equal(X[:, 0, 3], own)


def test_bounds_may_be_absent_and_a_single_start_is_taken():
    x, value = gen_candidates_batched(rand(2, 3), lambda X: -(X - 40).square().sum((-2, -1)))
    assert_close(x, torch.full_like(x, 40), rtol=0, atol=1e-3)
    assert value.shape == ()


@pytest.mark.parametrize("settings", [{"timeout_sec": 0}, {"options": {"maxiter": 0}}])
def test_with_no_time_the_starts_are_returned(settings):
    starts = rand(3, 1, 3)
    assert_close(gen_candidates_batched(starts, log_ei(), 0, 1, **settings)[0], starts)


def test_every_tensor_takes_its_device_from_the_starts():
    model, starts, bounds = value_gp(d=3), rand(3, 2, 3), box(3)
    criterion = qLogAnalyticEI(model, 1.0)
    with torch.device("meta"), torch.no_grad():
        actual = gen_candidates_batched(starts, criterion, *bounds, fixed_features={0: 0.5})
    assert_close(
        actual, gen_candidates_batched(starts, criterion, *bounds, fixed_features={0: 0.5})
    )


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"inequality_constraints": [(0, 1, 0)]}, UnsupportedError, "searches a box"),
        ({"lower_bounds": 2.0}, ValueError, r"lower_bounds\[0\] is 2.0"),
        ({"upper_bounds": torch.ones(2)}, ValueError, "upper_bounds has shape"),
        ({"options": {"maxiter": 1.5}}, ValueError, "maxiter"),
        ({"options": {"ftol": -1}}, ValueError, "ftol"),
        ({"fixed_features": {3: 0.0}}, ValueError, "fixed_features"),
        ({"initial_conditions": torch.full((1, 1, 3), torch.nan)}, ValueError, "must be finite"),
        ({"initial_conditions": torch.ones(1).expand(2**24, 1, 3)}, ValueError, "batch_limit"),
    ],
)
def test_bad_arguments_are_named(settings, error, message):
    good = {"initial_conditions": rand(2, 1, 3), "lower_bounds": 0.0, "upper_bounds": 1.0}
    with pytest.raises(error, match=message):
        gen_candidates_batched(acquisition_function=log_ei(), **good | settings)


def test_an_unknown_option_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="maxcor"):
        gen_candidates_batched(rand(2, 1, 3), log_ei(), 0, 1, options={"maxcor": 5})
