"""One local search for a `DerivGP`'s MAP hyperparameters, from its present ones."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gpytorch.means import ConstantMean
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_deriv.models.data.neighbourhoods import neighbourhoods
from botorch_deriv.models.hyperparameters.fit import fit_map
from botorch_deriv.models.hyperparameters.hyperprior import log_hyperprior

if TYPE_CHECKING:
    from botorch_deriv.models.deriv_gp import DerivGP

_MANY_PARTIALS = 100


def map_search(model: "DerivGP", mll: MarginalLogLikelihood, **kwargs: Any) -> None:
    """Fit the model in place. The keywords are those of `fit_gpytorch_mll`."""
    num_rows = int(model._sample_to_fit().observed().sum())
    if _has_a_distant_mean(model):
        try:
            model._ordinary_kriging = True
            fit_map(mll, num_rows, rough_loss(model), **kwargs)
            shift = model._posterior().estimated_constant()[0].view(())
        finally:
            model._ordinary_kriging = False
        model.mean_module.constant = model.mean_module.constant.detach() + shift
        mll.train()
    fit_map(mll, num_rows, rough_loss(model), **kwargs)


def rough_loss(model: "DerivGP") -> Callable[[], Tensor] | None:
    """The loss if the data's `neighbourhoods` were independent: a composite likelihood."""
    if model._aug_batch_shape or model._has_learned_inputs:
        return None
    if (groups := neighbourhoods(model._data_to_fit())) is None:
        return None
    rows = groups.rows()

    def loss() -> Tensor:
        evidence = model._core().log_likelihood(rows).sum()
        return -(evidence + log_hyperprior(model, evidence.shape)) / rows.targets.numel()

    return loss


def _has_a_distant_mean(model: "DerivGP") -> bool:
    """Whether the constant mean should be integrated out for a first fit.

    With many inputs the values hardly differ, while their gradients imply a mean far from all of
    them. A search that starts with the mean at the values puts that distance down to noise.
    """
    mean, observed = model.mean_module, model._kept.observed()
    is_free = type(mean) is ConstantMean and mean.raw_constant.requires_grad
    is_wide = observed.shape[-1] > _MANY_PARTIALS and bool(observed[:, 0].any())
    return is_free and is_wide and not (model._ordinary_kriging or model._aug_batch_shape)
