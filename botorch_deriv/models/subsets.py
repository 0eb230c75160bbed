"""Narrowing a model of several outputs to some of them."""

from numbers import Integral

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from botorch_deriv.models.data.transforms import of_outputs
from botorch_deriv.models.raw_data import RawDataGP


def checked_outputs(name: str, indices: list[int] | None, count: int) -> list[int]:
    """The indices, none of them negative. None is all."""
    if indices is None:
        return list(range(count))
    chosen = indices.tolist() if isinstance(indices, torch.Tensor) else list(indices)
    is_valid = all(isinstance(index, Integral) and -count <= index < count for index in chosen)
    if not (chosen and is_valid and len({index % count for index in chosen}) == len(chosen)):
        remedy = "one output. Pass [0]"
        if count > 1:
            remedy = f"{count} outputs. List some of 0 to {count - 1}, each once"
        raise ValueError(f"{name} is {indices}, but the model has {remedy}.")
    return [int(index) % count for index in chosen]


def output_dims(model: RawDataGP) -> dict[str, int]:
    """For each parameter of which every output has its own, the dimension that runs over them."""
    count = model.num_outputs
    return {name: dim for name, (dim, size) in _last_batch_dims(model).items() if size == count}


def keep_outputs(model: RawDataGP, outputs: list[int]) -> None:
    """Drop the data and the hyperparameters of all other outputs, in place."""
    count, is_single = model.num_outputs, len(outputs) == 1
    index = torch.tensor(outputs, device=model._data.X.device)
    batched = [part for part in model.modules() if isinstance(part, Kernel | Mean)]
    shapes = [getattr(part, "batch_shape", torch.Size()) for part in batched]
    for name, (dim, size) in _last_batch_dims(model).items():
        parameter = model.get_parameter(name)
        kept = parameter.data.index_select(dim, index) if size == count else parameter.data
        parameter.data, parameter.grad = kept.squeeze(dim) if is_single else kept, None
    for part, shape in zip(batched, shapes, strict=True):
        if shape:
            last = [] if is_single else [len(outputs) if shape[-1] == count else 1]
            part.batch_shape = torch.Size([*shape[:-1], *last])
    if hasattr(model, "outcome_transform"):
        model.outcome_transform = of_outputs(model.outcome_transform, outputs, count)
    model._data = model._kept = model._data.of_outputs(outputs)
    model._num_outputs = len(outputs)
    model._clear_cache()
    model._publish_known_noise()


def _last_batch_dims(model: RawDataGP) -> dict[str, tuple[int, int]]:
    """The place and size of the last batch dimension, for each parameter that has one."""
    found = {}
    for name, parameter in model.named_parameters():
        owner = model.get_submodule(name.rpartition(".")[0])
        if name.startswith(("likelihood", "gradient_likelihood")):
            batch = parameter.shape[:-1]
        else:
            batch = getattr(owner, "batch_shape", ()) if isinstance(owner, Kernel | Mean) else ()
        if batch and parameter.shape[: len(batch)] == batch:
            found[name] = len(batch) - 1, batch[-1]
    return found
