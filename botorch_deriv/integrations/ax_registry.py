"""`DerivGP` and our acquisitions in Ax's modular generator, and in its storage."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.input_constructors.covar_modules import (
    covar_module_argparse,
)
from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage import botorch_modular_registry as storage
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_deriv.acquisition.deriv_ei import DerivEI, LogDerivEI
from botorch_deriv.acquisition.expected_loss import ExpectedLoss
from botorch_deriv.acquisition.knowledge_gradient import qDerivKG, qLogDerivKG
from botorch_deriv.acquisition.multipoint_ei import qAnalyticEI, qLogAnalyticEI
from botorch_deriv.acquisition.multipoint_pi import qAnalyticPI
from botorch_deriv.acquisition.noisy_ei import qAnalyticNoisyEI, qLogAnalyticNoisyEI
from botorch_deriv.acquisition.quantile_ei import qAnalyticEQI, qLogAnalyticEQI
from botorch_deriv.kernels.tensor_matern import TensorMaternKernel
from botorch_deriv.models.deriv_gp import DerivGP

# What each class needs from Ax, beside the model and the direction.
_NEEDS: dict[tuple[type, ...], tuple[str, ...]] = {
    (qAnalyticEI, qLogAnalyticEI, qAnalyticPI): ("best_f", "X_pending"),
    (qAnalyticNoisyEI, qLogAnalyticNoisyEI): ("X_baseline", "X_pending"),
    (qAnalyticEQI, qLogAnalyticEQI): ("X_baseline", "X_pending"),
    (qDerivKG, qLogDerivKG): ("bounds", "observe", "X_pending"),
    (DerivEI, LogDerivEI): ("best_f",),
    (ExpectedLoss,): ("bounds",),
}


@cache
def register_with_ax() -> None:
    """Let Ax build, save and load `DerivGP` and our acquisitions. Call it before loading.

    After it, `ModelConfig(botorch_model_class=DerivGP)` and `botorch_acqf_class=qLogAnalyticEI`
    work in a generator of your own. `ax_strategy` calls it for you.

    Example:
        >>> register_with_ax()
        >>> client = Client.load_from_json_file("client.json")
    """
    submodel_input_constructor.register(DerivGP)(_model_inputs)
    storage.register_model(DerivGP)
    storage.register_kernel(TensorMaternKernel)
    for classes, needs in _NEEDS.items():
        for acquisition in classes:
            # BoTorch's decorator would drop any outcome constraints without a word.
            ACQF_INPUT_CONSTRUCTOR_REGISTRY[acquisition] = partial(_acquisition_inputs, needs)
            storage.register_acquisition_function(acquisition)


def _model_inputs(
    botorch_model_class: type[Model],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    surrogate: Surrogate,
) -> dict[str, Any]:
    """The options "partials" and "log10" are `ax_strategy`'s. Any others are `DerivGP`'s."""
    if model_config.likelihood_class or model_config.input_transform_classes not in (
        DEFAULT,
        [Normalize],
    ):
        raise UnsupportedError(
            "ModelConfig: DerivGP has its own likelihood and normalises its inputs. Leave out "
            "likelihood_class and input_transform_classes."
        )
    options, X = dict(model_config.model_options), dataset.X
    partials, logs = options.pop("partials", {}), options.pop("log10", [])
    bounds = X.new_tensor(search_space_digest.bounds).T
    inputs = {
        **DerivGP.construct_inputs(dataset),
        "input_transform": Normalize(len(bounds.T), bounds=bounds),
    }
    if (kernel := model_config.covar_module_class) is not None:
        settings = model_config.covar_module_options
        inputs["covar_module"] = kernel(
            **covar_module_argparse(
                kernel, dataset=dataset, botorch_model_class=SingleTaskGP, **settings
            )
        )
    if metrics := partials.get(dataset.outcome_names[0]):
        tables = {table.outcome_names[0]: table for table in surrogate.training_data}
        sources = [tables.get(metrics.get(name)) for name in dataset.feature_names]
        is_log = torch.tensor([name in logs for name in dataset.feature_names], device=X.device)
        stretch = torch.where(is_log, math.log(10) * 10**X, 1.0)
        inputs["train_dY"] = stretch * _columns(X, sources, lambda table: table.Y)
        if all(table.Yvar is not None for table in sources if table is not None):
            inputs["train_dYvar"] = stretch.square() * _columns(
                X, sources, lambda table: table.Yvar
            )
    return {**inputs, **options}


def _columns(
    X: Tensor, tables: Sequence[SupervisedDataset | None], field: Callable[..., Tensor]
) -> Tensor:
    """Each table's numbers at the rows of X, or NaN. A point's repeats are paired off in order."""
    result = torch.full_like(X, torch.nan)
    for column, table in enumerate(tables):
        if table is not None:
            own, same = ((X.unsqueeze(-2) == points).all(-1) for points in (X, table.X))
            is_pair = same & (same.cumsum(-1) == own.tril().sum(-1, keepdim=True))
            rows, sources = is_pair.nonzero().T
            result[rows, column] = field(table)[sources, 0]
    return result


def _acquisition_inputs(
    needs: tuple[str, ...],
    model: Model,
    X_baseline: Tensor,
    bounds: Sequence[tuple[float, float]],
    posterior_transform: Any = None,
    X_pending: Tensor | None = None,
    training_data: Any = None,
    **options: Any,
) -> dict[str, Any]:
    if model.num_outputs != 1 or {"constraints", "objective", "ref_point"} & set(options):
        raise UnsupportedError(
            "Our acquisitions take one objective and no outcome constraint. For those, keep "
            "DerivGP and use BoTorch's qLogNoisyExpectedImprovement or qLogNEHVI."
        )
    # A weight on the one output says only which way is up, and a flag keeps the fast path.
    maximize = posterior_transform is None or bool(posterior_transform.weights.sum() > 0)
    with torch.no_grad():
        if X_pending is not None and "X_pending" not in needs:
            model = model.condition_on_observations(X_pending, model.posterior(X_pending).mean)
            X_baseline = torch.cat([X_baseline, X_pending])
        means = model.posterior(X_baseline.unsqueeze(-2)).mean
    seen = model._data.observed()[:, 1:].any(0) if isinstance(model, DerivGP) else torch.empty(0)
    known = {
        "best_f": means.max() if maximize else means.min(),
        "X_baseline": X_baseline,
        "X_pending": X_pending,
        "bounds": X_baseline.new_tensor(bounds).T,
        "observe": seen.nonzero()[:, 0].tolist(),
    }
    return {"model": model, "maximize": maximize, **{n: known[n] for n in needs}, **options}
