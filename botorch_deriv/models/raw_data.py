"""The bookkeeping that BoTorch expects of a model, derived from data in the user's units."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.data.noise import mean_value_noise
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.tensors import broadcast_shape, map_tensors

FORMAT_VERSION = 1


class RawDataGP(GPyTorchModel, GP):
    """A GP whose one copy of the data is untransformed, and whose transforms stay as trained.

    BoTorch's models overwrite their data as they change mode or load a state. Here the
    transformed data are computed on demand, so there is nothing to keep in step.

    Attributes:
        _data: What the user gave. Several outputs are its last batch dimension.
        _kept: What the GP is conditioned on, which differs if close values became slopes.
    """

    training: bool

    def __init__(self, data: Observations, num_outputs: int = 1) -> None:
        super().__init__()
        self._num_outputs = num_outputs
        self._data = self._kept = data
        self._clear_cache()
        self.register_buffer("_format_version", torch.tensor(FORMAT_VERSION, device=data.X.device))
        self.register_load_state_dict_pre_hook(_check_format)
        self.register_load_state_dict_post_hook(_after_load)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The points: as given in training mode, and transformed in evaluation mode."""
        X = self._data.X if self.training else self._units.inputs(self._data.X)
        return (self._expanded(X),)

    @property
    def train_targets(self) -> Tensor:
        """The transformed values, NaN where missing."""
        return self._expanded(self._units.observations(self._data).Y).squeeze(-1)

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        """Refuse, since new points or values would not match the stored derivatives."""
        raise NotImplementedError(
            f"{type(self).__name__} has no set_train_data. Use condition_on_observations, or "
            "build a new model and give it this one's state_dict()."
        )

    def train(self, mode: bool = True) -> Self:
        """Switch mode. Training mode drops the cached posterior."""
        GP.train(self, mode)
        for name in ("input_transform", "outcome_transform"):
            if hasattr(self, name):
                getattr(self, name).eval()
        return self

    def eval(self) -> Self:
        return self.train(False)

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters and transforms. The data are not part of the state.

        `keep_transforms` is accepted for BoTorch's sake: loaded transforms are always kept.
        """
        if assign:
            self.to(next(value for value in state_dict.values() if value.is_floating_point()))
        return Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    @property
    def _units(self) -> Units:
        return Units.of(self, self._data.X, self._has_outputs)

    @property
    def _has_outputs(self) -> bool:
        """Whether there are several, and so a batch dimension for them."""
        return self._num_outputs > 1

    @property
    def _aug_batch_shape(self) -> torch.Size:
        """The batch shape of the data and the modules together, with any for the outputs."""
        shapes = (getattr(m, "batch_shape", ()) for m in (self.covar_module, self.mean_module))
        return broadcast_shape(self._data.batch_shape, *shapes)

    @property
    def _has_learned_inputs(self) -> bool:
        """Whether the input transform has parameters, so that a fit moves the data."""
        transform = self._modules.get("input_transform")
        return transform is not None and next(transform.parameters(), None) is not None

    @property
    def _num_rows(self) -> int:
        return int(self._kept.observed().sum())

    @property
    def _knows_value_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def _has_transformed_inputs(self) -> bool:
        return hasattr(self, "input_transform") and not self.training

    @property
    def _original_train_inputs(self) -> Tensor:
        return self._expanded(self._data.X)

    def _set_transformed_inputs(self) -> None:
        """Nothing to swap: `train_inputs` follows the mode."""

    def _revert_to_original_inputs(self) -> None:
        """Nothing to swap: `train_inputs` follows the mode."""

    def _expanded(self, table: Tensor) -> Tensor:
        return table.expand(self._aug_batch_shape + table.shape[-2:])

    def _clear_cache(self) -> None:
        self._posterior_cache: ExactPosterior | None = None
        self._rows_cache: Rows | None = None

    @torch.no_grad()
    def _publish_known_noise(self) -> None:
        """Copy the values' known noise into the likelihood, where BoTorch reads it."""
        if self._knows_value_noise:
            data = self._units.observations(self._data)
            known = data.Yvar.where(
                data.observed()[:, :1] & ~data.Yvar.isnan(), mean_value_noise(data)
            )
            # GPyTorch's likelihood makes a Normal of it, which refuses a variance of zero.
            noise = known.clamp_min(torch.finfo(known.dtype).tiny)
            self.likelihood.noise_covar.noise = noise.squeeze(-1)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self._data, self._kept = map_tensors(fn, (self._data, self._kept))
        self._clear_cache()
        return super()._apply(fn, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        data, kept = map_tensors(Tensor.detach, (self._data, self._kept))
        own = {"_data": data, "_kept": kept, "_posterior_cache": None, "_rows_cache": None}
        return {**super().__getstate__(), **own}


def _check_format(module: Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    version = int(state_dict.get(f"{prefix}_format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade botorch_deriv."
        )


def _after_load(module: RawDataGP, incompatible_keys: Any) -> None:
    module._publish_known_noise()
