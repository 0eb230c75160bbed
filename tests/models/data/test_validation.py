import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize

from botorch_deriv import DerivGP
from tests.examples import box, gradient_gp, rand


def holding(value, *shape):
    table = rand(*shape)
    table.view(-1)[1] = value
    return table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_X": rand(4)}, r"train_X must have shape"),
        ({"train_X": rand(4, 0)}, r"train_X must have shape"),
        ({"train_X": holding(torch.nan, 4, 2)}, r"train_X\[0, 1\] is nan"),
        ({"train_X": holding(torch.inf, 4, 2)}, r"train_X\[0, 1\] is inf"),
        ({"train_X": torch.ones(4, 2, dtype=torch.long)}, r"train_X has dtype torch.int64"),
        ({"train_Y": rand(4)}, r"train_Y must have shape \(..., 4, 1\)"),
        ({"train_Y": rand(4, 3)}, r"train_dY must have shape \(..., 4, 3, 2\)"),
        ({"train_Y": rand(4, 1).float()}, r"train_Y has dtype torch.float32, but train_X"),
        ({"train_Y": rand(4, 1).to("meta")}, r"train_Y is on device meta"),
        ({"train_Y": holding(-torch.inf, 4, 1)}, r"train_Y\[1, 0\] is -inf"),
        (
            {"train_Y": rand(4, 2) * torch.tensor([1, torch.nan]), "train_dY": None},
            r"no observation of an output",
        ),
        ({"train_Y": rand(3, 4, 1), "train_X": rand(2, 4, 2)}, r"do not broadcast"),
        ({"train_Y": torch.nan * rand(4, 1), "train_dY": None}, r"no observation"),
        ({"train_Y": torch.nan * rand(4, 1), "ordinary_kriging": True}, r"needs a value"),
        ({"train_Yvar": holding(-1, 4, 1)}, r"train_Yvar\[1, 0\] is -1.0.*negative"),
        ({"train_Yvar": holding(torch.nan, 4, 1)}, r"train_Yvar\[1, 0\] is nan"),
        ({"train_dY": rand(4, 3)}, r"train_dY must have shape \(..., 4, 2\)"),
        ({"train_dY": holding(torch.inf, 4, 2)}, r"train_dY\[0, 1\] is inf"),
        ({"train_dYvar": holding(-1, 4, 2)}, r"train_dYvar\[0, 1\].*negative"),
        ({"train_dYvar": rand(4, 1)}, r"train_dYvar must have shape"),
        ({"train_dYvar": rand(4, 2), "train_dY": None}, r"without train_dY"),
        ({"directions": rand(4, 2)}, r"directions must have shape \(..., 4, 2, 2\)"),
        ({"directions": holding(torch.nan, 4, 2, 2)}, r"directions\[0, 0, 1\] is nan"),
        ({"input_transform": Normalize(2, bounds=box(2).flip(0))}, r"reversed"),
        ({"input_transform": Normalize(3)}, r"Set d=2"),
        (
            {
                "train_X": rand(4000, 2),
                "train_Y": rand(4000, 1),
                "train_dY": rand(4000, 2),
                "solver": "exact",
            },
            "12,000.*10,000",
        ),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(ValueError, match=message):
        DerivGP(**{"train_X": rand(4, 2), "train_Y": rand(4, 1), "train_dY": rand(4, 2), **changes})


def test_arrays_are_not_tensors():
    with pytest.raises(TypeError, match=r"train_Y must be a torch\.Tensor, not ndarray"):
        DerivGP(rand(4, 2), rand(4, 1).numpy())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.posterior(rand(3, 5)), "X must have shape"),
        (lambda m: m.posterior(rand(3, 2).float()), "X has dtype"),
        (lambda m: m.posterior(rand(3, 2), output_indices=[1]), "one output"),
        (lambda m: m.condition_on_observations(rand(3, 2), rand(2, 1)), "Y must have shape"),
        (lambda m: m.condition_on_observations(rand(9999, 2), rand(2, 9999, 1)), "limit is 10,000"),
        (lambda m: setattr(m.gradient_likelihood, "noise", -1.0), "noise must be finite and above"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(gradient_gp())


def test_calls_that_would_drop_the_derivatives_are_refused():
    model = gradient_gp()
    with pytest.raises(UnsupportedError, match="compute_custom_loss"):
        model.train()(*model.train_inputs)
    with pytest.raises(NotImplementedError, match="condition_on_observations"):
        model.set_train_data(rand(3, 2), rand(3), strict=False)
