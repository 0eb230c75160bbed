"""A positive hyperparameter and its prior, for a plain vector and for a GPyTorch module alike.

It is stored as a logarithm and has its prior there. That is the scale on which the likelihood is
closest to quadratic, so fits take few steps.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import GreaterThan
from gpytorch.priors import NormalPrior
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

_ROOT_2PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Positive:
    """`floor + exp(raw)`, whose logarithm is normal about that of `median`.

    Attributes:
        headroom: The multiple of the median at which a fit starts.
        pooling: If given, the prior is on the mean of the raw entries, and each entry is normal
            about that mean with this standard deviation.
    """

    median: float
    spread: float
    floor: float = 0.0
    headroom: float = 1.0
    pooling: float | None = None

    @property
    def start(self) -> float:
        """The raw value at which a fit starts."""
        return math.log(self.headroom * self.median - self.floor)

    def log_prior(self, raw: Array) -> tuple[Array, Array]:
        """The log density of `... x size` raw entries, and its gradient."""
        if self.pooling is None:
            excess = np.exp(raw)
            values = self.floor + excess
            density, slopes = _normal(np.log(values / self.median), self.spread)
            return density, slopes * excess / values
        level = raw.sum(-1, keepdims=True) / raw.shape[-1]
        of_level, by_level = _normal(level - math.log(self.median), self.spread)
        of_ratios, by_ratios = _normal(raw - level, self.pooling)
        return of_level + of_ratios, by_level / raw.shape[-1] + by_ratios

    def constraint(self) -> GreaterThan:
        """What makes a module store it in this way."""
        return GreaterThan(self.floor, transform=torch.exp, inv_transform=torch.log)

    def register(self, module: Module, name: str, kind: type[NormalPrior] = NormalPrior) -> None:
        """Give `module.name` this prior, and put it at its start."""
        prior = kind(math.log(self.median), self.spread)
        # Partials of module-level functions, because GPyTorch's own closures do not pickle.
        if self.pooling is None:
            closures = partial(_get_log, name), partial(_set_log, name)
            module.register_prior(f"log_{name}_prior", prior, *closures)
        else:
            closures = partial(_get_level, name), partial(_set_level, name)
            module.register_prior("log_level_prior", prior, *closures)
            closures = partial(_get_ratios, name), partial(_set_ratios, name)
            module.register_prior("log_ratio_prior", NormalPrior(0.0, self.pooling), *closures)
        _set(name, module, self.headroom * self.median)

    def register_logarithm(self, module: Module, name: str) -> None:
        """The same for a parameter that is the logarithm itself, with no floor."""
        prior = NormalPrior(math.log(self.median), self.spread)
        module.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))
        _set(name, module, self.start)


def _normal(offsets: Array, spread: float) -> tuple[Array, Array]:
    """The log density of `... x size` independent offsets from the mean, and its gradient."""
    slopes = offsets * -(spread**-2)
    normalizer = offsets.shape[-1] * math.log(_ROOT_2PI * spread)
    return 0.5 * (slopes * offsets).sum(-1) - normalizer, slopes


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Module, value: Tensor | float) -> None:
    module.initialize(**{name: value})


def _get_log(name: str, module: Module) -> Tensor:
    return _get(name, module).log()


def _set_log(name: str, module: Module, value: Tensor) -> None:
    _set(name, module, value.exp())


def _get_level(name: str, module: Module) -> Tensor:
    return _get(f"raw_{name}", module).mean(-1, keepdim=True)


def _set_level(name: str, module: Module, level: Tensor) -> None:
    _set(f"raw_{name}", module, level + _get_ratios(name, module))


def _get_ratios(name: str, module: Module) -> Tensor:
    return _get(f"raw_{name}", module) - _get_level(name, module)


def _set_ratios(name: str, module: Module, ratios: Tensor) -> None:
    _set(f"raw_{name}", module, _get_level(name, module) + ratios)
