"""The transforms between the user's units and the model's, with the chain rule."""

from dataclasses import dataclass, replace

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize, Standardize
from botorch.utils.types import _DefaultType
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.outputs import as_columns
from botorch_deriv.models.data.pointwise import Pointwise
from botorch_deriv.models.data.transforms import (
    check_input_stage,
    check_pointwise,
    read_inputs,
    read_outcomes,
    stages,
)
from botorch_deriv.numerics.checks import refuse_where


@dataclass(frozen=True)
class Units:
    """`x = x_offset + x_scale · u` and `y = y_offset + y_scale · t`, where the GP models t(u).

    A transform that is not affine has a map, which takes the place of its offset and scale.

    Attributes:
        x_offset: `... x 1 x d`, as is `x_scale`. With a map, that scale is the data's typical one.
        y_offset: `... x 1 x 1`, as is `y_scale`.
    """

    x_offset: Tensor
    x_scale: Tensor
    y_offset: Tensor
    y_scale: Tensor
    x_map: Pointwise | None = None
    y_map: Pointwise | None = None

    @staticmethod
    def of(model: Module | None, X: Tensor, has_outputs: bool = False) -> "Units":
        """Read a model's transforms. X holds its points, in the user's units."""
        x = read_inputs(getattr(model, "input_transform", None), X, has_outputs)
        y = read_outcomes(getattr(model, "outcome_transform", None), X, has_outputs)
        return Units(x.offset, x.scale, y.offset, y.scale, x.map, y.map)

    def inputs(self, X: Tensor) -> Tensor:
        """Points in the model's units, from the user's."""
        return self.x_map(X) if self.x_map else (X - self.x_offset) / self.x_scale

    def user_inputs(self, U: Tensor) -> Tensor:
        """Points in the user's units, from the model's."""
        return self.x_map(U, inverse=True) if self.x_map else self.x_offset + self.x_scale * U

    def values(self, Y: Tensor | float) -> Tensor:
        """Values in the model's units, from the user's."""
        shifted = (Y - self.y_offset) / self.y_scale
        return self.y_map(shifted) if self.y_map else shifted

    def user_values(self, T: Tensor) -> Tensor:
        """Values in the user's units, from the model's."""
        return self.y_map(T, inverse=True) if self.y_map else self.y_offset + self.y_scale * T

    def input_scales(self, X: Tensor) -> Tensor:
        """`dx / du` at points in the user's units."""
        return self.x_map.slopes(X).reciprocal() if self.x_map else self.x_scale

    def value_scales(self, Y: Tensor) -> Tensor:
        """`dy / dt` at values in the user's units."""
        return self.y_map.slopes(Y).reciprocal() if self.y_map else self.y_scale

    def observations(self, data: Observations) -> Observations:
        """The same data in the model's units. Derivatives are scaled, and never centred.

        Variances go through the slopes too, which is exact only for an affine outcome transform.
        """
        y_scale, gain, directions = self._chain_rule(data)
        Y, Yvar = self.values(data.Y), data.Yvar / y_scale.square()
        dY, dYvar = _times(data.dY, gain), _times(data.dYvar, gain.square())
        return Observations(self.inputs(data.X), Y, Yvar, dY, dYvar, directions)

    def with_variances(self, data: Observations, scaled: Observations) -> Observations:
        """The data, with their unknown variances taken from a copy in the model's units."""
        y_scale, gain, _ = self._chain_rule(data)
        Yvar, dYvar = scaled.Yvar * y_scale.square(), scaled.dYvar / gain.detach().square()
        pairs = (data.Yvar, Yvar), (data.dYvar, dYvar)
        Yvar, dYvar = (
            own if other.isnan().all() else own.where(~own.isnan(), other) for own, other in pairs
        )
        return replace(data, Yvar=Yvar, dYvar=dYvar)

    def log_jacobian(self, data: Observations) -> Tensor:
        """What `observations` adds to the data's log density, as it stretches the partials.

        Without it, a fit could make any partials likely by a warp that shrinks them.
        """
        logs = self._chain_rule(data)[1].abs().log()
        return logs.where(~data.dY.isnan(), 0.0).sum((-2, -1))

    def require_affine_inputs(self, method: str, remedy: str) -> None:
        if self.x_map is not None:
            raise UnsupportedError(f"input_transform: {method} needs an affine one. {remedy}")

    def _chain_rule(self, data: Observations) -> tuple[Tensor, Tensor, Tensor | None]:
        """`dy / dt`, the factors on the derivatives, and their directions in the model's units."""
        y_scale, k = self.value_scales(data.Y), data.dY.shape[-1]
        if self.x_map is None or not k:
            x_scale = self.x_scale
        else:  # The slope may be 0 or infinite in an input that has no derivative.
            x_scale = self.x_map.slopes(data.X).where(data.differentiated(), 1.0).reciprocal()
        if data.directions is None:
            return y_scale, x_scale[..., :k] / y_scale, None
        return y_scale, 1 / y_scale, data.directions / x_scale.unsqueeze(-2)


def _times(table: Tensor, gain: Tensor) -> Tensor:
    """Their product, whose NaN entries do not spoil the gradient in the gain."""
    if not gain.requires_grad:
        return table * gain
    is_missing = table.isnan()
    return (table.masked_fill(is_missing, 0.0) * gain).masked_fill(is_missing, torch.nan)


@torch.no_grad()
def trained_transforms(
    data: Observations,
    inputs: Module | None,
    outcomes: Module | _DefaultType | None,
    has_outputs: bool = False,
) -> dict[str, Module]:
    """Train the transforms on a model's first data. The keys are BoTorch's attribute names."""
    transforms, X = {}, data.X
    if inputs is not None:
        for stage in stages(inputs):
            check_input_stage(stage, X.shape[-1])
        inputs.to(X)(X.squeeze(-3) if has_outputs and X.dim() > 2 else X)
        transforms["input_transform"] = inputs.eval()
    _, x_scale, x_map = read_inputs(inputs, X, has_outputs)
    reason = "Each input needs a finite range that is not zero. Correct the transform's bounds."
    refuse_where(~x_scale.isfinite() | (x_scale == 0), "input_transform's range", x_scale, reason)
    if x_map is not None:
        check_pointwise(x_map, X)
    elif isinstance(inputs, Normalize):
        reason = "Its bounds are reversed. Put the lower bounds in the first row."
        refuse_where(x_scale < 0, "input_transform's range", x_scale, reason)
    Y = data.Y.expand(data.batch_shape + data.Y.shape[-2:])
    if isinstance(outcomes, _DefaultType):
        moments = outcome_moments(Y, data, x_scale)
        outcomes = _standardize(*(map(as_columns, moments) if has_outputs else moments))
    elif outcomes is not None:
        read_outcomes(outcomes, X)  # Refuse an unknown transform before running it.
        outcomes.train()(as_columns(Y) if has_outputs else Y)
        for stage in stages(outcomes):
            if isinstance(stage, Standardize):
                stage.means.nan_to_num_(0.0)
    if outcomes is not None:
        transforms["outcome_transform"] = outcomes.eval()
    return transforms


def _standardize(means: Tensor, stdvs: Tensor) -> Standardize:
    transform = Standardize(m=means.shape[-1], batch_shape=means.shape[:-2])
    transform.means, transform.stdvs, transform._stdvs_sq = means, stdvs, stdvs.square()
    transform._is_trained = torch.ones((), dtype=torch.bool, device=means.device)
    return transform


def outcome_moments(Y: Tensor, data: Observations, x_scale: Tensor) -> tuple[Tensor, Tensor]:
    """The values' mean and scale, however small. If they are flat, the slopes set the scale."""
    mean = Y.nanmean(-2, keepdim=True).nan_to_num(0.0)
    count = (~Y.isnan()).sum(-2, keepdim=True)
    spread = ((Y - mean).square().nansum(-2, keepdim=True) / (count - 1).clamp_min(1)).sqrt()
    is_flat = spread <= 4 * torch.finfo(Y.dtype).eps * mean.abs()
    if not is_flat.any():
        return mean, spread
    if data.directions is None:
        steps = x_scale[..., : data.dY.shape[-1]].abs().reciprocal()
    else:
        steps = (data.directions / x_scale.unsqueeze(-2)).norm(dim=-1)
    slopes = (data.dY / steps).where(steps > 0, torch.nan)
    slope = slopes.square().nanmean((-2, -1), keepdim=True).sqrt()
    return mean, torch.where(is_flat, slope.where(slope > 0, 1.0), spread)
