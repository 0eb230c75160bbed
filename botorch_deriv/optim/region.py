"""Where a single point may lie: a box, fixed features and constraints."""

from collections.abc import Callable, Mapping

import torch
from botorch.optim.parameter_constraints import evaluate_feasibility
from botorch.utils.sampling import get_polytope_samples, sparse_to_dense_constraints
from torch import Tensor

from botorch_deriv.numerics.draws import shifted_sobol

Linear = list[tuple[Tensor, Tensor, float]]
Nonlinear = list[tuple[Callable[[Tensor], Tensor], bool]]

# Hit-and-run is a Python loop, and starting points need not be exactly uniform.
_MAX_POLYTOPE_POINTS, _BURN_IN, _THINNING = 256, 200, 6


class Region:
    """Draws feasible points, and moves them feasibly. Constraints are in BoTorch's format."""

    def __init__(
        self,
        bounds: Tensor,
        fixed_features: Mapping[int, float | Tensor] | None = None,
        inequalities: Linear | None = None,
        equalities: Linear | None = None,
        nonlinear: Nonlinear | None = None,
    ) -> None:
        self.bounds = bounds.clone()
        for index, value in (fixed_features or {}).items():
            self.bounds[:, index] = value
        self.width = self.bounds[1] - self.bounds[0]
        self._inequalities, self._equalities = inequalities or None, equalities or None
        self._nonlinear = nonlinear or None

    def draw(self, count: int, seed: int) -> Tensor:
        """Up to `count` well-spread feasible points."""
        if self._inequalities or self._equalities:
            X = get_polytope_samples(
                min(count, _MAX_POLYTOPE_POINTS),
                self.bounds,
                self._inequalities,
                self._equalities,
                seed=seed,
                n_burnin=_BURN_IN,
                n_thinning=_THINNING,
            )
        else:
            U = shifted_sobol(count, len(self.width), seed, self.bounds)
            X = self.bounds[0] + self.width * U
        X = X.clamp(*self.bounds)
        if self._nonlinear and not len(X := X[self._satisfies_nonlinear(X)]):
            raise ValueError(
                f"nonlinear_inequality_constraints hold at none of {count} random points. "
                "Raise raw_samples, or pass feasible batch_initial_conditions."
            )
        return X

    def admitted(self, X: Tensor) -> Tensor:
        """Clamp `n x d` points to the box, and keep those that satisfy the constraints."""
        X = X.clamp(*self.bounds)
        if not any(constraints := (self._inequalities, self._equalities, self._nonlinear)):
            return X
        return X[evaluate_feasibility(X.unsqueeze(-2), *constraints)]

    def move(self, X: Tensor, step: Tensor) -> Tensor:
        """Go as far as is feasible along `step`, which is in shares of the box's width."""
        if not (self._inequalities or self._equalities or self._nonlinear):
            return X.addcmul(step, self.width).clamp(*self.bounds)
        d = X.shape[-1]
        if self._equalities:
            normals = sparse_to_dense_constraints(d, self._equalities)[0].to(X) * self.width
            step = (step - step @ torch.linalg.pinv(normals) @ normals) * self.width
            room = torch.where(step > 0, self.bounds[1] - X, self.bounds[0] - X)
            step = step * _share(room / step, step != 0)
        else:
            step = (X + step * self.width).clamp(*self.bounds) - X
        if self._inequalities:
            A, b = (part.to(X) for part in sparse_to_dense_constraints(d, self._inequalities))
            approach = -step @ A.T
            step = step * _share((X @ A.T - b.T) / approach, approach > 0)
        moved = (X + step).clamp(*self.bounds)
        if self._nonlinear:
            return moved.where(self._satisfies_nonlinear(moved).unsqueeze(-1), X)
        return moved

    def _satisfies_nonlinear(self, X: Tensor) -> Tensor:
        return evaluate_feasibility(
            X.unsqueeze(-2), nonlinear_inequality_constraints=self._nonlinear, tolerance=0.0
        )


def composed(constraints: Nonlinear | None, inner: Callable[[Tensor], Tensor]) -> Nonlinear | None:
    """The same constraints, on variables that `inner` maps to points."""

    def compose(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda U: function(inner(U))

    return [(compose(function), intra) for function, intra in constraints or ()] or None


def _share(limits: Tensor, applies: Tensor) -> Tensor:
    """The share of each step, at most 1, that keeps within all the limits that apply."""
    return limits.where(applies, 1.0).amin(-1, keepdim=True).clamp(0, 1)
