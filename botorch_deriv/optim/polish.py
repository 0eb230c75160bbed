"""BoTorch's local search, on a problem put into units that suit its tolerances."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim.parameter_constraints import evaluate_feasibility
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.optim.region import Linear, Nonlinear
from botorch_deriv.optim.scales import variation_lengths

# L-BFGS-B first assumes unit curvature. A criterion has about that in this share of a lengthscale.
_UNIT = 0.5
_TOLERANCE, _MAX_ITERATIONS = 1e-4, 60
# Of a line search. A maximum can be a millionth of the first step wide, but an estimated
# criterion would spend the further trials on its own error.
_TRIALS, _EXACT_TRIALS = 6, 20


class _Rescaled(AcquisitionFunction):
    """`(criterion(origin + unit · U) − level) / spread`."""

    def __init__(self, criterion: AcquisitionFunction, origin: Tensor, unit: Tensor) -> None:
        super().__init__(getattr(criterion, "model", None))
        self.criterion, self.origin, self.unit = criterion, origin, unit
        self.level, self.spread = origin.new_zeros(()), origin.new_ones(())

    def points(self, U: Tensor) -> Tensor:
        return torch.addcmul(self.origin, self.unit, U)

    def forward(self, U: Tensor) -> Tensor:
        return (self.criterion(self.points(U)) - self.level) / self.spread

    def calibrate(self, U: Tensor) -> None:
        """Make the best start 0 and, unless it is a logarithm, the steepest slope 1."""
        with torch.set_grad_enabled(not getattr(self.criterion, "_log", False)):
            values = self(U := U.detach().requires_grad_())
            self.level = values.detach().max().nan_to_num(0.0, 0.0, 0.0)
            if values.requires_grad:
                slope = torch.autograd.grad(values.sum(), U)[0].abs().max()
                self.spread = slope.where(slope > 0, 1.0)

    def linear(self, constraints: Linear | None) -> Linear | None:
        """The same constraints on U, each with a largest coefficient of 1."""
        rescaled = []
        for indices, coefficients, bound in constraints or ():
            inputs = indices if indices.dim() == 1 else indices[:, -1]
            weights = coefficients * self.unit[inputs]
            size, rest = weights.abs().max(), bound - (coefficients * self.origin[inputs]).sum()
            rescaled.append((indices, weights / size, float(rest / size)))
        return rescaled or None

    def nonlinear(self, constraints: Nonlinear | None) -> Nonlinear | None:
        def composed(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda U: function(self.points(U))

        return [(composed(function), intra) for function, intra in constraints or ()] or None


def polish(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Tensor,
    upper_bounds: Tensor,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    nonlinear_inequality_constraints: Nonlinear | None = None,
    options: dict[str, Any] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    timeout_sec: float | None = None,
    lengths: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """A `gen_candidates` for `optimize_acqf` whose result does not depend on any units."""
    origin = lower_bounds.clone()
    if lengths is None:
        lengths = variation_lengths(acquisition_function, upper_bounds - lower_bounds)
    unit = (_UNIT * lengths).where(lengths > 0, 1.0)
    lower, upper = lower_bounds.clone(), upper_bounds.clone()
    starts = initial_conditions.clone()
    for index, value in (fixed_features or {}).items():
        origin[index], unit[index], lower[index], upper[index] = 0, 1, -torch.inf, torch.inf
        starts[..., index] = value.unsqueeze(-1) if isinstance(value, Tensor) else value
    criterion = judge = acquisition_function
    if isinstance(criterion, Criterion):
        criterion, judge = criterion._for_search(), criterion._for_ranking()
    rescaled = _Rescaled(criterion, origin, unit)
    starts = (starts - origin) / unit
    rescaled.calibrate(starts)
    constraints = (
        rescaled.linear(inequality_constraints),
        rescaled.linear(equality_constraints),
        rescaled.nonlinear(nonlinear_inequality_constraints),
    )
    options = options or {}
    method = options.get("method", "L-BFGS-B")
    is_batched = not any(constraints) and timeout_sec is None and method == "L-BFGS-B"
    if is_batched:
        is_exact = starts.shape[-2] == 1 and getattr(criterion, "_is_exact", True)
        options = {"maxls": _EXACT_TRIALS if is_exact else _TRIALS, **options}
    with _stalling_as_convergence():
        U, _ = gen_candidates_scipy(
            starts,
            rescaled,
            (lower - origin) / unit,
            (upper - origin) / unit,
            *constraints,
            options=_with_defaults(options, is_batched),
            fixed_features=fixed_features,
            timeout_sec=timeout_sec,
        )
    X = rescaled.points(U).clamp(lower, upper)
    if nonlinear_inequality_constraints:
        X = _retreat(X, rescaled.points(starts), nonlinear_inequality_constraints)
    with torch.no_grad():
        return X, judge(X)


def _retreat(X: Tensor, starts: Tensor, constraints: Nonlinear) -> Tensor:
    """SLSQP ends a little outside a curved constraint. Go back towards the start until inside."""
    for exponent in range(-8, 1):
        inside = evaluate_feasibility(X, nonlinear_inequality_constraints=constraints, tolerance=0)
        X = X.where(inside[..., None, None], X.lerp(starts, 10.0**exponent))
    return X


@contextmanager
def _stalling_as_convergence() -> Iterator[None]:
    """A line search that meets the criterion's own error has gone as far as is useful.

    BoTorch would warn, whatever the filters, and start again.
    """
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        if "ABNORMAL" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=2)


def _with_defaults(options: dict[str, Any], is_batched: bool) -> dict[str, Any]:
    defaults: dict[str, Any] = {"maxiter": _MAX_ITERATIONS}
    if is_batched:
        # The batched L-BFGS-B takes its tolerance in units of eps, and only one of the two forms.
        factr = None if "ftol" in options else _TOLERANCE / torch.finfo(torch.float64).eps
        return {**defaults, "factr": factr, **options}
    return {**defaults, "ftol": _TOLERANCE / 100, **options}
