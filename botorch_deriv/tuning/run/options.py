"""The settings of a run."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import torch

from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.proposers.criteria.registry import RULES
from botorch_deriv.tuning.proposers.descents.convergence import Tolerances
from botorch_deriv.tuning.surrogate.hyperparameters import HYPERPARAMETERS


@dataclass(frozen=True)
class Options:
    """The arguments that `Optimizer`, `minimize` and `OptunaSampler` share, checked."""

    acquisition: str
    hyperparameters: str | None
    noisy: bool | None
    seed: int | None
    device: torch.device | str | None
    scope: str | None = None
    tolerances: Tolerances = field(default_factory=Tolerances)
    jac_cost: float | None = None

    def __post_init__(self) -> None:
        if self.acquisition not in (names := tuple(RULES)):
            raise ValueError(f"acquisition is {self.acquisition!r}. Choose from {names}.")
        if (method := self.hyperparameters) not in (None, *HYPERPARAMETERS):
            raise ValueError(
                f"hyperparameters is {method!r}. Choose from {HYPERPARAMETERS}, or None."
            )
        if (noisy := self.noisy) not in (True, False, None):
            raise ValueError(f"noisy is {noisy!r}. Pass True, False or None. The level is learned.")
        if self.scope not in ("global", "local", None):
            raise ValueError(f"scope is {self.scope!r}. Pass 'global', 'local' or None.")
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        checked_device(self.device)
        if (cost := self.jac_cost) is not None and (
            isinstance(cost, bool) or not (isinstance(cost, Real) and 0 <= cost < np.inf)
        ):
            raise ValueError(
                f"jac_cost is {cost!r:.80}. Pass what a gradient costs in evaluations of the "
                "value, as a number of at least 0, or None."
            )

    def is_local(self, space: Space) -> bool:
        """Whether a run in this space only descends. A scope that it rules out is refused."""
        if self.scope == "global" and not space.is_bounded:
            raise ValueError(
                "scope is 'global', but bounds has an open side. Give each input a finite range, "
                "or pass scope='local'."
            )
        if not (space.is_bounded or len(space.starts)):
            raise ValueError(
                "bounds has an open side, so the run descends from a start. Pass x0, or give each "
                "input a finite range."
            )
        is_local = self.scope == "local" or not space.is_bounded
        if is_local and not RULES[self.acquisition].has_descents:
            raise ValueError(
                f"acquisition is {self.acquisition!r}, which searches a whole box, but the run is "
                "local. Use 'auto', or give finite bounds and scope='global'."
            )
        return is_local
