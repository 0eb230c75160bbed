import io
import json
import pickle
from copy import deepcopy

import pytest
import torch
from botorch.models.transforms import Normalize
from torch.testing import assert_close

from botorch_deriv import DerivGP, derivative_posterior
from tests.examples import gradient_gp, moments, rand, shaken, wave
from tests.oracles.dice import DATA, tensor


def build(known_noise):
    torch.manual_seed(1)
    X = 4 * rand(6, 2)
    Y, dY = wave(X)
    Yvar = 0.1 * rand(6, 1) if known_noise else None
    return DerivGP(X, Y, Yvar, train_dY=dY, input_transform=Normalize(2))


def through_a_file(model, known_noise):
    torch.save(model.state_dict(), file := io.BytesIO())
    fresh = build(known_noise)
    fresh.posterior(rand(1, 2))  # Loading must drop this factor.
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize(
    "copy", [through_a_file, lambda m, _: deepcopy(m), lambda m, _: pickle.loads(pickle.dumps(m))]
)
def test_copies_predict_and_fit_alike(copy, known_noise):
    model, test = shaken(build(known_noise)), rand(3, 2)
    expected = moments(derivative_posterior(model, test))
    twin = copy(model, known_noise)
    assert_close(moments(derivative_posterior(twin, test)), expected, rtol=0, atol=0)
    assert twin.compute_custom_loss() == model.compute_custom_loss()


@pytest.mark.parametrize("known_noise", [False, True])
def test_to_moves_the_data_and_the_factor(known_noise, device):
    model, test = build(known_noise), rand(3, 2)
    expected = model.posterior(test, observation_noise=True)
    actual = model.to(device, torch.float32).posterior(
        test.to(device).float(), observation_noise=True
    )
    assert actual.mean.dtype == model.train_inputs[0].dtype == torch.float32
    assert_close(actual.variance.double().cpu(), expected.variance, rtol=1e-2, atol=0)


def test_training_mode_drops_the_factor():
    model, test = gradient_gp(), rand(3, 2)
    before = model.posterior(test).mean
    model.train().covar_module.base_kernel.lengthscale = 0.1
    assert not torch.allclose(model.posterior(test).mean, before)
    assert_close(model.posterior(test).mean, deepcopy(model).posterior(test).mean)


def test_the_callers_tensors_are_not_kept():
    X, test = rand(5, 2), rand(3, 2)
    Y, dY = wave(X)
    model = DerivGP(X, Y, train_dY=dY).condition_on_observations(X, Y, dY)
    before = model.posterior(test).mean
    for table in (X, Y, dY):
        table.zero_()
    assert_close(model.train().posterior(test).mean, before)


def test_format_version_1_opens():
    sample = json.loads((DATA / "state_dict_v1.json").read_text())
    X, Y, dY, test = (tensor(sample[name]) for name in ("X", "Y", "dY", "test"))
    state = {
        name: torch.tensor(entry["value"], dtype=getattr(torch, entry["dtype"]))
        for name, entry in sample["state_dict"].items()
    }
    model = DerivGP(X, Y, train_dY=dY, input_transform=Normalize(2))
    model.load_state_dict(state)
    posterior = derivative_posterior(model, test)
    assert_close(
        (posterior.mean, posterior.variance), (tensor(sample["mean"]), tensor(sample["variance"]))
    )


def test_a_later_format_is_refused_and_changes_nothing():
    model = gradient_gp()
    before = deepcopy(model.state_dict())
    later = {**shaken(gradient_gp()).state_dict(), "_format_version": torch.tensor(99)}
    with pytest.raises(ValueError, match="Upgrade"):
        model.load_state_dict(later)
    assert_close(model.state_dict(), before)
