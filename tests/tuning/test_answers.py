import pytest
import torch

from botorch_deriv import DerivGP
from botorch_deriv.tuning.answers import predicted_best, trusted
from botorch_deriv.tuning.space import Space

LINE = Space([(0, 1)])


def model_of(X, Y, length, noise=1e-4):
    model = DerivGP(*(torch.tensor(part, dtype=torch.float64)[:, None] for part in (X, Y)))
    model.covar_module.base_kernel.lengthscale, model.likelihood.noise = length, noise
    return model


def test_a_dip_far_from_the_data_gives_way_to_the_best_evaluation():
    model = model_of([0, 0.03, 0.2, 0.9, 1], [1, 0.9, 0.5, 0.1, 1], length=0.15)
    model.covar_module.outputscale = 10.0
    guess = predicted_best(model, LINE)
    assert 0.3 < guess < 0.88
    assert trusted(model, guess) == 0.9


@pytest.mark.parametrize("noise", [1e-2, 1e-11])
def test_a_minimum_between_the_data_stands_if_it_is_well_known_or_surely_better(noise):
    X = [0, 0.15, 0.3, 0.7, 0.85, 1]
    model = model_of(X, [(x - 0.5) ** 2 for x in X], length=0.5, noise=noise)
    assert trusted(model, predicted_best(model, LINE)).item() == pytest.approx(0.5, abs=1e-3)
