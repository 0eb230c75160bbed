"""Small conveniences for tensors with broadcastable batch shapes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# The first call imports SymPy, which takes as long as a fit. Every GPyTorch model makes one, so it
# is made here, with the other imports.
torch.broadcast_shapes((), ())


def broadcast_shape(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, without its cost in the usual case of one distinct shape."""
    distinct = {tuple(shape) for shape in shapes if len(shape)}
    if len(distinct) > 1:
        return torch.broadcast_shapes(*distinct)
    return torch.Size(distinct.pop() if distinct else ())


def join(parts: Sequence[Tensor], dim: int, event_dims: int = 2) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting all before the last `event_dims`."""
    if len(parts) == 1:
        return parts[0]
    batch = broadcast_shape(*(part.shape[:-event_dims] for part in parts))
    shapes = (batch + part.shape[-event_dims:] for part in parts)
    whole = [p if p.shape == s else p.expand(s) for p, s in zip(parts, shapes, strict=True)]
    return torch.cat(whole, dim)


def map_tensors(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Apply `function` to every tensor in a nest of tuples and dataclasses."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node)
    elif type(node) is tuple:
        node = tuple(map_tensors(function, item) for item in node)
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        names = (field.name for field in dataclasses.fields(node))
        changes = {name: map_tensors(function, getattr(node, name)) for name in names}
        node = dataclasses.replace(node, **changes)
    return node


def best_points(points: Tensor, values: Tensor, count: int = 1) -> Tensor:
    """Of `... x S x d` points, up to `count` with the highest `... x S` values. NaN is lowest."""
    values, count = values.nan_to_num(-torch.inf), min(count, values.shape[-1])
    chosen = (values.max(-1, keepdim=True) if count == 1 else values.topk(count)).indices
    points = points.expand(*values.shape, -1)
    return points.gather(-2, chosen.unsqueeze(-1).expand(*chosen.shape, points.shape[-1]))
