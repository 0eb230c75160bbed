"""A criterion and its starts, in units that suit a local search."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from scipy.optimize import OptimizeResult
from torch import Tensor

from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.optimizers.lbfgs import Limits, lbfgs
from botorch_deriv.optim.region import Linear

Fixed = Mapping[int, float | Tensor]


class Rescaled(AcquisitionFunction):
    """`criterion(origin + unit · U)`. Fixed features keep their own units.

    Attributes:
        starts: `b x q x d`, with the fixed features in place.
        bounds: `2 x d`, infinite for a fixed feature.
    """

    def __init__(
        self,
        criterion: AcquisitionFunction,
        starts: Tensor,
        bounds: Tensor,
        unit: Tensor,
        fixed_features: Fixed | None,
    ) -> None:
        super().__init__(getattr(criterion, "model", None))
        self.criterion, self._box, starts = criterion, bounds.clone(), starts.detach().clone()
        self.origin, self.unit = bounds[0].nan_to_num(neginf=0.0), unit.where(unit > 0, 1.0)
        self._calibration: tuple[Tensor, Tensor] | None = None
        self._is_fixed = torch.zeros_like(unit, dtype=torch.bool)
        for index, value in (fixed_features or {}).items():
            self.origin[index], self.unit[index], self._is_fixed[index] = 0, 1, True
            self._box[0, index], self._box[1, index] = -torch.inf, torch.inf
            starts[..., index] = value.unsqueeze(-1) if isinstance(value, Tensor) else value
        self.starts, self.bounds = ((X - self.origin) / self.unit for X in (starts, self._box))

    def forward(self, U: Tensor) -> Tensor:
        values = self.criterion(self.unscaled(U))
        if self._calibration is None:
            return values
        level, spread = self._calibration
        return (values - level) / spread

    def points(self, U: Tensor) -> Tensor:
        """The points in the user's units. Rounding moves none off a face, or out of the box."""
        return self.unscaled(U).where(self.bounds[1] > U, self._box[1]).clamp(*self._box)

    def search(self, limits: Limits) -> tuple[Tensor, Tensor]:
        """Run L-BFGS from each start. Returns the rescaled maximisers and their values."""
        lower, upper = (self.starts.where(self._is_fixed, end).flatten(1) for end in self.bounds)
        flat, shape = self.starts.flatten(1), self.starts.shape
        U, values = lbfgs(lambda rows: self(rows.view(-1, *shape[1:])), flat, lower, upper, limits)
        return U.view(shape), values

    def calibrate(self) -> None:
        """Shift the best start's value to 0 and, except in logs, scale the steepest slope to 1."""
        with torch.set_grad_enabled(not getattr(self.criterion, "_log", False)):
            values = self(U := self.starts.detach().requires_grad_())
            level, spread = values.detach().max().nan_to_num(0.0, 0.0, 0.0), U.new_ones(())
            if values.requires_grad:
                slope = torch.autograd.grad(values.sum(), U)[0].abs().max()
                spread = slope.where(slope > 0, 1.0)
        self._calibration = level, spread

    def linear(self, constraints: Linear | None) -> Linear | None:
        """The same constraints on U, each with a largest coefficient of 1."""
        rescaled = []
        for indices, coefficients, bound in constraints or ():
            inputs = indices if indices.dim() == 1 else indices[:, -1]
            weights = coefficients * self.unit[inputs]
            size, rest = weights.abs().max(), bound - (coefficients * self.origin[inputs]).sum()
            rescaled.append((indices, weights / size, float(rest / size)))
        return rescaled or None

    def callback(self, original: Callable[..., Any]) -> Callable[..., Any]:
        """A callback for SciPy that hands `original` its points in the user's units.

        They are flat and lack the fixed features, as BoTorch's own are. A result's other fields
        are those of the rescaled problem, so only `x` is passed on.
        """
        origin, unit = (on_host(each[~self._is_fixed]) for each in (self.origin, self.unit))

        def translated(state: Any) -> Any:
            if isinstance(state, OptimizeResult):
                return OptimizeResult(x=translated(state.x))
            return (origin + unit * state.reshape(-1, len(unit))).ravel()

        @wraps(original)  # SciPy reads the signature, to choose what it passes.
        def called(*args: Any, **kwargs: Any) -> Any:
            return original(*map(translated, args), **{k: translated(v) for k, v in kwargs.items()})

        return called

    def unscaled(self, U: Tensor) -> Tensor:
        return torch.addcmul(self.origin, self.unit, U)
