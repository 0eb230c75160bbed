"""Registers `DerivGP` with BoTorch's pathwise sampling, which its Thompson sampling uses."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from botorch_deriv.models.data.units import Units
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.inspection import whole_posterior
from botorch_deriv.models.posterior.paths import FREQUENCIES, Paths
from botorch_deriv.numerics.checks import check_count, check_points
from botorch_deriv.numerics.tensors import map_tensors

# Paths times features times inputs: drawing them holds a few tensors of this size.
_MAX_COEFFICIENTS = 2**29


class _UserPaths(SamplePath):
    """Maps `... x n x d` points to `... x n` values, both in the user's units."""

    def __init__(self, paths: Paths, units: Units, is_ensemble: bool) -> None:
        super().__init__()
        self._paths, self._units = paths, units
        self._is_ensemble = self._adds_members = is_ensemble

    def forward(self, X: Tensor) -> Tensor:
        units = self._units
        check_points("X", X, units.x_scale)
        X = X.unsqueeze(-3) if self._adds_members else X
        return units.user_values(self._paths.values(units.inputs(X)).unsqueeze(-1)).squeeze(-1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Whether the points come with a dimension for an ensemble's members."""
        self._adds_members = self._is_ensemble and not ensemble_as_batch

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self._paths, self._units = map_tensors(fn, (self._paths, self._units))
        return super()._apply(fn, *args, **kwargs)


@DrawMatheronPaths.register(DerivGP)
def _draw(
    model: DerivGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    options = dict(prior_sampler.keywords) if isinstance(prior_sampler, partial) else {}
    features = options.pop("num_features", 2 * FREQUENCIES)
    sampler = getattr(prior_sampler, "func", prior_sampler)
    is_default = sampler is draw_kernel_feature_paths and update_strategy is gaussian_update
    if options or not is_default:
        raise UnsupportedError(
            "prior_sampler and update_strategy: others than the defaults would miss a DerivGP's "
            "derivatives. Leave them out, or pass "
            "prior_sampler=partial(draw_kernel_feature_paths, num_features=...)."
        )
    check_count("num_features", features, least=2)
    posterior, shape = whole_posterior(model), torch.Size(sample_shape)
    most = _MAX_COEFFICIENTS // (features * posterior.units.x_scale.shape[-1])
    if (count := (shape + posterior.batch_shape).numel()) > most:
        raise ValueError(
            f"sample_shape asks for {count:,} paths, but with {features:,} features the limit is "
            f"{most:,}. Draw them in several calls."
        )
    paths = Paths.draw(posterior, shape, features // 2)
    return _UserPaths(paths, posterior.units, bool(posterior.members))
