"""Reading BoTorch's transforms: as an offset and a scale if they are affine, or else as a map."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import (
    Bilog,
    ChainedInputTransform,
    ChainedOutcomeTransform,
    Log,
    Normalize,
    Power,
    Standardize,
)
from botorch.models.transforms.input import AffineInputTransform, InputStandardize, InputTransform
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.data.outputs import as_batch, for_every_output
from botorch_deriv.models.data.pointwise import InputMap, OutcomeMap, Pointwise
from botorch_deriv.numerics.snapshot import Snapshot

_AFFINE_INPUTS = Normalize, InputStandardize, AffineInputTransform
_CURVED_OUTCOMES = Log, Power, Bilog


class Reading(NamedTuple):
    """`user's = offset + scale · model's`, unless there is a map. The scale is then typical."""

    offset: Tensor
    scale: Tensor
    map: Pointwise | None = None


def stages(transform: Module | None) -> Iterator[Any]:
    """The transforms that a chain applies, in order."""
    if isinstance(transform, ChainedInputTransform | ChainedOutcomeTransform):
        for part in transform.values():
            yield from stages(part)
    elif transform is not None:
        yield transform


def read_inputs(transform: Module | None, X: Tensor, has_outputs: bool = False) -> Reading:
    """X holds the model's points, in the user's units."""
    parts, d = list(stages(transform)), X.shape[-1]
    for part in parts:
        check_input_stage(part, d)
    if all(type(part) in _AFFINE_INPUTS for part in parts):
        offset, scale = _composed([_affine_inputs(part, X) for part in parts], X, d)
        if has_outputs:
            offset, scale = for_every_output(offset), for_every_output(scale)
        return Reading(offset, scale)
    assert transform is not None
    curve = InputMap(Snapshot.of(transform), has_outputs)
    with torch.no_grad():
        if (U := curve(X)).shape[-2:] != X.shape[-2:]:
            raise _not_pointwise(transform)
        scale = _ranges(X) / _ranges(U)
    return Reading(X.new_zeros(1, d), scale.nan_to_num(1.0, 1.0), curve)


def read_outcomes(transform: Module | None, like: Tensor, has_outputs: bool = False) -> Reading:
    parts = [part for part in stages(transform) if getattr(part, "_outputs", None) != []]
    for part in parts:
        if type(part) not in (Standardize, *_CURVED_OUTCOMES):
            raise UnsupportedError(
                f"outcome_transform: the chain rule through {type(part).__name__} is not known. "
                "Use Standardize, Log, Power, Bilog or a chain of them, or transform the data "
                "yourself."
            )
    if all(type(part) is Standardize for part in parts):
        maps = [(part.means.to(like), part.stdvs.to(like)) for part in parts]
        offset, scale = _composed(maps, like, 1)
        is_split = has_outputs and bool(parts)
        return Reading(as_batch(offset), as_batch(scale)) if is_split else Reading(offset, scale)
    assert transform is not None
    return Reading(*_composed([], like, 1), OutcomeMap(Snapshot.of(transform), has_outputs))


def check_input_stage(transform: Any, d: int) -> None:
    """Refuse what shows, before a transform is run, that the chain rule cannot go through it."""
    name = type(transform).__name__
    if not isinstance(transform, InputTransform):
        raise UnsupportedError(f"input_transform is a {name}. Pass a BoTorch InputTransform.")
    if transform.is_one_to_many:
        raise UnsupportedError(
            f"input_transform: {name} turns each point into several, and this needs f at the "
            "point itself. Leave it out, or use a SingleTaskGP with a qEI acquisition and "
            "posterior_transform=ExpectationPosteriorTransform(n_w)."
        )
    modes = transform.transform_on_train, transform.transform_on_eval
    if not (all(modes) and transform.transform_on_fantasize):
        raise UnsupportedError(
            f"input_transform: {name} must apply in every mode. Leave its transform_on_* as True."
        )
    if (own := getattr(getattr(transform, "_normalize", transform), "_d", d)) != d:
        raise ValueError(f"input_transform has d={own}, but there are {d} inputs. Set d={d}.")


@torch.no_grad()
def check_pointwise(curve: Pointwise, X: Tensor) -> None:
    """Refuse a map that mixes the inputs or the points. Its Jacobian must be diagonal."""
    slopes = curve.slopes(X)
    weights = torch.arange(slopes.numel(), dtype=X.dtype, device=X.device).sin().view_as(slopes)
    error = (curve.pulled_back(X, weights) - weights * slopes).abs()
    if (error > torch.finfo(X.dtype).eps ** 0.5 * slopes.abs()).any():
        raise _not_pointwise(curve.snapshot.module)


def of_outputs(transform: Module, outputs: list[int], count: int) -> Module:
    """An outcome transform of `count` outputs, narrowed to some.

    BoTorch's own method leaves the indices of the transformed outputs as they were.
    """
    narrowed = deepcopy(transform)
    for part in stages(narrowed):
        if part._outputs is not None:
            chosen = {index % count for index in part._outputs}
            places = [place for place, index in enumerate(outputs) if index in chosen]
            part._outputs = places if len(places) < len(outputs) else None
        if type(part) is Standardize:
            part._m = len(outputs)
            for name in "means", "stdvs", "_stdvs_sq":
                setattr(part, name, getattr(part, name)[..., outputs])
    return narrowed


def _not_pointwise(transform: Module) -> UnsupportedError:
    names = ", ".join(type(part).__name__ for part in stages(transform))
    return UnsupportedError(
        f"input_transform ({names}) mixes, adds or drops inputs, and the chain rule here needs "
        "each to be mapped by itself. Transform the points and their derivatives yourself."
    )


def _composed(maps: list[tuple[Tensor, Tensor]], like: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The offset and scale of affine stages, applied in turn."""
    if not maps:
        return like.new_zeros(1, width), like.new_ones(1, width)
    (offset, scale), *later = maps
    for own_offset, own_scale in later:
        offset, scale = offset + scale * own_offset, scale * own_scale
    return offset, scale


def _affine_inputs(affine: AffineInputTransform, like: Tensor) -> tuple[Tensor, Tensor]:
    offset, scale = torch.broadcast_tensors(affine.offset.to(like), affine.coefficient.to(like))
    offset, scale = torch.atleast_2d(offset, scale)
    if affine.reverse:
        offset, scale = -offset / scale, 1 / scale
    if hasattr(affine, "indices"):
        d = like.shape[-1]
        shape, indices = (*scale.shape[:-1], d), affine.indices.to(like.device) % d
        offset = like.new_zeros(shape).index_copy(-1, indices, offset)
        scale = like.new_ones(shape).index_copy(-1, indices, scale)
    return offset, scale


def _ranges(X: Tensor) -> Tensor:
    return X.amax(-2, keepdim=True) - X.amin(-2, keepdim=True)
