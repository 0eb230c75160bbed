import pytest
import torch
from botorch import acquisition as stock
from botorch.exceptions import UnsupportedError
from botorch.generation import gen
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    greedy_initial_conditions,
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qAnalyticPI,
    qLogAnalyticEI,
    suggest,
)
from tests.examples import best_value, box, gradient_gp, rand, value_gp, wave, with_gradients
from tests.optim.restrictions import RESTRICTIONS
from tests.oracles.dice import BOREHOLE, kriging_model, tensor

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")


def log_qei(d=3, device="cpu", **arguments):
    model = value_gp(n=12, d=d, device=device)
    return qLogAnalyticEI(model, best_value(model), **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize("name", RESTRICTIONS)
@pytest.mark.filterwarnings("ignore:A not p.d.")  # Fixed inputs can make a batch's points equal.
def test_starts_and_results_are_feasible(name, ours, device):
    (arguments, violation), bounds = RESTRICTIONS[name], box(3, device)
    criterion = log_qei(device=device, X_pending=rand(1, 3, device=device))
    if not ours:
        criterion = stock.qLogExpectedImprovement(criterion.model, criterion.best_f)
    starts = greedy_initial_conditions(criterion, bounds, 2, 3, 128, **arguments)
    X, value = suggest(criterion, bounds, 2, seed=0, raw_samples=128, num_restarts=2, **arguments)
    assert (starts.shape, X.shape) == ((3, 2, 3), (2, 3))
    for points in (starts, X):
        assert violation(points).max() < 1e-6
        assert ((points >= 0) & (points <= 1)).all()
    assert_close(value, criterion(X)[0])
    assert value > criterion(starts).median() - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["none", "fixed", "inequality", "equality"])
@pytest.mark.parametrize("sequential", [False, True])
def test_plain_optimize_acqf_takes_the_criterion_and_the_starts(name, sequential):
    (arguments, violation), criterion = RESTRICTIONS[name], log_qei()
    settings = {"num_restarts": 3, "raw_samples": 64, "sequential": sequential, **arguments}
    plain, _ = optimize_acqf(criterion, box(3), 3, **settings)
    greedy, _ = optimize_acqf(
        criterion, box(3), 3, ic_generator=greedy_initial_conditions, **settings
    )
    assert violation(torch.stack([plain, greedy])).max() < 1e-6
    assert criterion(greedy) > criterion(plain) - 0.05
    assert criterion.X_pending is None


def test_one_point_is_the_best_of_a_grid():
    criterion = log_qei(d=2)
    grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 201).double()]).unsqueeze(-2)
    assert suggest(criterion, box(2), seed=0)[1] > criterion(grid).max() - 1e-4


def test_beats_diceoptims_batches_on_the_borehole():
    criterion = qAnalyticEI(kriging_model(BOREHOLE), BOREHOLE["threshold"], maximize=False)
    for q in (4, 8):
        best = max(found["qei"] for found in BOREHOLE["best_found"] if found["q"] == q)
        assert suggest(criterion, box(8), q, seed=0)[1] > best


def test_every_point_of_a_start_can_win():
    criterion = log_qei()
    starts = greedy_initial_conditions(criterion, box(3), 6, 4, 256)
    value, gradient = with_gradients(criterion, starts)
    assert gradient.norm(dim=-1).min() > 1e-4
    assert value.min() > criterion(rand(256, 6, 3)).max()


@pytest.mark.parametrize("q", [1, 3])
def test_pending_points_are_avoided(q):
    criterion = log_qei()
    first, alone = suggest(criterion, box(3), q, seed=0)
    criterion.set_X_pending(first)
    second, together = suggest(criterion, box(3), q, seed=0)
    assert torch.cdist(first, second).min() > 0.01
    assert together > alone + 0.01
    assert torch.equal(criterion.X_pending, first)


@pytest.mark.parametrize("twin", [qAnalyticEI, qLogAnalyticEI])
def test_sequential_values_are_those_of_the_growing_batch(twin):
    criterion = twin(model := gradient_gp(), best_value(model))
    X, values = suggest(criterion, box(2), 3, seed=0, sequential=True)
    assert_close(values, torch.cat([criterion(X[:k]) for k in (1, 2, 3)]), rtol=1e-3, atol=1e-3)


def test_boxes_take_our_search_or_with_scipys_options_botorchs_batched_one(monkeypatch):
    calls, original = [], gen.fmin_l_bfgs_b_batched
    monkeypatch.setattr(gen, "fmin_l_bfgs_b_batched", lambda **k: calls.append(k) or original(**k))
    suggest(log_qei(), box(3), 4, seed=0)
    assert calls == []
    suggest(log_qei(), box(3), 4, seed=0, options={"method": "L-BFGS-B"})
    assert [call["x0"].shape for call in calls] == [(4, 12)]


def test_a_seed_repeats_and_leaves_the_global_state():
    criterion, state = log_qei(), torch.get_rng_state()
    with torch.no_grad():
        first = suggest(criterion, box(3), 3, seed=5)
    assert_close(suggest(criterion, box(3), 3, seed=5), first, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("twin", "q"), [(qAnalyticEI, 3), (lambda m, _: stock.PosteriorMean(m), 1)]
)
def test_units_do_not_matter(twin, q):
    U = rand(5, 2)
    Y, dY = wave(U)

    def best_gain(width, unit):
        bounds = (box(2) + 3) * width
        transform = Normalize(2, bounds=bounds)
        model = DerivGP(
            (U + 3) * width, unit * Y, train_dY=unit * dY / width, input_transform=transform
        )
        return suggest(twin(model, unit * Y.max()), bounds, q, seed=0)[1] / unit

    assert_close(best_gain(tensor([1e-6, 1e5]), 1e-12), best_gain(1.0, 1.0), rtol=1e-3, atol=0)


def test_a_criterion_that_underflows_is_still_climbed():
    model = gradient_gp()
    level = best_value(model) + 100
    X, value = suggest(qAnalyticEI(model, level), box(2), 2, seed=0)
    log_twin = qLogAnalyticEI(model, level)
    assert value == 0
    assert log_twin(X) > log_twin(rand(500, 2, 2)).max()


@pytest.mark.parametrize(
    "build",
    [
        lambda X, Y: EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2),
        lambda X, Y: SingleTaskGP(X, Y, covar_module=LinearKernel() + RBFKernel()),
        lambda X, Y: DerivGP(X, Y, covar_module=MaternKernel(0.5)),
        lambda X, Y: DerivGP(X, Y, covar_module=RBFKernel(active_dims=(0,))),
        lambda X, Y: DerivGP(X.float(), Y.float()),
    ],
)
def test_other_models_beat_random_batches(build):
    X = rand(8, 2)
    model = build(X, wave(X)[0])
    criterion, like = qLogAnalyticEI(model, wave(X)[0].max()), model.train_inputs[0]
    _, value = suggest(criterion, box(2).to(like), 2, seed=0)
    assert value > criterion(rand(200, 2, 2).to(like)).max() - 1e-3


@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda model: stock.PosteriorMean(model), 1),
        (lambda model: stock.UpperConfidenceBound(model, 2.0), 1),
        (lambda model: stock.qLogNoisyExpectedImprovement(model, model.train_inputs[0]), 2),
    ],
)
def test_stock_criteria_beat_random_batches(build, q):
    criterion = build(gradient_gp())
    assert suggest(criterion, box(2), q, seed=0)[1] > criterion(rand(200, q, 2)).max()


def test_a_one_shot_criterion_gets_botorchs_starts():
    model = gradient_gp()
    criterion = stock.qKnowledgeGradient(model, num_fantasies=4)
    X, value = suggest(criterion, box(2), 2, seed=0, raw_samples=16)
    assert X.shape == (2, 2)
    assert value > best_value(model)
    with pytest.raises(UnsupportedError, match="ic_generator"):
        greedy_initial_conditions(criterion, box(2), 2, 2, 16)


@pytest.mark.parametrize(
    ("q", "restarts", "raw"), [(1, 40, 1), (5, 200, 2), (32, 1, 1), (16, 3, 64)]
)
def test_any_counts_give_that_many_starts(q, restarts, raw):
    criterion = log_qei(num_points=32)
    starts = greedy_initial_conditions(criterion, box(3), q, restarts, raw)
    assert starts.shape == (restarts, q, 3)
    assert criterion(starts).isfinite().all()


def test_equal_bounds_fix_an_input():
    criterion, bounds = log_qei(), box(3)
    bounds[:, 1] = 0.3
    X, value = suggest(criterion, bounds, 2, seed=0)
    assert (X[:, 1] == 0.3).all()
    expected = suggest(criterion, box(3), 2, seed=0, fixed_features={1: 0.3})[1]
    assert_close(value, expected, rtol=0, atol=1e-2)


def test_given_starts_are_polished():
    criterion, starts = log_qei(), rand(3, 2, 3)
    _, values = suggest(
        criterion, box(3), 2, batch_initial_conditions=starts, return_best_only=False
    )
    assert values.shape == (3,)
    assert (values > criterion(starts)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": box(3).flip(0)}, "Swap"),
        ({"bounds": box(3).T}, "bounds must have shape"),
        ({"bounds": box(3).float()}, "dtype"),
        ({"bounds": box(3) / 0}, "finite"),
        ({"q": 0}, "q must"),
        ({"q": 33}, "1 to 32"),
        ({"seed": -1}, "seed"),
        ({"fixed_features": {3: 0.5}}, "fixed_features"),
        ({"nonlinear_inequality_constraints": [(lambda x: -1 - x.sum(), True)]}, "none of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        suggest(log_qei(), **{"bounds": box(3), **arguments})


@pytest.mark.parametrize(("q", "known"), [(4, 16.3), (8, 20.2)])
def test_the_borehole_batches_beat_diceoptims(q, known):
    criterion = qAnalyticEI(kriging_model(BOREHOLE), BOREHOLE["threshold"], maximize=False)
    assert suggest(criterion, box(8), q, seed=0)[1] > known


@pytest.mark.parametrize("kind", [qAnalyticNoisyEI, qAnalyticEQI, qAnalyticPI])
def test_the_rest_of_the_family_is_maximised_with_a_fixed_feature(kind):
    model = value_gp(n=12, d=3)
    model.likelihood.noise = 0.2
    given = best_value(model) if kind is qAnalyticPI else model.train_inputs[0]
    criterion, others = kind(model, given, X_pending=rand(1, 3)), rand(16, 5, 3)
    others[..., 1] = 0.3
    X, value = suggest(criterion, box(3), 5, seed=0, fixed_features={1: 0.3})
    assert (X[:, 1] == 0.3).all()
    assert_close(value, criterion(X)[0])
    assert value > criterion(others).max()


def test_the_starts_take_a_negative_seed_as_botorchs_do():
    criterion, options = log_qei(), {"seed": -1}
    first, second = (
        greedy_initial_conditions(criterion, box(3), 2, 2, 16, None, options) for _ in "ab"
    )
    assert torch.equal(first, second)


@pytest.mark.parametrize("fixed", [{0: 0.3}, {-1: 0.1, 0: 0.3}])
def test_fixed_features_under_a_nonlinear_constraint_act_as_equal_bounds(fixed):
    model, line = value_gp(n=12, d=len(fixed) + 1), rand(2001, 1, len(fixed) + 1)
    criterion, bounds = qLogAnalyticEI(model, best_value(model)), box(len(fixed) + 1)
    equal, line[:, 0, 1] = bounds.clone(), torch.linspace(0, 1, len(line))
    for index, value in fixed.items():
        equal[:, index] = line[..., index] = value
    ball = {"nonlinear_inequality_constraints": [(lambda x: 0.2 - x.square().sum(), True)]}
    x, value = suggest(criterion, bounds, seed=0, fixed_features=fixed, **ball)
    assert_close((x, value), suggest(criterion, equal, seed=0, **ball))
    assert x.square().sum() <= 0.2
    assert value > criterion(line[line.square().sum((-2, -1)) <= 0.2]).max() - 1e-4


def test_a_generator_gives_the_starts_even_under_a_constraint_between_points():
    criterion, near = log_qei(), [(lambda X: 0.01 - (X[0] - X[1]).square().sum(), False)]
    batches = rand(32, 1, 3).lerp(rand(32, 2, 3), 0.05)
    settings = {"generator": lambda n, q, seed: batches, "raw_samples": 32}
    starts = greedy_initial_conditions(
        criterion, box(3), 2, 1, fixed_features={-1: 0.3}, **settings
    )
    held = batches.index_fill(-1, torch.tensor(2), 0.3)
    assert_close(starts[0], held[criterion(held).argmax()])
    X, value = suggest(criterion, box(3), 2, nonlinear_inequality_constraints=near, **settings)
    assert (X[0] - X[1]).norm() <= 0.1
    assert value > criterion(batches).max()
    with pytest.raises(TypeError, match="pass seed"):
        suggest(criterion, box(3), generator=torch.Generator())


def test_a_sequence_of_criteria_reports_their_own_values():
    model = value_gp()
    sequence = [kind(model, best_value(model)) for kind in (qAnalyticEI, qAnalyticPI)]
    X, values = suggest(sequence[0], box(2), 2, sequential=True, acq_function_sequence=sequence)
    assert_close(values[0], sequence[0](X[:1])[0])


@pytest.mark.parametrize("fixed", [None, {1: 250.0}])
@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
def test_a_callback_gets_the_users_coordinates(method, fixed):
    bounds = torch.tensor([[10.0, 200, -3], [20, 300, -2]], dtype=torch.float64)
    Y, dY = wave(U := rand(8, 3))
    units = Normalize(3, bounds=bounds)
    model = DerivGP(torch.lerp(*bounds, U), Y, train_dY=dY / units.ranges, input_transform=units)
    seen = []
    options = {"method": method, "callback": lambda x: seen.append(torch.tensor(x))}
    settings = {"fixed_features": fixed, "num_restarts": 1, "options": options}
    X, _ = suggest(qLogAnalyticEI(model, Y.max()), bounds, q=2, seed=0, **settings)
    assert_close(seen[-1], X[:, [0, 2] if fixed else [0, 1, 2]].flatten())
