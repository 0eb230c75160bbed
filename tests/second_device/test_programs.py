"""Every public name, end to end, on a simulated device that keeps CUDA's rules."""

import pytest
import torch
from torch.testing import assert_close

import botorch_deriv
from tests.second_device import programs
from tests.second_device.process import with_backend


def test_every_public_name_has_a_program():
    assert {*botorch_deriv.__all__, *botorch_deriv._EXTRAS} <= set(vars(programs))


@pytest.mark.slow
@pytest.mark.parametrize("name", programs.PROGRAMS)
def test_a_program_computes_on_the_device_what_it_does_on_the_cpu(name):
    expected, actual, launches = with_backend(programs.on_both, name)
    assert_close(actual, expected)
    assert launches > 50  # Checking that a device can be used takes two.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "error"),
    [
        ("X + torch.ones(2)", "expected one device"),
        ("X.numpy()", "to numpy"),
        ("X.normal_(generator=torch.Generator())", "generator"),
    ],
)
def test_the_device_refuses_what_cuda_does(statement, error):
    with pytest.raises((RuntimeError, TypeError), match=error):
        with_backend(costs_of, statement)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "costs"),
    [
        ("X.T[0].view(-1, 1)", (0, 0, 0)),
        ("(X @ X).sum().item()", (2, 1, 0)),
        ("X + X.new_tensor([1.0, 2.0])", (1, 0, 1)),
    ],
)
def test_the_device_counts_launches_syncs_and_uploads(statement, costs):
    assert with_backend(costs_of, statement) == costs


def costs_of(backend, statement):
    X = torch.ones(2, 2, device=backend.DEVICE)
    with backend.counting() as costs:
        eval(statement, {"torch": torch, "X": X})
    return costs["launch"], costs["sync"], costs["upload"]
