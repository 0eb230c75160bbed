"""The GP itself, as plain tensors. `DerivGP` and the models of a run are shells around it."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.models.solvers.choice import solver_for


@dataclass(frozen=True)
class GaussianProcess:
    """A prior and its observations' noise, differentiable in their hyperparameters.

    Outputs are a batch dimension of the data. Where the kernel and the noise lack that dimension,
    all the outputs share one factor of the covariance.

    Attributes:
        noise: Gives the `... x N` variances of any observed rows, as `Noise` does.
    """

    prior: Prior
    noise: Callable[[Rows], Tensor]

    def log_likelihood(self, rows: Rows) -> Tensor:
        """`log N(y; m, K + noise)`, for each member of the batch."""
        kernel, observed, noise = self.prior.kernel, rows.functionals, self.noise(rows)
        residual = rows.targets - self.prior.mean(observed)
        trend = is_value(observed) if self.prior.ordinary else None
        solver = solver_for(kernel, observed, noise)
        return solver.log_density(kernel, observed, noise, residual, trend)

    def posterior(self, data: Observations, units: Units | None = None) -> ExactPosterior:
        """Given data in the model's units. Without `units`, those are the user's too."""
        return ExactPosterior.of(self.prior, units or Units.of(None, data.X), data, self.noise)
