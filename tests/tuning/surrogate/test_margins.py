"""The model of the expensive constraints' margins."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.tuning.surrogate.margin_fit import _from_priors, fit_margins
from botorch_deriv.tuning.surrogate.margins import log_chance, log_feasibility
from tests.tuning.tables import tabulated

CPU = torch.device("cpu")


def points(n, d, seed=0):
    return np.random.default_rng(seed).random((n, d))


def margins_of(U):
    return np.column_stack([np.sin(4 * U[:, 0]) - U[:, 1], 0.8 - (U**2).sum(-1)])


def jacobians_of(U):
    return (
        margins_of((U[:, None] + 1e-30j * np.eye(U.shape[1])).reshape(-1, U.shape[1]))
        .reshape(*U.shape, -1)
        .imag.swapaxes(1, 2)
        / 1e-30
    )


def table_of(U, margins, slopes=None, **flags):
    return tabulated(U, U.sum(-1), margins=margins, margin_slopes=slopes, **flags)


def fitted(U, margins, slopes=None, is_noisy=False):
    return fit_margins(table_of(U, margins, slopes, is_noisy=is_noisy), CPU)


def agreement(model, U, truth):
    return ((model.scores(torch.tensor(U)).numpy() > 0) == (truth > 0)).mean()


@pytest.mark.parametrize("has_jacobians", [False, True])
def test_the_slopes_match_differences(has_jacobians):
    U, u = points(7, 3), torch.tensor(points(1, 3, seed=1))
    model = fitted(U, margins_of(U), jacobians_of(U) if has_jacobians else None)
    model, steps = model.believing(torch.tensor(points(2, 3, seed=2))), 1e-4 * torch.eye(3)
    parts = model.moments_and_slopes(u[0].numpy()), *map(model.moments, (u, u + steps, u - steps))
    for both, value, above, below in zip(*parts, strict=True):
        expected = torch.cat([value, (above - below) / 2e-4]).T
        assert both == pytest.approx(expected.numpy(), rel=1e-3, abs=1e-6)


def test_believing_keeps_the_mean_and_gives_the_dense_variance():
    U, new, probes = points(8, 2), torch.tensor(points(2, 2, 1)), torch.tensor(points(5, 2, 2))
    before = fitted(U, margins_of(U))
    mean, std = before.believing(new).moments(probes)
    every = Functionals.values(torch.cat([torch.tensor(U), new, probes]) - 0.5)
    joint = covariance(before.posterior.prior.kernel, every, every)
    explained = joint[:, 10:, :10] @ torch.linalg.solve(joint[:, :10, :10], joint[:, :10, 10:])
    expected = (joint[:, 10:, 10:] - explained).diagonal(dim1=1, dim2=2).sqrt().T
    assert mean.numpy() == pytest.approx(before.moments(probes)[0].numpy(), abs=1e-9)
    assert std.numpy() == pytest.approx(expected.numpy(), rel=1e-3)
    assert before.believing(new[[0, 0, 0]]).scores(probes).isfinite().all()


def test_jacobians_place_the_boundary_better():
    U, probes = points(5, 3), points(2000, 3, seed=1)
    plain, sloped = (fitted(U, margins_of(U), each) for each in (None, jacobians_of(U)))
    errors = [1 - agreement(model, probes, margins_of(probes)) for model in (plain, sloped)]
    assert errors[1] < min(errors[0] / 2, 0.05)


def test_each_margin_uses_what_it_has():
    U, probes = points(20, 2), points(1000, 2, seed=1)
    margins, slopes = margins_of(U), jacobians_of(U)
    margins[::2, 0], slopes[::2, 0], slopes[:, 1, 0] = np.nan, np.nan, np.nan
    assert agreement(fitted(U, margins, slopes), probes, margins_of(probes)) > 0.98
    margins[:, 0], slopes[:, 0] = np.nan, np.nan
    assert (fitted(U, margins, slopes).scores(torch.tensor(probes))[:, 0] == 0).all()
    assert fitted(U, margins * np.nan) is None


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
def test_a_margin_may_span_orders_of_magnitude_in_any_unit(unit):
    def steep(U):
        return unit * (1 - np.exp(25 * (U.sum(-1, keepdims=True) - 1)))

    U, probes = points(30, 2), points(1000, 2, seed=1)
    assert agreement(fitted(U, steep(U)), probes, steep(probes)) > 0.95


@pytest.mark.parametrize("value", [-1.0, 0.0, 1.0])
def test_a_constant_margin_at_repeated_points_is_finite(value):
    U = points(3, 2)[[0, 0, 1, 2, 2]]
    scores = fitted(U, np.full((5, 1), value)).scores(torch.tensor(points(9, 2, seed=1)))
    assert (scores.sign() == value).all()
    assert scores.isfinite().all()


def test_values_alone_show_which_inputs_matter():
    U = points(40, 8)
    assert fitted(U, np.sin(5 * U[:, 2:3])).posterior.prior.kernel.first.rate.argmax() == 2


def test_noise_is_found_only_where_it_is_and_luck_is_not_believed():
    U, rng = points(60, 2), np.random.default_rng(1)
    margins = (truth := margins_of(U)) + [0, 0.1] * rng.standard_normal((60, 2))
    margins[lucky := np.where(truth[:, 0] > 0, np.abs(truth[:, 1] + 0.2), 9).argmin(), 1] = 0.01
    model = fitted(U, margins, is_noisy=True)
    chances = np.exp(log_chance(table_of(U, margins), model))
    assert model.is_exact.tolist() == [True, False]
    assert chances[lucky] < 0.1
    assert (chances[truth[:, 0] < 0] == 0).all()
    assert (chances[(truth > [0, 0.2]).all(-1)] > 0.95).all()


def test_noise_that_was_not_expected_is_still_smoothed():
    U, probes = points(60, 2), points(1000, 2, seed=1)
    model = fitted(U, margins_of(U) + [0, 0.03] * np.random.default_rng(1).standard_normal((60, 2)))
    assert model.noise[0] < 1e-6 < 1e-3 < model.noise[1]
    assert agreement(model, probes, margins_of(probes)) > 0.98


@pytest.mark.parametrize("odd", ["zero", "clipped", "vast slope"])
def test_an_odd_margin_does_not_spoil_the_fit_of_another(odd):
    U, probes = points(18, 2), points(1000, 2, seed=1)
    margins, slopes = margins_of(U), jacobians_of(U)
    is_flat = margins[:, 1] > (0 if odd == "clipped" else -np.inf if odd == "zero" else np.inf)
    margins[is_flat, 1], slopes[is_flat, 1] = 0, 0
    slopes[-1, 1] *= 1e200 if odd == "vast slope" else 1
    scores = fitted(U, margins, slopes).scores(torch.tensor(probes)).numpy()
    assert np.isfinite(scores).all()
    assert ((scores[:, 0] > 0) == (margins_of(probes)[:, 0] > 0)).mean() > 0.98


@pytest.mark.parametrize("seed", range(4))
def test_a_plane_stays_a_plane_when_points_crowd_its_boundary(seed):
    U, probes = points(23, 3, seed), points(200, 3, seed=9)
    U[8:, 0] = 0.5 * U[8:, 1] + 10.0 ** np.linspace(-3, -7, 15)
    model = fitted(U, U[:, :1] - 0.5 * U[:, 1:2])
    probes[:, 0] = 0.5 * probes[:, 1] + 1e-4
    assert (model.scores(torch.tensor(probes)) > 3).all()


def test_the_model_does_not_depend_on_the_fits_before_it():
    U, probes = points(13, 2), torch.tensor(points(5, 2, seed=1))
    *_, stepped = (fitted(U[:n], margins_of(U[:n])) for n in (11, 12, 13))
    _from_priors.cache_clear()
    assert torch.equal(stepped.scores(probes), fitted(U, margins_of(U)).scores(probes))


def test_the_probability_is_a_product_and_an_equality_has_two_sides():
    found = log_feasibility(torch.tensor([0.3, -1.2]).double(), torch.tensor([False, True]))
    assert found.exp().item() == pytest.approx(norm.cdf(0.3) * 4 * norm.cdf(1.2) * norm.sf(1.2))


def test_the_model_stays_on_its_datas_device():
    U = points(12, 2)
    for slopes in (None, jacobians_of(U)):
        probes = torch.tensor(points(2, 2, seed=1))
        with torch.device("meta"):
            model = fitted(U, margins_of(U), slopes).believing(probes)
            assert np.isfinite(model.moments_and_slopes(U[0] / 2)).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_plane_stays_a_plane_when_a_descent_has_met_it_to_rounding(seed):
    U, probes = points(40, 20, seed), points(50, 20, seed=9)
    U[3:] = 0.1 + 0.05 * (U[3:] - U[3:].mean(-1, keepdims=True))
    model = fitted(U, U.sum(-1, keepdims=True) - 2, np.ones((40, 1, 20)))
    assert (model.scores(torch.tensor(probes)) > 10).all()
