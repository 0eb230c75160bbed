"""When a model is approximated, by how many inducing variables, and within what limits."""

from dataclasses import dataclass

from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.validation import MAX_ROWS, check_size
from botorch_deriv.models.solvers.choice import has_exact_solver
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.numerics.golden_sequence import golden_sequence
from botorch_deriv.numerics.tensors import broadcast_shape

SOLVER_NAMES = "auto", "exact", "approximate"
NUM_INDUCING = 3000
MAX_DERIVATIVES = 100  # At a point. With more, a fit's sample would hold too few points.
_FEWEST_FITTED = 1000  # Rows. A fit of so many takes about a second.


@dataclass(frozen=True)
class Approximation:
    """A user's choice of `solver` and `num_inducing`."""

    solver: str = "exact"
    num_inducing: int = NUM_INDUCING

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str) or self.solver not in SOLVER_NAMES:
            raise ValueError(f"solver is {self.solver!r}. Choose from {SOLVER_NAMES}.")
        check_count("num_inducing", self.num_inducing, most=MAX_ROWS)

    def is_surely_exact(self, num_rows: int) -> bool:
        """Whether so many rows are solved exactly, whatever they observe."""
        return num_rows <= (self.num_inducing if self.solver == "approximate" else MAX_ROWS)

    def applies(self, kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> bool:
        """Whether these observations are approximated. It refuses those that no solver can take."""
        if self.is_surely_exact(len(observed)):
            return False
        width = max(sites.num_derivatives for sites in observed.groups)
        if self.solver != "approximate":
            if has_exact_solver(kernel, observed, noise):
                return False
            if self.solver == "exact" or width > MAX_DERIVATIVES:
                check_size(len(observed))
        if width > MAX_DERIVATIVES:
            raise ValueError(
                f"solver is 'approximate', which takes at most {MAX_DERIVATIVES} derivatives a "
                f"point, but there are {width:,}. Pass solver='auto', or keep fewer of them."
            )
        shapes = (sites.batch_shape for sites in observed.groups)
        factors = broadcast_shape(kernel.batch_shape, noise.shape[:-1], *shapes).numel()
        if self.num_inducing > (most := int(MAX_ROWS / factors**0.5)):
            raise ValueError(
                f"num_inducing is {self.num_inducing:,}, but for a batch of {factors:,} models the "
                f"limit is {most:,}. Pass a smaller one, or build the models one at a time."
            )
        return True

    def sample(self, data: Observations) -> Observations:
        """The points that a fit uses: a fixed sample, with about `num_inducing` rows.

        The hyperparameters then suit the detail that the posterior can resolve. Many small groups
        would use more of the data, but can mistake a smooth function's structure for noise.
        """
        observed = data.observed()
        keys = golden_sequence(len(observed), observed.device)
        keys[(~data.Y.isnan()).to(keys).argmax(-2)] = 0  # Ordinary kriging needs a value.
        order = keys.argsort()
        is_kept = observed[order].sum(-1).cumsum(0) <= max(self.num_inducing, _FEWEST_FITTED)
        return data.at(order[is_kept].sort().values)
