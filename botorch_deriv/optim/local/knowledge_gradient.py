"""The local searches that are special to d-KG: stochastic ascent, and over a direction too."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn.functional import pad
from torch.optim.adam import adam

from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.acquisition.kg.knowledge_gradient import qDerivKG
from botorch_deriv.optim.region import Nonlinear, composed
from botorch_deriv.optim.scales import variation_lengths

Search = Callable[..., tuple[Tensor, Tensor]]

_STEPS = 25
_FIRST_STEP = 0.15  # Of a correlation length.
_ADAM: dict[str, Any] = {
    "beta1": 0.6,
    "beta2": 0.9,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": True,
    "foreach": False,
}


def stochastic_ascent(
    starts: Tensor,
    criterion: qDerivKG,
    lower_bounds: Tensor,
    upper_bounds: Tensor,
    options: Mapping[str, Any],
    fixed_features: Mapping[int, float | Tensor] | None = None,
    timeout_sec: float | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """A `gen_candidates` that draws fresh fantasies at every step, after Wu et al. (2017).

    The steps are Adam's, which suit a criterion of any scale.
    """
    if not isinstance(criterion, qDerivKG) or any(constraints.values()):
        raise UnsupportedError(
            "options: the 'stochastic' method takes a d-KG criterion on a box, with no "
            "constraints. Leave the method out."
        )
    deadline = time.monotonic() + (torch.inf if timeout_sec is None else timeout_sec)
    X, steps = starts.detach().clone(), options.get("maxiter", _STEPS)
    lower, upper = lower_bounds.expand_as(X).clone(), upper_bounds.expand_as(X).clone()
    for index, value in (fixed_features or {}).items():
        column = value.unsqueeze(-1) if isinstance(value, Tensor) else value
        X[..., index] = lower[..., index] = upper[..., index] = column
    lengths = variation_lengths(criterion, upper_bounds - lower_bounds)
    mean, mean_square = torch.zeros_like(X), torch.zeros_like(X)
    count = torch.zeros((), device="cpu")  # Adam reads it at every step.
    for step in range(1, steps + 1):
        value = criterion._for_ascent(step)(X.requires_grad_())
        slope = torch.autograd.grad(value, X, torch.ones_like(value))[0] * lengths
        move, rate = torch.zeros_like(X), _FIRST_STEP * (1 - (step - 1) / steps)
        # The class `Adam` would import torch's compiler, which takes longer than the search.
        adam([move], [slope], [mean], [mean_square], [], [count], lr=rate, **_ADAM)
        X = torch.addcmul(X.detach(), move, lengths).clamp(lower, upper)
        if time.monotonic() > deadline:
            break
    with torch.no_grad():
        return X, criterion._for_ranking()(X)


@dataclass
class JointSearch:
    """Wraps a `gen_candidates` to search the direction too, as d more unconstrained columns.

    `optimize_acqf` hands back only the points, so `found` keeps each result's points, value and
    direction.
    """

    search: Search
    found: list[tuple[Tensor, float, Tensor]] = field(default_factory=list)

    def __call__(
        self,
        starts: Tensor,
        criterion: qDirectionalKG,
        lower_bounds: Tensor,
        upper_bounds: Tensor,
        nonlinear_inequality_constraints: Nonlinear | None = None,
        **settings: Any,
    ) -> tuple[Tensor, Tensor]:
        d = starts.shape[-1]
        nonlinear = composed(nonlinear_inequality_constraints, lambda X: X[..., :d])
        axes = criterion._best_axis(criterion._model_points(starts))
        wide, values = self.search(
            torch.cat([starts, axes.unsqueeze(-2).expand_as(starts)], -1),
            criterion._joint(),
            pad(lower_bounds, (0, d), value=-2.0),
            pad(upper_bounds, (0, d), value=2.0),
            nonlinear_inequality_constraints=nonlinear,
            **settings,
        )
        X, directions = wide[..., :d], criterion._in_user_units(wide[..., 0, d:])
        self.found.extend(zip(X, values.tolist(), directions, strict=True))
        return X, values

    def direction(self, X: Tensor) -> Tensor:
        """The direction found with this batch or, in a sequential search, with its last point."""

        def mismatch(result: tuple[Tensor, float, Tensor]) -> tuple[float, float]:
            points, value, _ = result
            return float((points - X[-len(points) :]).norm()), -value

        return min(self.found, key=mismatch)[2]
