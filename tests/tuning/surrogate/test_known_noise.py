"""Noise that the user tells reaches the surrogate."""

import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

from botorch_deriv import Integer, Optimizer
from botorch_deriv.tuning.settings import MODEL
from botorch_deriv.tuning.surrogate.default_model import model_of
from botorch_deriv.tuning.surrogate.evidence import KNEE, WarpedEvidence
from botorch_deriv.tuning.surrogate.fit import fit_surrogate
from botorch_deriv.tuning.surrogate.regression import _scaled
from botorch_deriv.tuning.surrogate.warping import Warp
from tests.tuning.objectives import UNIT_SQUARE
from tests.tuning.tables import tabulated

CPU = torch.device("cpu")


def table_of(kind, unit=1.0):
    rng = np.random.default_rng(0)
    U, y_std, stds = rng.random((9, 2)), rng.uniform(0.05, 0.2, 9), rng.uniform(0.1, 1, (9, 2))
    y = np.exp(2 * U.sum(-1))
    slopes = np.tile(2 * y[:, None], 2) * (np.nan if kind == "values" else 1)
    if kind != "all":
        y_std[::2], stds[1::3], stds[0, 0] = np.nan, np.nan, np.nan
    return tabulated(U, unit * y, unit * slopes, unit * y_std, unit * stds, is_noisy=True)


@pytest.mark.parametrize("warp", [None, Warp.PEAKS, Warp.WELLS])
@pytest.mark.parametrize("kind", ["all", "mixed", "values"])
def test_the_evidence_is_its_models_and_has_the_right_gradient(kind, warp):
    data, rows, *_ = _scaled(table_of(kind), CPU)
    evidence = WarpedEvidence(data, rows, (RBFKernel,), MODEL.pooling, warp)
    vector = evidence.vector({})
    steps = 1e-5 * np.eye(len(vector))
    differences = [(evidence(vector + h)[0] - evidence(vector - h)[0]) / 2e-5 for h in steps]
    assert evidence(vector)[1] == pytest.approx(differences, rel=1e-4, abs=1e-5)
    model = model_of(evidence, parameters := evidence.parameters(vector))
    divisors = math.exp(parameters[KNEE].item()) + warp.distance(data.Y) if warp else data.Y**0
    jacobian = -(divisors * model._units.y_scale)[rows.places[0]].log().sum()
    expected = (model._log_likelihood() + jacobian).item()
    assert evidence.log_likelihood(vector)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_model_holds_the_variances_on_its_own_scale(unit):
    surrogate = fit_surrogate(table_of("mixed", unit), CPU)
    table, scale = surrogate.ordinary, surrogate.scale
    stretches = np.array([scale.stretch(each) for each in scale.modelled(table.y)])[:, None]
    data = surrogate.model._data
    for held, told in ((data.Yvar, table.y_std[:, None]), (data.dYvar, table.slope_stds)):
        assert held.sqrt().numpy() == pytest.approx(stretches * told, nan_ok=True)


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("name", ["auto", "noisy-qei", "dkg", "gpgo"])
def test_precise_results_outweigh_rough_ones(name, is_mixed):
    rng, stds = np.random.default_rng(0), np.tile([0.01, 1.0], 20)
    X, optimizer = rng.random((40, 2)), Optimizer(UNIT_SQUARE, acquisition=name, seed=0)
    y = ((X - 0.4) ** 2).sum(-1) + stds * rng.standard_normal(40)
    optimizer.tell(X, y, y_std=np.where(is_mixed & (stds < 1), np.nan, stds))
    assert np.isfinite(optimizer.ask(2)).all()
    result = optimizer.result()
    truth = ((result.x - 0.4) ** 2).sum()
    assert truth < 0.005
    assert abs(result.fun - truth) < 3 * result.fun_std < 0.05


def test_replicates_give_the_standard_error_of_their_weighted_mean():
    stds, optimizer = np.array([0.1, 0.2, 0.1, 0.4]), Optimizer([Integer(0, 4)], seed=0)
    optimizer.tell(np.full((4, 1), 2), [1.05, 0.9, 0.97, 1.3], y_std=stds)
    optimizer.tell([[0], [1], [3], [4]], [9, 6, 7, 10], y_std=0.1)
    assert optimizer.result().fun_std == pytest.approx((stds**-2).sum() ** -0.5, rel=0.3)


@pytest.mark.parametrize("noisy", [None, False])
def test_values_that_are_told_to_be_exact_are_not_suspected(noisy):
    X, optimizer = (
        np.random.default_rng(0).random((25, 2)),
        Optimizer(UNIT_SQUARE, noisy=noisy, seed=0),
    )
    optimizer.tell(X, np.abs(X - 0.4).sum(-1), y_std=0.0)
    assert not (optimizer.ask() == X).all(-1).any()
    assert "suspected" not in optimizer.result().message
