"""An Ax generation strategy that learns from gradients."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.core import Experiment, Metric, RangeParameter
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from botorch_deriv.acquisition.qei.noisy_ei import qLogAnalyticNoisyEI
from botorch_deriv.integrations.ax_registry import register_with_ax
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.numerics.checks import checked_device
from botorch_deriv.tuning.proposers.design import design_size

_SEARCH = {"num_restarts": 8, "raw_samples": 256}


def ax_strategy(
    client: Any,
    gradients: Mapping[str, str] | None = None,
    *,
    acquisition: type = qLogAnalyticNoisyEI,
    acquisition_options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> GenerationStrategy:
    """An Ax generation strategy: Sobol points, and then Ax's modular generator on a `DerivGP`.

    Ax's outcome transforms are off, since they would rescale values and gradients apart.

    Args:
        client: An Ax `Client` or `Experiment`, whose parameters and objective are configured.
        gradients: For any range parameters, the name of the metric that holds the objective's
            partial derivative, in the parameter's own units. They are added as tracking metrics.
        acquisition: An acquisition class of BoTorch's, or any of ours but `qDirectionalKG`.
        acquisition_options: Keyword arguments for that class.
        seed: The seed of the Sobol points.
        device: Where the model is fitted and searched. None is the CPU. A saved client keeps it.

    Returns:
        A `GenerationStrategy`, to pass to the client's `set_generation_strategy`.

    Example:
        >>> client.set_generation_strategy(ax_strategy(client, {"rate": "dloss_drate"}))
    """
    register_with_ax()
    # By its name, since Ax cannot save a `torch.device`.
    placement = {} if device is None else {"torch_device": str(checked_device(device))}
    experiment = client if isinstance(client, Experiment) else client._experiment
    options = _gradient_options(experiment, gradients) if gradients else {}
    metrics = [name for name in (gradients or {}).values() if name not in experiment.metrics]
    _track(client, experiment, [*dict.fromkeys(metrics)])
    generator = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec([ModelConfig(DerivGP, model_options=options)]),
            "botorch_acqf_class": acquisition,
            "botorch_acqf_options": dict(acquisition_options or {}),
            "transforms": [*MBM_X_trans, Derelativize],
            **placement,
        },
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": dict(_SEARCH)}},
    )
    size = design_size(len(experiment.search_space.tunable_parameters) - len(gradients or ()))
    at_least = partial(MinTrials, transition_to="DerivGP", use_all_trials_in_exp=True)
    enough = [at_least(size), at_least(2, count_only_trials_with_data=True)]
    sobol = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})
    start = GenerationNode("Sobol", [sobol], transition_criteria=enough)
    nodes = [start, GenerationNode("DerivGP", [generator])]
    return GenerationStrategy(name="Sobol+DerivGP", nodes=nodes)


def _gradient_options(experiment: Experiment, gradients: Mapping[str, str]) -> dict[str, Any]:
    """The model's options, in plain JSON for Ax to save."""
    config, parameters = experiment.optimization_config, experiment.search_space.parameters
    if config is None or len(config.objective.metric_names) != 1:
        raise ValueError("gradients are those of one objective metric. Configure that first.")
    ranges = [p for p in parameters.values() if isinstance(p, RangeParameter)]
    allowed = [p.name for p in ranges if not p.logit_scale]
    if unknown := [name for name in gradients if name not in allowed]:
        raise ValueError(
            f"gradients names {unknown}, but the ranges on a linear or log scale are {allowed}. "
            "Map each parameter's name to its metric's."
        )
    logs = [name for name in gradients if parameters[name].log_scale]
    return {"partials": {config.objective.metric_names[0]: dict(gradients)}, "log10": logs}


def _track(client: Any, experiment: Experiment, metrics: list[str]) -> None:
    """Add tracking metrics. Only a client's own method saves them to its database."""
    if hasattr(client, "configure_tracking_metrics"):
        client.configure_tracking_metrics(metrics)
    else:
        for name in metrics:
            experiment.add_metric(Metric(name))
