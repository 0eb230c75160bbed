import pickle
from copy import deepcopy

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from gpytorch.means import LinearMean
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv import DerivGP, qDerivKG, qDirectionalKG, qLogDerivKG, recommend, sync_free
from botorch_deriv.acquisition.kg.fantasy_means import Effort
from botorch_deriv.acquisition.kg.guidance import straggling
from botorch_deriv.numerics import chunks
from tests.examples import (
    KERNELS,
    box,
    ensemble,
    gradient_gp,
    rand,
    randn,
    shaken,
    value_gp,
    wave,
    with_gradients,
)
from tests.oracles.dice import tensor
from tests.oracles.grid_kg import grid, grid_kg
from tests.oracles.sampling import central_difference, relative_error
from tests.recorder import Recorder

MANY = 2**16  # Some of these gains are rare events.
VALUE_NOISE, PARTIAL_NOISE = 0.02, 0.001


def stretched_gp(d, device="cpu", ordinary=False):
    """With known noise and a linear trend, on a box far from the unit cube."""
    bounds = tensor([[10.0, -30.0], [14.0, -10.0]], device)[:, :d]
    U = rand(2 + d, d, device=device)
    Y, dY = wave(U)
    model = DerivGP(
        torch.lerp(*bounds, U),
        Y,
        torch.full_like(Y, VALUE_NOISE),
        train_dY=dY / (bounds[1] - bounds[0]),
        train_dYvar=torch.full_like(dY, PARTIAL_NOISE),
        mean_module=LinearMean(d),
        input_transform=Normalize(d, bounds=bounds),
        ordinary_kriging=ordinary,
    )
    return model, bounds


def exact_gp():
    X = rand(5, 2)
    Y, dY = wave(X)
    return DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY), X


def thorough(criterion):
    criterion._effort = Effort(8, 4, steps=20)
    return criterion


@pytest.mark.slow
@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize(
    ("d", "q", "observe", "ordinary"),
    [
        (1, 1, "value", False),
        (1, 2, "gradient", True),
        (2, 3, "value", True),
        (2, 2, [1], False),
        (2, 3, "gradient", False),
    ],
)
def test_matches_a_grid_search(d, q, observe, ordinary, maximize, device):
    model, bounds = stretched_gp(d, device, ordinary)
    Z = torch.lerp(*bounds, rand(q, d, device=device))
    Z[0] = torch.lerp(Z[0], recommend(model, bounds, maximize=maximize)[0], 0.6)
    directions = torch.eye(d).to(Z)[
        {"value": [], "gradient": [*range(d)]}.get(str(observe), observe)
    ]
    noise = Z.new_tensor([VALUE_NOISE] + len(directions) * [PARTIAL_NOISE])
    points = grid(bounds, 1001 if d == 1 else 101)
    expected = grid_kg(model, Z, directions, noise, points, 1 if maximize else -1)
    criterion = qDerivKG(model, bounds, observe=observe, num_fantasies=MANY, maximize=maximize)
    assert criterion(Z).item() == pytest.approx(expected.item(), rel=0.02)


def test_a_direction_matches_a_grid_search(device):
    (model, bounds), direction = stretched_gp(2, device), tensor([0.6, -3.0], device)
    Z = torch.lerp(*bounds, rand(3, 2, device=device))
    noise = Z.new_tensor([VALUE_NOISE, PARTIAL_NOISE * direction.square().sum()])
    expected = grid_kg(model, Z, direction[None], noise, grid(bounds, 101))
    criterion = qDirectionalKG(model, bounds, num_fantasies=MANY)
    assert criterion(Z, direction).item() == pytest.approx(expected.item(), rel=0.02)


def test_a_single_task_gp_is_a_model_without_derivatives():
    stock, X = value_gp(), rand(4, 2, 2)
    data = stock.train_inputs[0]
    ours = DerivGP(data, wave(data)[0], covar_module=stock.covar_module)
    ours.likelihood.noise = stock.likelihood.noise.detach()
    assert_close(qDerivKG(stock, box(2))(X), qDerivKG(ours, box(2))(X))


@pytest.mark.parametrize("past", ["learned", "known", "no derivatives", "overridden"])
def test_future_noise(past):
    X, Z = 2 * rand(4, 1), 2 * rand(2, 1)
    (Y, dY), variances = wave(X), 0.5 * rand(4, 2)
    known = {"train_Yvar": variances[:, :1], "train_dYvar": variances[:, 1:]}
    data = {"learned": {"train_dY": dY}, "no derivatives": {"train_Yvar": variances[:, :1]}}
    transform = Normalize(1, bounds=2 * box(1))
    model = DerivGP(X, Y, input_transform=transform, **data.get(past, {"train_dY": dY, **known}))
    model.gradient_likelihood.noise, mean = 3.0, variances.mean(0)
    noise = {
        "learned": model.outcome_transform.stdvs[0] ** 2 * tensor([0.01, 3 / 2**2]),
        "known": mean,
        "no derivatives": mean[0] * tensor([1, (2 * 0.2) ** -2]),  # Var f' = Var f / ℓ².
        "overridden": tensor([mean[0], 7.0]),
    }[past]
    given_noise = 7.0 if past == "overridden" else None
    criterion = qDerivKG(model, 2 * box(1), num_fantasies=MANY, gradient_noise=given_noise)
    expected = grid_kg(model, Z, torch.eye(1).double(), noise, grid(2 * box(1), 1001))
    assert criterion(Z).item() == pytest.approx(expected.item(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_the_envelope_gradient_is_that_of_the_resolved_value(name, device):
    X, Z = rand(4, 3, device=device), rand(1, 2, 3, device=device)
    Y, dY = wave(X)
    model = DerivGP(X, Y, train_dY=dY, covar_module=shaken(KERNELS[name]()))
    criterion = qDerivKG(model, box(3, device), num_fantasies=32)
    quick = criterion(Z)
    value, gradient = with_gradients(thorough(criterion), Z)
    assert relative_error(gradient, central_difference(criterion, Z, 1e-5)[0]) < 1e-2
    assert quick > 0.98 * value


@pytest.mark.parametrize("ordinary", [False, True])
@pytest.mark.parametrize("observe", ["value", [1], "gradient"])
@pytest.mark.parametrize("is_sampled", [True, False])
def test_the_gradient_matches_differences(is_sampled, observe, ordinary, monkeypatch):
    """With a trend, a pending point and a point outside the box, sampled or by the lower bound."""
    model, bounds = stretched_gp(2, ordinary=ordinary)
    U = rand(2, 3, 2)
    U[0, 0, 0] = 1.05
    Z, pending = torch.lerp(*bounds, U[:, :2]), torch.lerp(*bounds, U[0, 2:])
    criterion = thorough(qDerivKG(model, bounds, observe=observe, X_pending=pending))
    if not is_sampled:
        monkeypatch.setattr(criterion, "_draws", lambda m, like: like.new_zeros(2, m))

    def total(X):
        return criterion(X).log().sum()[None]

    assert relative_error(with_gradients(total, Z)[1], central_difference(total, Z)[0]) < 1e-4


def test_for_one_point_the_logs_gradient_differs_only_in_reading_zero_at_a_top():
    X = tensor([[0.1], [0.5], [0.9]])
    model, Z = DerivGP(X, tensor([[0.0], [1.0], [0.1]])), grid(box(1), 41).unsqueeze(-2)
    plain, log_form = (kind(model, box(1), observe="value") for kind in (qDerivKG, qLogDerivKG))
    for _ in range(4):  # Close in on the maximum, and keep every scale.
        centre, width = Z[plain(Z).argmax()], (Z[-1] - Z[-2]).abs()
        Z = torch.cat([Z, centre + width * torch.linspace(-1, 1, 21).view(-1, 1, 1)])
    exact, read = with_gradients(lambda X: plain(X).log(), Z)[1], with_gradients(log_form, Z)[1]
    is_level = exact.abs() * model.covar_module.base_kernel.lengthscale < 0.005
    assert is_level[plain(Z).argmax()]
    assert (exact[is_level] != 0).any()
    assert (read[is_level] == 0).all()
    assert_close(read[~is_level], exact[~is_level])


@pytest.mark.parametrize("is_ensemble", [False, True])
def test_the_log_draws_a_straggler_to_the_leader_and_spares_a_balanced_batch(is_ensemble):
    X = tensor([[0.1], [0.15], [0.5], [0.8]])
    model = DerivGP(X, tensor([[-3.0], [-3.0], [0.0], [3.0]]))
    model = ensemble(model) if is_ensemble else model
    log_form = thorough(qLogDerivKG(model, box(1), observe="value", X_pending=X[:1] + 0.01))

    def searched(Z):
        with torch.enable_grad():
            return log_form(Z.clone().requires_grad_()).detach()

    Z = tensor([[[0.95], [0.2]]])
    value, gradient = with_gradients(log_form, Z)
    assert value < log_form(Z) - 0.01
    assert gradient[0, 1] > 0.01
    assert relative_error(gradient, central_difference(searched, Z)[0]) < 1e-4
    Z = tensor([[[0.95], [0.96]]])
    assert_close(searched(Z), log_form(Z))


def test_the_penalty_has_the_gradients_of_its_value():
    X, merits, lengths = rand(5, 4, 3), 3 * randn(5, 1, 4), rand(1, 3) + 0.1
    _, by_merit, by_point = straggling(X, merits, lengths, 3)
    h = torch.zeros(4, 4).double()

    def penalty(h):
        return straggling(X + h[:, 1:], merits + h[:, 0], lengths, 3)[0].sum()[None]

    expected = central_difference(penalty, h)[0]
    assert_close(torch.cat([by_merit.mT, by_point], -1).sum(0), expected, rtol=1e-5, atol=1e-7)


def test_choosing_a_direction_takes_few_operations():
    criterion, X = qDirectionalKG(value_gp(n=60, d=6), box(6)), rand(2, 4, 6)
    with_gradients(criterion, X)
    with sync_free(), Recorder() as recorder:
        with_gradients(criterion, X)
    assert recorder.operations.total() <= 4000


def test_the_gradient_in_the_direction():
    (model, bounds), direction = stretched_gp(2), tensor([1.0, 3.0])
    Z = torch.lerp(*bounds, rand(1, 2, 2))
    criterion = thorough(qDirectionalKG(model, bounds))
    _, in_points, in_direction = with_gradients(criterion, Z, direction)
    assert (
        relative_error(in_points, central_difference(lambda X: criterion(X, direction), Z)[0])
        < 1e-4
    )
    expected = central_difference(lambda along: criterion(Z, along), direction)[0]
    assert relative_error(in_direction, expected) < 1e-4
    assert_close(criterion(Z, 1e6 * direction), criterion(Z, direction))


def test_the_chosen_direction_is_as_good_as_any_of_a_fan():
    model, bounds = stretched_gp(2)
    Z, criterion = torch.lerp(*bounds, rand(4, 2, 2)), qDirectionalKG(model, bounds)
    angles = torch.linspace(0, 2 * torch.pi, 48).double()
    fan = torch.stack([angles.cos(), angles.sin()], -1) * (bounds[1] - bounds[0])
    best = torch.stack([criterion(Z, direction) for direction in fan]).amax(0)
    direction = criterion.direction(Z)
    assert_close(direction.norm(dim=-1), torch.ones(4).double())
    assert_close(criterion(Z), criterion(Z, direction))
    assert (criterion(Z) > 0.95 * best).all()
    assert (qDirectionalKG(model, bounds, observe=[1]).direction(Z)[:, 0] == 0).all()


def test_more_derivatives_are_worth_more():
    """Proposition 1 of Wu et al. (2017)."""
    model, Z = value_gp(d=3), rand(6, 2, 3)
    full, plain = (
        qDerivKG(model, box(3), observe=o, num_fantasies=2048)(Z) for o in ("gradient", "value")
    )
    along = qDirectionalKG(model, box(3), num_fantasies=2048)(Z, randn(6, 3))
    assert (full > along).all()
    assert (along > plain).all()


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from(["gradient", "value", [0]]))
def test_is_finite_never_negative_and_the_same_in_any_batch(seed, q, observe):
    torch.manual_seed(seed)
    model, data = exact_gp()
    Z = 1.4 * rand(4, q, 2) - 0.2
    Z[0], Z[1, 0] = Z[0, 0].clone(), data[0]
    log_twin = qLogDerivKG(model, box(2), observe=observe, seed=seed)
    log_value, gradient = with_gradients(log_twin, Z)
    assert log_value.isfinite().all()
    assert gradient.isfinite().all()
    value = qDerivKG(model, box(2), observe=observe, seed=seed)(Z)
    assert (value >= 0).all()
    assert_close(value, log_twin(Z).exp())
    assert (log_value <= log_twin(Z) + 1e-9).all()
    assert_close(log_twin(Z[2:].flip(0)).exp(), value[2:].flip(0))


def test_what_is_known_exactly_is_worth_nothing():
    model, data = exact_gp()
    criterion = qDerivKG(model, box(2))
    assert criterion(data) < 1e-6 * criterion(rand(5, 2))
    Z = rand(1, 2).repeat(2, 1) * 0.1 + 0.9 * recommend(model, box(2))[0]
    many = qDerivKG(model, box(2), num_fantasies=MANY)
    assert many(Z).item() == pytest.approx(many(Z[:1]).item(), rel=0.01)


def test_the_log_leads_back_from_where_no_fantasy_gains():
    X = tensor([[0.2], [1.0]])
    model = DerivGP(X, tensor([[0.0], [40.0]]), covar_module=RBFKernel(), outcome_transform=None)
    model.covar_module.lengthscale = 0.1
    criterion, Z = qLogDerivKG(model, tensor([[0.0], [0.95]]), observe="value"), tensor([[[0.25]]])
    value, gradient = with_gradients(criterion, Z)
    assert -1e5 < value < -100
    assert gradient > 0
    assert_close(gradient, central_difference(criterion, Z)[0], rtol=1e-4, atol=0)


def test_pending_points_join_the_batch():
    model, X, pending = gradient_gp(), rand(2, 3, 1, 2), rand(2, 2)
    joint = qDerivKG(model, box(2))(torch.cat([X, pending.expand(2, 3, 2, 2)], -2))
    assert_close(qDerivKG(model, box(2), X_pending=pending)(X), joint)


def test_the_gain_is_in_the_outcomes_units():
    X, Z, width = rand(5, 2), rand(3, 2, 2), tensor([1e-5, 1e4])
    Y, dY = wave(X)
    plain = qDerivKG(DerivGP(X, Y, train_dY=dY), box(2))(Z)
    transform = Normalize(2, bounds=box(2) * width)
    odd = DerivGP(
        X * width, 1e-20 * (Y + 1e5), train_dY=1e-20 * dY / width, input_transform=transform
    )
    assert_close(1e20 * qDerivKG(odd, box(2) * width)(Z * width), plain)


def test_the_answer_is_chosen_within_the_bounds_even_if_they_have_no_width():
    model, bounds = stretched_gp(2)
    Z = torch.lerp(*bounds, rand(2, 2))
    bounds = torch.stack([torch.lerp(*bounds, tensor(share)) for share in ([0.2, 0.4], [0.9, 0.4])])
    noise = tensor([VALUE_NOISE, PARTIAL_NOISE, PARTIAL_NOISE])
    expected = grid_kg(
        model, Z, torch.eye(2).double(), noise, torch.lerp(*bounds, grid(box(1), 1001))
    )
    actual = qDerivKG(model, bounds, num_fantasies=MANY)(Z)
    assert actual.item() == pytest.approx(expected.item(), rel=0.02)


@pytest.mark.parametrize("twin", [qDerivKG, qDirectionalKG])
def test_is_deterministic_in_any_mode_and_keeps_its_snapshot(twin):
    model, X = gradient_gp(), rand(2, 2, 2)
    state = torch.get_rng_state()
    with torch.inference_mode():
        criterion = twin(model, box(2), seed=41)
        value = criterion(X)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(twin(model, box(2), seed=42)(X), value)
    shaken(model.train())
    for copy in (criterion, deepcopy(criterion), pickle.loads(pickle.dumps(criterion))):
        assert_close(with_gradients(copy, X)[0], value)


def test_chunks_change_nothing(monkeypatch):
    criterion, X = qDerivKG(gradient_gp(), box(2)), rand(3, 2, 2)
    expected = with_gradients(criterion, X)
    monkeypatch.setattr(chunks, "CPU_BYTES", 2**17)
    monkeypatch.setattr(chunks, "DEVICE_BYTES", 2**17)
    assert_close(with_gradients(criterion, X), expected)


@pytest.mark.parametrize("maximize", [True, False])
def test_recommend_finds_the_optimum_of_the_mean(maximize, device):
    (model, bounds), sign = stretched_gp(2, device, ordinary=True), 1 if maximize else -1
    x, value = recommend(model, bounds, maximize=maximize)
    assert ((bounds[0] <= x) & (x <= bounds[1])).all()
    assert_close(value, model.posterior(x[None]).mean[0, 0])
    assert sign * value > (sign * model.posterior(grid(bounds, 101)).mean).max() - 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": box(3)}, "bounds must have shape"),
        ({"bounds": box(2).flip(0)}, "Swap"),
        ({"observe": "hessian"}, "observe"),
        ({"observe": 1}, "observe"),
        ({"observe": [2]}, "observe"),
        ({"observe": [1, 1]}, "repeats"),
        ({"num_fantasies": 1}, "num_fantasies"),
        ({"num_fantasies": 2**17}, "65,536"),
        ({"gradient_noise": -1.0}, "gradient_noise"),
        ({"gradient_noise": rand(3)}, "gradient_noise"),
        ({"seed": None}, "seed"),
        ({"X_pending": rand(1, 3)}, "X_pending"),
        ({"X_pending": rand(600, 2)}, "1 to 1,024"),
    ],
)
@pytest.mark.parametrize("twin", [qDerivKG, qDirectionalKG])
def test_bad_input(twin, arguments, message):
    with pytest.raises(ValueError, match=message):
        twin(gradient_gp(), **{"bounds": box(2), **arguments})(rand(1, 2))


def test_bad_directions():
    with pytest.raises(ValueError, match="no direction"):
        qDirectionalKG(gradient_gp(), box(2), observe="value")
    with pytest.raises(ValueError, match="direction has shape"):
        qDirectionalKG(gradient_gp(), box(2))(rand(4, 1, 2), rand(3, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X, Y: SingleTaskGP(X, Y, covar_module=RBFKernelGrad()), "RBFKernelGrad"),
        (lambda X, Y: DerivGP(X, Y, covar_module=ScaleKernel(MaternKernel(0.5))), "nu=0.5"),
        (lambda X, Y: ModelListGP(DerivGP(X, Y)), "ModelListGP"),
        (lambda X, Y: DerivGP(X, Y.expand(3, 4, 1)), "batch shape"),
    ],
)
def test_models_that_cannot_be_differentiated_are_named(build, message):
    with pytest.raises(UnsupportedError, match=message):
        qDerivKG(build(rand(4, 2), randn(4, 1)), box(2))
