"""The GP itself, as plain tensors. `DerivGP` and the models of a run are shells around it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.models.solvers.approximation import Approximation
from botorch_deriv.models.solvers.choice import solver_for
from botorch_deriv.models.solvers.inducing import summarised
from botorch_deriv.models.solvers.products import covariance_product
from botorch_deriv.numerics.tensors import broadcast_shape, map_tensors

_MAX_ENTRIES = 4 * MAX_ROWS**2  # Of all the outputs' factors: 3 GB in float64.


@dataclass(frozen=True)
class GaussianProcess:
    """A prior and its observations' noise, differentiable in their hyperparameters.

    Outputs are a batch dimension of the data. Where the kernel and the noise lack that dimension,
    all the outputs share one factor of the covariance.

    Attributes:
        noise: Gives the `... x N` variances of any observed rows, as `Noise` does.
        approximation: When the posterior is approximate. By default, never.
    """

    prior: Prior
    noise: Callable[[Rows], Tensor]
    approximation: Approximation = Approximation()  # noqa: RUF009 (frozen)

    def log_likelihood(self, rows: Rows) -> Tensor:
        """`log N(y; m, K + noise)`, for each member of the batch."""
        kernel, observed, noise = self.prior.kernel, rows.functionals, self.noise(rows)
        residual = rows.targets - self.prior.mean(observed)
        trend = is_value(observed) if self.prior.ordinary else None
        solver = solver_for(kernel, observed, noise)
        return solver.log_density(kernel, observed, noise, residual, trend)

    @torch.no_grad()
    def information(self, rows: Rows, nearby: Iterable["GaussianProcess"]) -> Tensor:
        """The `p x p` curvature of minus the log likelihood, along the steps to p nearby GPs.

        It is the average of the observed and the expected information, which needs no traces:
        `vᵀK⁻¹v` for `v = dK α / √2 + dm` and `α = K⁻¹(y − m)`. There must be no batch.
        """
        kernel, observed, noise = self.prior.kernel, rows.functionals, self.noise(rows)
        solver = solver_for(kernel, observed, noise).of(kernel, observed, noise)
        trend = is_value(observed) if self.prior.ordinary else None
        whitened = solver.log_density_of(rows.targets - self.prior.mean(observed), trend)[1]
        weights = 0.5**0.5 * solver.solve(whitened[:1])

        def moved(gp: GaussianProcess) -> Tensor:
            signal = covariance_product(gp.prior.kernel, observed, weights, observed)
            return signal + gp.noise(rows) * weights[0] + gp.prior.mean(observed)

        here = moved(self)
        changes = solver.whiten(torch.stack([moved(gp) - here for gp in nearby]))
        return changes @ changes.mT

    def posterior(self, data: Observations, units: Units | None = None) -> ExactPosterior:
        """Given data in the model's units. Without `units`, those are the user's too."""
        units, most = units or Units.of(None, data.X), self.approximation.num_inducing
        if not self.is_approximate(data):
            return ExactPosterior.of(self.prior, units, data, self.noise)
        with torch.inference_mode(False), torch.no_grad():
            empty = map_tensors(Tensor.clone, ExactPosterior(self.prior, units))
            return replace(empty, system=summarised(empty.prior, data, self.noise, most))

    @torch.no_grad()
    def is_approximate(self, data: Observations) -> bool:
        """Whether these data go to the approximate solver. Those that none can take are refused."""
        if self.approximation.is_surely_exact(int(data.observed().sum())):
            return False
        rows = data.rows()
        return self.approximation.applies(self.prior.kernel, rows.functionals, self.noise(rows))

    @torch.no_grad()
    def check_factors(self, data: Observations, num_outputs: int) -> None:
        """Refuse outputs whose exact factors would together be too large to hold."""
        if num_outputs * int(data.observed().sum()) ** 2 <= _MAX_ENTRIES:
            return
        kernel, rows = self.prior.kernel, data.rows()
        system = kernel, rows.functionals, (noise := self.noise(rows))
        count = broadcast_shape(kernel.batch_shape, noise.shape[:-1])[-1:].numel()
        if count * (size := solver_for(*system).size(*system)) ** 2 > _MAX_ENTRIES:
            raise ValueError(
                f"train_Y has {count:,} outputs that each need a factor of {size:,} rows, and the "
                f"limit is {int(_MAX_ENTRIES // size**2):,}. Share a covar_module between them, "
                "pass solver='approximate', or use a ModelListGP."
            )
