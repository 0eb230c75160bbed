"""The exact posterior that the model and the acquisitions share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.kernels.functionals import Functionals, Sites, covariance, point_cost
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.models.posterior.members import Members
from botorch_deriv.models.posterior.prediction import Prediction
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.models.solvers.base import Predictor
from botorch_deriv.models.solvers.system import Cross, LinearSystem
from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.linalg import floored, inner
from botorch_deriv.numerics.mvn.mixtures import systematic_picks
from botorch_deriv.numerics.tensors import broadcast_shape, join, map_tensors

_TYPICAL_POINTS = 16  # So many of the data stand for all, where a prior varies between them.

Results = tuple[Tensor, ...]
Computation = Callable[["ExactPosterior", Tensor], Results]


@dataclass(frozen=True)
class ExactPosterior:
    """A GP's posterior in the model's units, factorised once. It is immutable, and plain tensors.

    In the formulas, N observations y have prior mean m and covariance `K = L Lᵀ`, and h is 1 on
    values and 0 on derivatives.
    """

    prior: Prior
    units: Units
    system: LinearSystem = LinearSystem()  # noqa: RUF009 (frozen)
    members: Members = Members()  # noqa: RUF009 (frozen)

    @staticmethod
    def of(
        prior: Prior, units: Units, data: Observations, noise: Callable[[Rows], Tensor]
    ) -> "ExactPosterior":
        """Factorise, keeping no tie to the hyperparameters, which may change in place later."""
        with torch.inference_mode(False), torch.no_grad():
            return map_tensors(Tensor.clone, ExactPosterior(prior, units)).conditioned(data, noise)

    @property
    def data(self) -> Observations:
        return self.system.data

    @property
    def observed(self) -> Functionals:
        return self.system.functionals

    @property
    def batch_shape(self) -> torch.Size:
        return self.system.batch_shape

    @property
    def is_single(self) -> bool:
        """Whether this is one model or one ensemble, with no batch of data."""
        return not self.system.has_batched_data and len(self.batch_shape) == bool(self.members)

    @property
    def is_wide(self) -> bool:
        """Whether there are more observations than a dense solver could take."""
        return self.system.num_rows > MAX_ROWS

    def refuse_if_wide(self, method: str) -> None:
        """For a method that predicts all the partials, or holds a Hessian, at many points."""
        if self.is_wide:
            raise UnsupportedError(
                f"model has {self.system.num_rows:,} values and partials, and {method} takes "
                f"at most {MAX_ROWS:,}. Use qLogAnalyticEI or one of BoTorch's acquisitions."
            )

    def narrowed(self, index: Tensor, weights: Tensor | None) -> "ExactPosterior":
        """Select members of a single ensemble. A scalar index gives a plain model's posterior."""
        known = self.members.index
        members = Members(weights, index if known is None else known[index])
        system = self.system.of_members(index)
        return ExactPosterior(
            self.prior.of_members(index), self.units, system, members or Members()
        )

    def thinned(self, count: int) -> "ExactPosterior":
        """An ensemble resampled to at most `count` members, for where a rough answer will do."""
        if self.members.weights is None or self.members.count <= count or not self.is_single:
            return self
        index, repeats = systematic_picks(self.members.weights, count).unique(return_counts=True)
        return self.narrowed(index, repeats.to(self.members.weights) / count)

    def log_evidence(self) -> Tensor:
        """The log marginal likelihood, up to a constant that depends only on N."""
        residual = self.system.residual.dense()
        misfit = residual.square().sum((-2, -1))
        if self.prior.ordinary:
            constant, precision = self.estimated_constant()
            residual = residual - constant * self.system.trend.dense()
            misfit = residual.square().sum((-2, -1)) + precision[..., 0, 0].log()
        return -0.5 * (misfit + self.system.solver.log_determinant())

    def estimated_constant(self) -> tuple[Tensor, Tensor]:
        """Ordinary kriging's `hᵀK⁻¹(y − m) / hᵀK⁻¹h` and its precision, each `... x 1 x 1`."""
        trend = self.system.trend.dense()
        precision = inner(trend, trend)
        return inner(self.system.residual.dense(), trend) / precision, precision

    def prior_variances(self) -> Tensor:
        """The `... x (1 + d)` prior variances of f and its partials, at a typical point."""
        kernel, like = self.prior.kernel, self.units.x_scale
        if not isinstance(kernel, StationaryKernel):
            return self._typical_variances
        jet = kernel.jet(like.new_zeros(like.shape[-1], 1, 1), order=2)
        assert jet.diagonal is not None  # At no lag, it is the whole of the Hessian's diagonal.
        return join([jet.value, -jet.diagonal], -3, event_dims=3)[..., 0, 0]

    def prior_variance(self) -> Tensor:
        """The `... x 1` prior variance of f alone, at a typical point."""
        return self.prior.kernel.variance_at(self._typical_points).mean(-1, keepdim=True)

    @property
    def _typical_points(self) -> Tensor:
        X = self.system.sites[0].X.detach()
        return X[..., :: 1 + X.shape[-2] // _TYPICAL_POINTS, :]

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _typical_variances(self) -> Tensor:
        X = self._typical_points
        return self.prior.kernel.variances_at(Sites(X, X.shape[-1])).mean(-1)

    def correlation_lengths(self) -> Tensor | None:
        """`√(Var f / Var ∂_j f)` under the prior, in the user's units, if f has a gradient."""
        if self.prior.kernel.smoothness < 1:
            return None
        variance, scale = self.prior_variances(), self.units.x_scale
        lengths = (variance[..., :1] / variance[..., 1:]).sqrt() * scale[..., 0, :].abs()
        if self.members:
            lengths = self.members.mean(lengths.reciprocal(), 1).reciprocal()
        return lengths.reshape(-1, scale.shape[-1]).amin(0)

    def mean_weights(self) -> Tensor:
        """`... x 1 x N`: α in `mean(x) = m(x) + k(x, data) α + constant`."""
        residual = self.system.residual.dense()
        if self.prior.ordinary:
            residual = residual - self.estimated_constant()[0] * self.system.trend.dense()
        return self.system.solver.solve(residual)

    def kriging_weights(self, prediction: Prediction) -> Tensor:
        """`... x m x N`: A in `cov(F, f(x)) = k(F, x) − A k(data, x) + constant`, for m rows F."""
        rows = prediction.explained.dense()
        if prediction.trend is not None:
            trend = self.system.trend.dense()
            rows = rows + prediction.trend * trend / trend.norm(dim=-1, keepdim=True)
        return self.system.solver.solve(rows)

    def conditioned(self, data: Observations, noise: Callable[[Rows], Tensor]) -> "ExactPosterior":
        """Condition on more data, in the model's units. `noise` gives their rows' variances."""
        return replace(self, system=self.system.conditioned(self.prior, data, noise))

    def believing(
        self, sites: Sites, noise: Tensor, lies: Tensor | None = None
    ) -> "ExactPosterior":
        """Condition on made-up observations: the predicted mean (Kriging Believer), or given lies.

        Args:
            sites: q points, each with a value and k derivatives.
            noise: The `... x (1 + k)` noise variances of a value and those derivatives.
            lies: Their `... x q x (1 + k)` outcomes. None is each member's own predicted mean.
        """
        q = sites.X.shape[-2]
        if lies is None:
            lies = self.predict(Functionals((sites,))).mean.unflatten(-1, (-1, q)).mT
        noise = noise.unsqueeze(-2).expand(*noise.shape[:-1], q, -1)
        (Y, dY), (Yvar, dYvar) = lies.tensor_split([1], -1), noise.tensor_split([1], -1)
        data = Observations(sites.X, Y, Yvar, dY, dYvar, sites.directions)
        return self.conditioned(data, lambda rows: rows.known_noise)

    def predict(self, functionals: Functionals) -> Prediction:
        """The posterior of values and first derivatives."""
        cross = partial(covariance, self.prior.kernel, functionals)
        return self.update(self.prior.mean(functionals), cross, partial(is_value, functionals))

    def update(self, mean: Tensor, cross: Cross, of_one: Callable[[], Tensor]) -> Prediction:
        """`mean + cross K⁻¹(y − m)`, plus the estimated constant's share in ordinary kriging.

        Args:
            mean: The prior mean of any m linear functionals.
            cross: Gives their prior covariance with observed functionals.
            of_one: Gives their results on the constant function 1.
        """
        explained = self.system.whiten(cross)
        mean = mean + explained.inner(self.system.residual).squeeze(-1)
        if not self.prior.ordinary:
            return Prediction(mean, explained, None)
        unexplained = of_one().unsqueeze(-1) - explained.inner(self.system.trend)
        constant, precision = self.estimated_constant()
        mean = mean + (unexplained * constant).squeeze(-1)
        return Prediction(mean, explained, unexplained * precision.rsqrt())

    def moments(
        self,
        U: Tensor,
        functionals_at: Callable[[Tensor], Functionals] = Functionals.values,
        nugget: float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """The mean and covariance at `... x q x d` points, in bounded memory.

        Args:
            U: The points, in the model's units.
            functionals_at: What to predict there.
            nugget: The share of the prior variance to add to each posterior variance.
        """
        if functionals_at is Functionals.values and self._predictor is not None:
            return self._moments_by(self._predictor, U, nugget)

        def compute(posterior: ExactPosterior, points: Tensor) -> Results:
            functionals = functionals_at(points)
            prediction = posterior.predict(functionals)
            if prediction.mean.shape[-1] == 1:
                prior = (1 + nugget) * self.prior.kernel.variance_at(points)
                return prediction.mean, prediction.variance(prior).unsqueeze(-1)
            gram = covariance(self.prior.kernel, functionals, functionals)
            if nugget:
                variance = floored(gram).diagonal(dim1=-2, dim2=-1)  # A partial may have none.
                gram = gram + torch.diag_embed(nugget * variance)
            return prediction.mean, prediction.covariance(gram, prediction)

        mean, matrix = self.in_chunks(compute, U, num_derivatives=0)
        return mean, matrix

    def marginals(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances of f at `... x n x d` points."""
        if self._predictor is not None:
            mean, variance = self._moments_by(self._predictor, U.unsqueeze(-2), 0.0)
            return mean[..., 0], variance[..., 0, 0]

        def compute(part: slice) -> Results:
            prediction = self.predict(Functionals.values(points := U[..., part, :]))
            return prediction.mean, prediction.variance(self.prior.kernel.variance_at(points))

        parts = map_slices(compute, U.shape[-2], self.point_cost() * self.members.count, U)
        means, variances = concatenated(parts, -1)
        return means, variances

    @cached_property
    def _predictor(self) -> Predictor | None:
        return None if self.prior.ordinary else self.system.predictor(self.prior)

    def _moments_by(self, predictor: Predictor, U: Tensor, nugget: float) -> tuple[Tensor, Tensor]:
        q = U.shape[-2]
        batches, cost = U.reshape(U.shape[:-2].numel(), *U.shape[-2:]), q * predictor.point_cost(q)
        parts = map_slices(lambda part: predictor(batches[part]), len(batches), cost, U)
        change, matrix = concatenated(parts)
        if nugget:
            extra = nugget * self.prior.kernel.variance_at(batches)
            matrix = matrix + extra.expand(*extra.shape[:-1], q).diag_embed()
        mean = self.prior.mean(Functionals.values(U)) + change.view(U.shape[:-1])
        return mean, matrix.view(*U.shape[:-1], q)

    def point_cost(self, num_derivatives: int = 0) -> int:
        """Roughly how many tensor elements one member needs to predict at one point."""
        return point_cost(self.prior.kernel, num_derivatives, *self.system.sites)

    def in_chunks(self, compute: Computation, U: Tensor, num_derivatives: int) -> Results:
        """`compute(self, U)`, which predicts this many derivatives a point, in bounded memory."""
        batch = broadcast_shape(U.shape[:-2], self.batch_shape)
        if len(batch) <= len(self.system.root_batch_shape):
            return compute(self, U)
        # K is constant along the first batch dimension, though the fantasised outcomes may vary.
        U = U[(None,) * (len(batch) + 2 - U.dim())]
        per_point = self.point_cost(num_derivatives) + 3 * num_derivatives**2

        def of_part(part: slice) -> Results:
            return compute(replace(self, system=self.system.of_outcomes(part, len(batch))), U[part])

        if len(U) == 1:  # Fantasies or outputs that share the points share their variances too.
            results = compute(self, U)
        else:
            parts = map_slices(of_part, batch[0], batch[1:].numel() * U.shape[-2] * per_point, U)
            results = parts[0] if len(parts) == 1 else concatenated(parts)
        return tuple(each.expand(batch + each.shape[len(batch) :]) for each in results)
