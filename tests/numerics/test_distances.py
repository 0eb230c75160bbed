from contextlib import nullcontext

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from botorch_deriv import sync_free
from botorch_deriv.numerics.distances import gaussian_kernel, half_squared_distances
from tests.examples import rand


@pytest.fixture(autouse=True, params=["CPU", "CUDA", "CUDA in chunks"])
def _path(request, monkeypatch):
    if "chunks" in request.param:
        monkeypatch.setattr("botorch_deriv.numerics.chunks.DEVICE_BYTES", 1)
    with nullcontext() if request.param == "CPU" else sync_free():
        yield


@pytest.mark.parametrize("batches", [((), ()), ((2,), ()), ((), (2,)), ((2, 1), (3,))])
def test_values_and_two_derivatives(batches):
    left, right = (
        rand(*batch, n, 2).requires_grad_() for batch, n in zip(batches, (3, 4), strict=True)
    )
    expected = (left.unsqueeze(-2) - right.unsqueeze(-3)).square().sum(-1) / 2
    assert_close(half_squared_distances(left, right), expected)
    assert gradcheck(half_squared_distances, (left, right))
    assert gradgradcheck(half_squared_distances, (left, right))
    inputs = left, right, rand(*batches[1], 1, 1).requires_grad_()
    assert_close(gaussian_kernel(*inputs), (inputs[2] - expected).exp())
    assert gradcheck(gaussian_kernel, inputs)
    assert gradgradcheck(gaussian_kernel, inputs)


def test_close_points_far_from_the_origin_keep_their_digits():
    points = 1e3 + torch.arange(40, dtype=torch.float64).unsqueeze(-1) * 2**-30
    assert half_squared_distances(points, points)[0, 1].item() == pytest.approx(
        2**-61, rel=1e-12, abs=0
    )
