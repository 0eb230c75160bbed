"""The tuning scripts as tasks with named parameters."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_deriv import Real

BUDGETS = {"Airline": 60, "Logistic": 30, "Network": 30, "Flights": 30}


class Task(NamedTuple):
    """`loss` gives the value with its gradient, and `value` gives it alone, for less."""

    bounds: Any
    loss: Callable[[Any], tuple[Any, Any]]
    value: Callable[[Any], Any]
    budget: int


def tuning_task(name: str) -> Task:
    """Its data are loaded only now."""
    key, budget = name.lower(), BUDGETS[name]
    script = import_module(f"benchmarks.tuning.{key if key in ('airline', 'flights') else 'mnist'}")
    if key != "airline":
        return Task(script.BOUNDS.get(key, script.BOUNDS), script.loss, script.value, budget)
    return Task(
        {str(i): Real(*pair) for i, pair in enumerate(script.BOUNDS)},
        lambda x: script.loss(np.array([*x.values()])),
        lambda x: script.value(torch.tensor([*x.values()], dtype=torch.float64)),
        budget,
    )
