import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms import Normalize

from botorch_deriv import DerivGP, TensorMaternKernel, constant_liar, kriging_believer, qAnalyticEI
from tests.examples import box, gradient_gp, rand, value_gp, wave
from tests.oracles.dice import BOREHOLE, kriging_model


@pytest.mark.parametrize(("nu", "maximize"), [(0.5, False), (2.5, True)])
@pytest.mark.parametrize("lie", ["min", "mean", "max", 11.0, "believer"])
@pytest.mark.filterwarnings("ignore:Negative variance")  # The grid holds the pending point.
@torch.no_grad()
def test_each_point_maximises_the_ei_of_a_model_rebuilt_with_the_lies(lie, nu, maximize, device):
    U, bounds = rand(4, 1, device=device), 3 + 5 * box(1, device)
    X, Y, pending = 3 + 5 * U, 10 + wave(3 * U)[0], bounds.new_tensor([[4.0]])
    kernel = TensorMaternKernel(nu)
    kernel.lengthscale = 0.2
    first = DerivGP(X, Y, 0 * Y, covar_module=kernel, input_transform=Normalize(1, bounds=bounds))
    shared = {"maximize": maximize, "X_pending": pending, "seed": 0}
    if lie == "believer":
        batch = kriging_believer(first, bounds, 3, **shared)
    else:
        batch = constant_liar(first, bounds, 3, lie, **shared)

    level = {"min": Y.min(), "mean": Y.mean(), "max": Y.max()}.get(lie, lie)
    grid, model = torch.linspace(3, 8, 2001).to(X).view(-1, 1, 1), first
    for previous, x in zip(torch.cat([pending, batch[:-1]]), batch, strict=True):
        mean = model.posterior(previous[None]).mean
        X, Y = (
            torch.cat([X, previous[None]]),
            torch.cat([Y, mean if lie == "believer" else 0 * mean + level]),
        )
        model = first.condition_on_observations(X[4:], Y[4:])
        criterion = LogExpectedImprovement(
            model, Y.max() if maximize else Y.min(), maximize=maximize
        )
        assert criterion(x[None]) > criterion(grid).max() - 1e-2


def test_the_mix_is_the_best_of_its_lies_and_beats_diceoptims():
    model = kriging_model(BOREHOLE)
    criterion = qAnalyticEI(model, BOREHOLE["threshold"], maximize=False)
    mix, lowest, highest = (
        criterion(constant_liar(model, box(8), 8, lie, maximize=False, seed=0))
        for lie in ("mix", "min", "max")
    )
    assert mix > max(lowest, highest, 18.3)


@pytest.mark.parametrize("build", [value_gp, gradient_gp])
def test_a_seed_repeats_sampled_lies_and_spares_the_model_and_the_random_state(build):
    model, X = build(n=20, d=4), rand(3, 4)
    before, state = model.posterior(X).mean, torch.get_rng_state()
    first, second, other = (constant_liar(model, box(4), 3, "sample", seed=s) for s in (1, 1, 2))
    assert torch.equal(first, second)
    assert not torch.allclose(first, other, atol=1e-2)
    assert torch.pdist(first).min() > 0
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(before, model.posterior(X).mean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lie": "median"}, "lie is 'median'"),
        ({"lie": torch.nan}, "lie is nan"),
        ({"lie": torch.ones(2)}, "lie is tensor"),
        ({"q": 0}, "q must be"),
        ({"q": 65, "lie": "mix"}, "1 to 64"),
        ({"bounds": box(3)}, "bounds"),
        ({"X_pending": rand(1, 3)}, "X_pending"),
        ({"seed": -1}, "seed"),
        ({"model": DerivGP(rand(2, 2), torch.nan * rand(2, 1), train_dY=rand(2, 2))}, "no value"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        constant_liar(**{"model": value_gp(), "bounds": box(2), "q": 2, **arguments})
