"""The affine transforms between the user's units and the model's, with the chain rule."""

from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AffineInputTransform, InputStandardize, Normalize
from botorch.models.transforms.outcome import Standardize
from botorch.utils.types import _DefaultType
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.numerics.checks import refuse_where


@dataclass(frozen=True)
class Units:
    """`x = x_offset + x_scale · u` and `y = y_offset + y_scale · t`, where the GP models t(u).

    Attributes:
        x_offset: `... x 1 x d`, as is `x_scale`.
        y_offset: `... x 1 x 1`, as is `y_scale`.
    """

    x_offset: Tensor
    x_scale: Tensor
    y_offset: Tensor
    y_scale: Tensor

    @staticmethod
    def of(model: Module | None, like: Tensor) -> "Units":
        """Read a model's transforms. `like` gives the dimension, dtype and device."""
        return Units(
            *_input_map(getattr(model, "input_transform", None), like),
            *_outcome_map(getattr(model, "outcome_transform", None), like),
        )

    def inputs(self, X: Tensor) -> Tensor:
        """Points in the model's units, from the user's."""
        return (X - self.x_offset) / self.x_scale

    def user_inputs(self, U: Tensor) -> Tensor:
        """Points in the user's units, from the model's."""
        return self.x_offset + self.x_scale * U

    def values(self, Y: Tensor | float) -> Tensor:
        """Values in the model's units, from the user's."""
        return (Y - self.y_offset) / self.y_scale

    def user_values(self, T: Tensor) -> Tensor:
        """Values in the user's units, from the model's."""
        return self.y_offset + self.y_scale * T

    def observations(self, data: Observations) -> Observations:
        """The same data in the model's units. Derivatives are scaled, and never centred."""
        if data.directions is None:
            directions, gain = None, self.x_scale[..., : data.dY.shape[-1]] / self.y_scale
        else:
            directions, gain = data.directions / self.x_scale.unsqueeze(-2), 1 / self.y_scale
        Y, Yvar = self.values(data.Y), data.Yvar / self.y_scale.square()
        dY, dYvar = data.dY * gain, data.dYvar * gain.square()
        return Observations(self.inputs(data.X), Y, Yvar, dY, dYvar, directions)


def trained_transforms(
    data: Observations, inputs: Module | None, outcomes: Module | _DefaultType | None
) -> dict[str, Module]:
    """Train the transforms on a model's first data. The keys are BoTorch's attribute names."""
    transforms = {}
    if inputs is not None:
        _input_map(inputs, data.X)  # Refuse an unknown transform before running it.
        inputs.to(data.X)(data.X)
        transforms["input_transform"] = inputs.eval()
    _, x_scale = _input_map(inputs, data.X)
    reason = "Each input needs a finite range that is not zero. Correct the transform's bounds."
    refuse_where(~x_scale.isfinite() | (x_scale == 0), "input_transform's range", x_scale, reason)
    if isinstance(inputs, Normalize):
        reason = "Its bounds are reversed. Put the lower bounds in the first row."
        refuse_where(x_scale < 0, "input_transform's range", x_scale, reason)
    Y = data.Y.expand(data.batch_shape + data.Y.shape[-2:])
    if isinstance(outcomes, _DefaultType):
        transforms["outcome_transform"] = _standardize(Y, data, x_scale).eval()
    elif outcomes is not None:
        _outcome_map(outcomes, data.X)
        outcomes.train()(Y)
        outcomes.get_buffer("means").nan_to_num_(0.0)
        transforms["outcome_transform"] = outcomes.eval()
    return transforms


def _standardize(Y: Tensor, data: Observations, x_scale: Tensor) -> Standardize:
    transform = Standardize(m=1, batch_shape=data.batch_shape)
    transform.means, transform.stdvs = outcome_moments(Y, data, x_scale)
    transform._stdvs_sq = transform.stdvs.square()
    transform._is_trained = torch.ones((), dtype=torch.bool, device=Y.device)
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


def _input_map(transform: Module | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and scale of an affine input transform."""
    d = like.shape[-1]
    if transform is None:
        return like.new_zeros(1, d), like.new_ones(1, d)
    affine: AffineInputTransform = transform
    name = type(affine).__name__
    if getattr(affine, "is_one_to_many", False):
        raise UnsupportedError(
            f"input_transform: {name} turns each point into several, and this needs f at the "
            "point itself. Leave it out, or use a SingleTaskGP with a qEI acquisition and "
            "posterior_transform=ExpectationPosteriorTransform(n_w)."
        )
    if type(affine) not in (Normalize, InputStandardize, AffineInputTransform):
        raise UnsupportedError(
            f"input_transform: the chain rule through {name} is not known. Use Normalize, "
            "InputStandardize or AffineInputTransform, or transform the data yourself."
        )
    modes = (affine.transform_on_train, affine.transform_on_eval, affine.transform_on_fantasize)
    if not all(modes):
        raise UnsupportedError(
            f"input_transform: {name} must apply in every mode. Leave its transform_on_* as True."
        )
    if affine._d != d:
        raise ValueError(f"input_transform has d={affine._d}, but there are {d} inputs. Set d={d}.")
    offset, scale = torch.broadcast_tensors(affine.offset.to(like), affine.coefficient.to(like))
    offset, scale = torch.atleast_2d(offset, scale)
    if affine.reverse:
        offset, scale = -offset / scale, 1 / scale
    if hasattr(affine, "indices"):
        shape, indices = (*scale.shape[:-1], d), affine.indices.to(like.device) % d
        offset = like.new_zeros(shape).index_copy(-1, indices, offset)
        scale = like.new_ones(shape).index_copy(-1, indices, scale)
    return offset, scale


def _outcome_map(transform: Module | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and scale of an affine outcome transform."""
    if transform is None:
        return like.new_zeros(1, 1), like.new_ones(1, 1)
    affine: Standardize = transform
    if type(affine) is not Standardize:
        raise UnsupportedError(
            f"outcome_transform: the chain rule through {type(affine).__name__} is not known. "
            "Use Standardize(m=1) or None, or transform the data yourself."
        )
    return affine.means.to(like), affine.stdvs.to(like)
