"""Reading BoTorch's `objective` and `constraints`, which are callables, as linear functions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.numerics.draws import shifted_sobol

OnSamples = Callable[..., Tensor]

SAMPLING = "or use BoTorch's qLogExpectedImprovement or qLogNoisyExpectedImprovement, which sample"
# Outputs can have any size, so the probes run from 2⁻⁶⁰ to 2⁶⁰. Their shape is `samples x b x q`.
_REACH, _PROBES = 60, (128, 2, 4)
_ROUNDING = 256  # Of a linear function's value, in units in the last place of its terms.


@dataclass(frozen=True)
class LinearForm:
    """The function `offset + Σ_i weights[i] · y_i` of a model's outputs y at one point."""

    weights: tuple[float, ...]
    offset: float = 0.0

    @property
    def outputs(self) -> list[int]:
        """The outputs on which it depends."""
        return [i for i, weight in enumerate(self.weights) if weight]

    def multiple_of(self, other: "LinearForm") -> float | None:
        """The number that turns the other's weights into these, if there is one."""
        if (outputs := self.outputs) != other.outputs:
            return None
        first, *rest = (self.weights[i] / other.weights[i] for i in outputs)
        return first if all(abs(ratio / first - 1) < 1e-6 for ratio in rest) else None


@torch.no_grad()
def linear_form(name: str, function: OnSamples, m: int, like: Tensor) -> LinearForm:
    """Find the linear function that a callable on `... x q x m` samples computes, or refuse it.

    Args:
        name: What messages call it.
        function: Maps the samples to `... x q` values.
        m: The number of outputs.
        like: Gives the samples' dtype and device.
    """
    if not callable(function):
        raise TypeError(
            f"{name} is a {type(function).__name__}, but must map ... x q x m samples to ... x q "
            "values, as lambda Z: Z[..., 0] does."
        )
    uniform = shifted_sobol(torch.Size(_PROBES).numel(), m + 1, 0, like)
    probes = (2 * uniform[:, 1:] - 1) * (_REACH * (2 * uniform[:, :1] - 1)).exp2()
    # The first probes are 0 and a long step along each axis, in which no offset costs digits.
    probes[: m + 1] = 0
    probes[1 : m + 1].fill_diagonal_(2.0**_REACH)
    values = _called(name, function, probes.view(*_PROBES, m)).flatten()
    offset, weights = values[0], (values[1 : m + 1] - values[0]) / 2.0**_REACH
    allowed = _ROUNDING * torch.finfo(like.dtype).eps * (probes.abs() @ weights.abs() + abs(offset))
    if not ((values - offset - probes @ weights).abs() <= allowed).all():
        raise UnsupportedError(
            f"{name} is not a linear function of the outputs at one point, so the criterion has no "
            f"closed form. Give its values to the model as an output of their own, {SAMPLING}."
        )
    if not weights.any():
        raise ValueError(f"{name} depends on none of the model's outputs. Correct or remove it.")
    return LinearForm(tuple(weights.tolist()), float(offset))


def _called(name: str, function: OnSamples, samples: Tensor) -> Tensor:
    expected = f"It must map ... x q x {samples.shape[-1]} samples of the model's outputs to"
    try:
        values = function(samples.clone())
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{name} failed: {error!r:.200}. {expected} ... x q values.") from error
    if not isinstance(values, Tensor) or values.shape != samples.shape[:-1]:
        got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(type(values))
        raise ValueError(
            f"{name} gave {got} for samples of shape {tuple(samples.shape)}. {expected} ... x q "
            "values, one for each point. For several objectives, use BoTorch's qLogNEHVI."
        )
    return values.to(samples)
