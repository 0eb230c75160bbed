"""The closed-form gradient at points and batches, against autograd on the general prediction."""

import pytest
import torch
from botorch.models.transforms import Normalize
from torch.testing import assert_close

from botorch_deriv import DerivGP, qLogAnalyticEI
from botorch_deriv.acquisition.moments import _log_improvement
from botorch_deriv.models.posterior.batches import Batches
from botorch_deriv.models.posterior.single_points import SinglePoints
from tests.examples import KERNELS, box, rand, randn, shaken


def model_of(kernel, data, device):
    X, Y, dY = 3 * rand(7, 3), 5 + 2 * randn(7, 1), randn(7, 3)
    if data in ("mixed", "holes"):
        dY[[1, 4]] = torch.nan
    if data == "holes":
        dY[2, 0] = Y[3] = torch.nan
    transform, slopes = Normalize(3, bounds=3 * box(3)), None if data == "values" else dY
    model = DerivGP(
        X, Y, train_dY=slopes, covar_module=KERNELS[kernel](), input_transform=transform
    )
    model = shaken(model).to(device)
    if data == "conditioned":
        new = (3 * rand(2, 3), 5 + randn(2, 1), randn(2, 3))
        model = model.condition_on_observations(*(part.to(device) for part in new))
    return model


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("data", ["values", "gradients", "mixed", "holes", "conditioned"])
@pytest.mark.parametrize("kernel", ["rbf", "isotropic", "matern52", "matern32", "rq", "active"])
def test_log_ei_and_its_gradient_are_the_general_ones(kernel, data, maximize, device):
    model = model_of(kernel, data, device)
    assert SinglePoints.of(model._posterior()) is not None
    criterion = qLogAnalyticEI(model, 6.0, maximize=maximize)
    X = torch.cat([3 * rand(5, 3, device=device), model._data.X[:1]]).view(2, 3, 1, 3)
    found = criterion(X.requires_grad_())
    expected = _log_improvement(criterion._moments, X, criterion.best_f, criterion._sign)
    weights = randn(2, 3, device=device)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each, X, weights) for each in (found, expected)))


@pytest.mark.parametrize("anchors", [0, 2])
@pytest.mark.parametrize("data", ["values", "mixed", "holes", "conditioned"])
@pytest.mark.parametrize("kernel", ["rbf", "matern32", "rq", "active"])
def test_a_batchs_moments_and_their_gradient_are_the_general_ones(kernel, data, anchors, device):
    posterior = model_of(kernel, data, device)._posterior()
    fixed, X = 3 * rand(anchors, 3, device=device), 3 * rand(2, 1, 4, 3, device=device)
    X[0, 0, 0] = X[0, 0, 1]
    found = Batches.of(SinglePoints.of(posterior), fixed).moments(X.requires_grad_())
    U = posterior.units.inputs(torch.cat([fixed.expand(2, 1, -1, -1), X], -2))
    mean, covariance = posterior.moments(U)
    expected = mean[..., anchors:], covariance[..., anchors:, :]
    weights = [torch.randn_like(part) for part in found]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each, X, weights) for each in (found, expected)))


def test_a_level_that_needs_a_gradient_gets_one():
    criterion = qLogAnalyticEI(model_of("rbf", "values", "cpu"), 6.0)
    criterion.best_f.requires_grad_()
    criterion(rand(1, 3)).backward()
    assert criterion.best_f.grad < 0
