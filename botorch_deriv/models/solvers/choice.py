"""Choosing the cheapest solver for some observations."""

from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.models.data.validation import MAX_ROWS, check_size
from botorch_deriv.models.solvers.base import Solver
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.subspace import SubspaceSolver

SOLVERS: list[type[Solver]] = [DenseSolver, SubspaceSolver]


def solver_for(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> type[Solver]:
    """The one with the smallest dense factor. It refuses observations that are too many for all."""
    sizes = {solver: solver.size(kernel, observed, noise) for solver in SOLVERS}
    best = min(sizes, key=sizes.__getitem__)
    if sizes[best] > MAX_ROWS:
        check_size(len(observed))
    return best


def has_exact_solver(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> bool:
    """Whether `solver_for` would take these observations."""
    return any(solver.size(kernel, observed, noise) <= MAX_ROWS for solver in SOLVERS)
