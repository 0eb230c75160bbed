"""A GP on any mix of values and derivatives."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor
from torch.nn import Module

from botorch_deriv.models.core import GaussianProcess
from botorch_deriv.models.data.noise import Noise, as_noisy_as, with_idle_noise
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.outputs import shared_if_equal
from botorch_deriv.models.data.secants import with_secants
from botorch_deriv.models.data.units import trained_transforms
from botorch_deriv.models.data.validation import (
    MAX_WIDE_ROWS,
    check_kernel,
    check_size,
    check_transformable,
    checked_observations,
)
from botorch_deriv.models.hyperparameters.default_fit import fit_outputs
from botorch_deriv.models.hyperparameters.defaults import (
    NOISE_FLOOR,
)
from botorch_deriv.models.hyperparameters.degeneracy import warn_if_degenerate
from botorch_deriv.models.hyperparameters.hyperprior import log_hyperprior
from botorch_deriv.models.modules import checked_modules
from botorch_deriv.models.posterior.distribution import joined_outputs, value_distribution
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.leave_one_out import leave_one_out_distribution
from botorch_deriv.models.posterior.transformed import untransformed
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.raw_data import RawDataGP
from botorch_deriv.models.solvers.approximation import NUM_INDUCING, Approximation
from botorch_deriv.models.subsets import checked_outputs, keep_outputs
from botorch_deriv.numerics.checks import check_points, check_tensor
from botorch_deriv.numerics.device import making_on
from botorch_deriv.numerics.tensors import map_tensors


class DerivGP(RawDataGP, FantasizeMixin):
    """A GP that learns from values, partial derivatives and directional derivatives.

    Its posterior is that of f alone, so every stock acquisition works on it. Without the
    derivative arguments it is used like `SingleTaskGP`. Data are in the user's units, and may have
    leading batch dimensions. Up to 10,000 observed entries are solved exactly, and so are whole
    gradients at up to 100 points with many more inputs. Up to 2²⁰ entries are approximated.

    Args:
        train_X: `n x d` points.
        train_Y: `n x m` values of m outputs, NaN where not observed.
        train_Yvar: `n x m` known noise variances, which may be 0. If None, they are learned.
        train_dY: `n x d` partials, or `n x k` with `directions`. NaN where not observed. For
            several outputs it is `n x m x d` or `n x m x k`.
        train_dYvar: Known noise variances, shaped like `train_dY`. If None, d are learned.
        directions: `n x k x d`, with `train_dY[i, j] = directions[i, j] · ∇f(x_i)`.
        likelihood: A `GaussianLikelihood` with your own prior or constraint on the values' noise.
        covar_module: Any GPyTorch kernel that is twice differentiable in the inputs that have
            observed derivatives. The default is a scaled ARD RBF kernel for each output. Outputs
            share a kernel that has no batch dimension for them, and then their learned noise too.
        mean_module: `ZeroMean`, `ConstantMean` (the default) or `LinearMean`.
        input_transform: Any that maps each input by itself, such as `Normalize`, `Log10`, `Warp`
            or a chain. The default priors expect inputs that are in the unit cube after it.
        outcome_transform: `Standardize` (the default), `Log`, `Power`, `Bilog`, a chain, or None.
        ordinary_kriging: Integrate a constant mean out under a flat prior.
        separation: A distance, after the input transform. A value that is closer than this to an
            earlier one is replaced by the slope between them (Osborne, Garnett and Roberts, 2009).
        solver: "exact", "approximate", or "auto", which approximates what is too large to solve
            exactly. An approximate model summarises its data in inducing variables, and its
            hyperparameters are fitted to a sample of the points.
        num_inducing: The most inducing variables, up to 10,000. The time grows as their square.

    Example:
        >>> model = DerivGP(X, Y, train_dY=dY, input_transform=Normalize(d, bounds=bounds))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(X_test).mean
    """

    _warns_of_fits = True  # Not for a run's own models, which the user cannot change.

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        train_dY: Tensor | None = None,
        train_dYvar: Tensor | None = None,
        directions: Tensor | None = None,
        likelihood: GaussianLikelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | _DefaultType | None = DEFAULT,
        ordinary_kriging: bool = False,
        separation: float | None = None,
        solver: str = "auto",
        num_inducing: int = NUM_INDUCING,
    ) -> None:
        approximation = Approximation(solver, num_inducing)
        data = checked_observations(
            train_X, train_Y, train_Yvar, train_dY, train_dYvar, directions, prefix="train_"
        )
        self._check_size(int(data.observed().sum()))
        has_value, has_derivative = (~t.isnan().flatten(-2).all(-1) for t in (data.Y, data.dY))
        if not (has_value | has_derivative).all():
            raise ValueError(
                "train_Y and train_dY hold no observation of an output. Give at least one."
            )
        if ordinary_kriging and not has_value.all():
            raise ValueError(
                "ordinary_kriging needs a value to estimate the mean from, but train_Y is all "
                "NaN. Observe one value, or pass ordinary_kriging=False."
            )
        if separation is not None and not (isinstance(separation, Real) and separation >= 0):
            raise ValueError(f"separation is {separation!r}. Give a distance, or None.")
        if separation and data.batch_shape:
            raise ValueError(
                "separation needs one output and no batch shape. Build a model for each."
            )
        data = map_tensors(lambda tensor: tensor.detach().clone(), data)
        super().__init__(data, train_Y.shape[-1])
        self._ordinary_kriging, self._separation = bool(ordinary_kriging), separation
        self._approximation = approximation
        with making_on(train_X.device):  # GPyTorch's modules take no device argument.
            modules = checked_modules(
                data,
                self._has_outputs,
                train_Yvar is not None,
                likelihood,
                mean_module,
                covar_module,
            )
            modules |= trained_transforms(
                data, input_transform, outcome_transform, self._has_outputs
            )
        for name, module in modules.items():
            self.add_module(name, module)
        self.to(train_X)
        check_transformable(self._units, data)
        self._kept = self._separated(data, data)
        self._check_modules(self._kept)
        self._publish_known_noise()
        self._check_solver()

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the data and the hyperparameters together, without the outputs."""
        return self._aug_batch_shape[:-1] if self._has_outputs else self._aug_batch_shape

    @property
    @torch.no_grad()
    def is_approximate(self) -> bool:
        """Whether the model uses the approximate solver."""
        if self._approximation.is_surely_exact(self._num_rows):
            return False
        return self._core().is_approximate(self._units.observations(self._kept))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior | TransformedPosterior:
        """The joint posterior of f at `... x q x d` points, in the user's units.

        Args:
            X: The `... x q x d` points.
            output_indices: The outputs to predict. None is all m, which are independent.
            observation_noise: True adds the learned noise of a value, or the mean known one. A
                `... x q x m` tensor is added as given, in standardised units, as in BoTorch.
            posterior_transform: Applied to the result.

        Returns:
            A posterior whose samples are `... x q x m`. It is Gaussian unless the outcome transform
            is `Log`, `Power` or `Bilog`.
        """
        check_points("X", X, self._data.X)
        outputs = checked_outputs("output_indices", output_indices, self.num_outputs)
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.mT if self._has_outputs else observation_noise.squeeze(-1)
        elif observation_noise:
            noise = self.likelihood.noise.detach().mean(-1, keepdim=True)
        posterior = self._posterior()
        U = posterior.units.inputs(X.unsqueeze(-3) if self._has_outputs else X)
        normal = value_distribution(posterior, U, noise, user_units=True)
        result = GPyTorchPosterior(joined_outputs(normal, outputs) if self._has_outputs else normal)
        if posterior.units.y_map is not None:
            result = untransformed(result, self.outcome_transform, outputs, self.num_outputs)
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)

    def condition_on_observations(
        self,
        X: Tensor,
        Y: Tensor,
        dY: Tensor | None = None,
        *,
        Yvar: Tensor | None = None,
        dYvar: Tensor | None = None,
        directions: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> Self:
        """A new model with more data, the same hyperparameters and the same transforms.

        The Cholesky factor is extended, at O(N²) for each new entry. The data are in the user's
        units, and may have extra batch dimensions. Without variances, the new entries are as noisy
        as the old: they take the learned variances, or the mean of the known ones.

        Args:
            X: `... x q x d` new points.
            Y: `... x q x m` values, NaN where not observed.
            dY: `... x q x d` partials, or `... x q x k` with `directions`. NaN where not observed.
                For several outputs it is `... x q x m x d` or `... x q x m x k`.
            Yvar: The values' known noise variances, shaped like Y.
            dYvar: The derivatives' known noise variances, shaped like dY.
            directions: `... x q x k x d`, with `dY[i, j] = directions[i, j] · ∇f(x_i)`.
            noise: BoTorch's form of `Yvar`, in standardised units. Pass at most one of the two.
        """
        if noise is not None and Yvar is not None:
            raise ValueError("noise and Yvar say the same thing in different units. Pass one.")
        if noise is not None:
            check_tensor("noise", Yvar := noise, self._data.X, "the model")
        like, units = self._data.X, self._units
        new = checked_observations(
            X, Y, Yvar, dY, dYvar, directions, like=like, num_outputs=self.num_outputs
        )
        self._check_size(self._num_rows + int(new.observed().sum()))
        check_transformable(units, new)
        if noise is not None:
            new = replace(new, Yvar=new.Yvar * units.value_scales(new.Y).square())
        past, scaled = units.observations(self._data), units.observations(new)
        new = units.with_variances(new, as_noisy_as(past, scaled, self._knows_value_noise))
        data = self._data.extended(new)
        new = self._separated(data, new)
        self._check_modules(new)
        posterior, model = self._posterior(), deepcopy(self)
        model._data, model._kept = data, self._kept.extended(new) if self._separation else data
        model._publish_known_noise()
        is_batch = len(data.batch_shape) > self._has_outputs
        is_plain = not (is_batch or any(t.requires_grad for t in (new.X, new.Y, new.dY)))
        if is_plain and not posterior.system.should_extend(int(new.observed().sum())):
            model._check_solver()
        else:
            posterior.system.check_room(int(new.observed().sum()))
            scaled = posterior.units.observations(new)
            model._posterior_cache = posterior.conditioned(
                scaled, lambda r: self._noise(r).detach()
            )
        return model

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """What `ModelListGP.condition_on_observations` calls, having standardised the values."""
        if hasattr(self, "outcome_transform") and targets.dim() == 2 and len(targets) == 1:
            targets = targets[0]  # Standardize's own shape, broadcast onto a vector.
        Y = self._units.user_values(targets.unsqueeze(-1))
        noise = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(inputs, Y, noise=noise)

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of some of the outputs, with copies of their data and hyperparameters.

        Args:
            idcs: The outputs' indices, in the order that the new model is to have them.
        """
        outputs, model = checked_outputs("idcs", idcs, self.num_outputs), deepcopy(self)
        if self._has_outputs:
            keep_outputs(model, outputs)
        return model

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """GPyTorch's view: the prior in training mode, else the posterior at transformed points."""
        if self.training:
            return super().__call__(x)
        return value_distribution(self._posterior(), x, noise=None, user_units=False)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior in training mode. In evaluation mode, the posterior at transformed points.

        At `train_inputs` themselves, evaluation mode gives the leave-one-out predictions. BoTorch's
        `loo_cv` treats `forward(*train_inputs)` as the values' prior, so the full posterior would
        leak each left-out value into its own prediction.
        """
        if not self.training:
            return self._leave_one_out() if torch.equal(x, *self.train_inputs) else self(x)
        observed = self._kept.observed()
        if self._ordinary_kriging or observed[:, 1:].any() or self._kept.Y.isnan().any():
            raise UnsupportedError(
                "mll(model(X), Y) would ignore this DerivGP's derivatives, missing values or "
                "ordinary kriging. Use fit_gpytorch_mll(mll), or minimise "
                "model.compute_custom_loss() in your own loop. Before loo_cv, call model.eval()."
            )
        U = self._units.inputs(x)
        return MultivariateNormal(self.mean_module(U), self.covar_module(U))

    def compute_custom_loss(self, mll: MarginalLogLikelihood | None = None) -> Tensor:
        """Minus the log marginal likelihood and log priors, per observed entry.

        Args:
            mll: None or an `ExactMarginalLogLikelihood`, as `fit_gpytorch_mll` passes. Any other
                objective is refused.

        Returns:
            The loss, with the model's batch shape, differentiable in the hyperparameters. That of
            several outputs is the sum of theirs.
        """
        if mll is not None and type(mll) is not ExactMarginalLogLikelihood:
            raise UnsupportedError(
                f"mll: DerivGP cannot be fitted by {type(mll).__name__}. "
                "Use ExactMarginalLogLikelihood."
            )
        rows = self._rows()
        evidence = self._log_likelihood(rows)
        evidence = evidence.sum(-1) if self._has_outputs else evidence
        return -(evidence + log_hyperprior(self, evidence.shape)) / rows.targets.shape[-1]

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Find the MAP hyperparameters. `fit_gpytorch_mll` calls this."""
        for fitted in fit_outputs(self, mll, **kwargs):
            warn_if_degenerate(fitted)
        return mll

    def _copy_from(self, other: "DerivGP", shared: Iterable[Module] = ()) -> None:
        """In place of the constructor: take another's data, and copies of its unshared modules."""
        data, kept = map_tensors(Tensor.detach, (other._data, other._kept))
        RawDataGP.__init__(self, data, other.num_outputs)
        self._kept = kept
        self._ordinary_kriging, self._separation = other._ordinary_kriging, other._separation
        self._warns_of_fits, self._approximation = other._warns_of_fits, other._approximation
        memo = {id(module): module for module in shared}
        for name, module in deepcopy(dict(other.named_children()), memo).items():
            self.add_module(name, module)

    def _separated(self, data: Observations, new: Observations) -> Observations:
        """`new`, which ends `data`, with close values made slopes. Fantasies stay unchanged."""
        if not self._separation or data.batch_shape:
            return new
        U = self._units.inputs(data.X).detach()
        return with_secants(data, len(data.X) - len(new.X), U, self._separation)

    def _leave_one_out(self) -> MultivariateNormal:
        return leave_one_out_distribution(self._posterior(), self._data, self.num_outputs)

    def _sample_to_fit(self) -> Observations:
        return self._approximation.sample(self._kept) if self.is_approximate else self._kept

    def _data_to_fit(self) -> Observations:
        return with_idle_noise(self._units.observations(self._sample_to_fit()), NOISE_FLOOR)

    def _rows(self) -> Rows:
        if self._rows_cache is not None:
            return self._rows_cache
        rows = self._data_to_fit().rows()
        if not self._has_learned_inputs:
            self._rows_cache = rows
        return rows

    def _log_likelihood(self, rows: Rows | None = None) -> Tensor:
        rows = rows or self._rows()
        evidence = self._core().log_likelihood(rows)
        if self._has_learned_inputs:
            evidence = evidence + self._units.log_jacobian(self._sample_to_fit())
        return evidence - rows.log_density_of_missing

    def _core(self) -> GaussianProcess:
        """The GP at the modules' present hyperparameters, and differentiable in them."""
        return GaussianProcess(self._prior(), self._noise, self._approximation)

    def _prior(self) -> Prior:
        return Prior.of(self.covar_module, self.mean_module, self._ordinary_kriging, self._data.X)

    def _noise(self, rows: Rows) -> Tensor:
        value = rows.targets.new_zeros(1) if self._knows_value_noise else self.likelihood.noise
        if self._has_outputs:  # Outputs with the same noise can share a factor.
            rows = replace(rows, known_noise=shared_if_equal(rows.known_noise))
        return Noise(value, self.gradient_likelihood.noise)(rows)

    def _posterior(self) -> ExactPosterior:
        if self.training:
            self.eval()
        if self._posterior_cache is None:
            with torch.inference_mode(False), torch.no_grad():
                units = self._units
                self._posterior_cache = self._core().posterior(
                    units.observations(self._kept), units
                )
        return self._posterior_cache

    def _check_size(self, rows: int) -> None:
        if rows > MAX_WIDE_ROWS:
            check_size(rows)

    def _check_solver(self) -> None:
        """Refuse data that no solver can take."""
        if not self.is_approximate and self._has_outputs:
            self._core().check_factors(self._units.observations(self._kept), self.num_outputs)

    def _check_modules(self, data: Observations) -> None:
        check_kernel(self._prior().kernel, self._units.observations(data))
