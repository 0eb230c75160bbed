"""A model's free hyperparameters as one vector, with their ranges and posterior density."""

import math
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.constraints import Interval
from gpytorch.kernels import PeriodicKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_deriv.kernels.functionals import point_cost
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble, set_parameters
from botorch_deriv.models.hyperparameters.default_fit import default_fit
from botorch_deriv.models.hyperparameters.start import mean_square_slopes
from botorch_deriv.models.inspection import as_deriv_gp
from botorch_deriv.numerics.checks import check_bounds
from botorch_deriv.numerics.chunks import slices

_VAGUE = 10.0  # A mean parameter's prior standard deviation, in units of the values' own.


@dataclass(frozen=True)
class Range:
    """`centre ± spread`: a normal prior's mean and standard deviation, and a grid axis's ends.

    Attributes:
        count: The nodes on that axis. With none, a grid leaves the hyperparameter as it is.
        unit: What a hyperparameter is divided by, if its coordinate is not its logarithm.
    """

    centre: float
    spread: float
    count: int = 0
    unit: float = 1.0

    @staticmethod
    def between(low: float, high: float, count: int) -> "Range":
        return Range((low + high) / 2, (high - low) / 2, count)


def _default_range(model: DerivGP, name: str, bounds: Tensor | None) -> Range:
    """A raw parameter's likely range in the model's units (Osborne, Garnett and Roberts, 2009).

    Positive parameters are ranged by their logarithm. The paper's ranges for the variances are
    absolute, and are used for a model with no outcome transform.
    """
    path, _, kind = name.rpartition(".")
    is_raw = not hasattr(model, "outcome_transform")
    if name.startswith("mean_module"):
        data = model._units.observations(model._data)
        level = data.Y.nanmean().nan_to_num(0.0).item()
        size = (data.Y - level).square().nanmean().sqrt().nan_to_num(0.0).item() or 1.0
        if kind == "weights":
            return Range(0.0, _VAGUE, unit=size / _widest_side(model, bounds))
        return Range(level / size, _VAGUE, unit=size)
    is_periodic = isinstance(model.get_submodule(path), PeriodicKernel)
    if kind == "raw_period_length" or (kind == "raw_lengthscale" and not is_periodic):
        return Range(math.log(_widest_side(model, bounds) / 10), 1.5, 5)
    if kind == "raw_outputscale":
        return Range.between(-4, 28, 9) if is_raw else Range.between(-4, 4, 9)
    if kind in ("raw_noise", "level"):
        return Range.between(2 * math.log(1e-2 if is_raw else 1e-4), 0, 5)
    return Range(0.0, 1.5)


def _widest_side(model: DerivGP, bounds: Tensor | None) -> float:
    """The widest side of the bounds, else of a transform's unit cube, else of the data's box."""
    if bounds is None and hasattr(model, "input_transform"):
        return 1.0
    low, high = model._units.inputs(model._data.X if bounds is None else bounds).aminmax(dim=0)
    return (high - low).max().item() or 1.0


@dataclass(frozen=True)
class Entry:
    """One parameter. Its coordinates are `log(value − floor)`, or `value / unit` with no floor.

    Attributes:
        range: Its default prior, which holds where the model has none, and its axis in a grid.
    """

    raw_name: str
    size: int
    constraint: Interval | None
    range: Range

    @property
    def name(self) -> str:
        """The name by which the user reads the value, such as `covar_module.outputscale`."""
        return self.raw_name.replace("raw_", "").replace("noise_covar.", "")

    @cached_property
    def is_logarithmic(self) -> bool:
        return self.constraint is not None and bool(self.constraint.lower_bound.isfinite().all())

    def coordinates(self, raw: Tensor) -> Tensor:
        if self.constraint is None:
            return raw / self.range.unit
        value = self.constraint.transform(raw)
        if not self.is_logarithmic:
            return value / self.range.unit
        # A fit may have stopped on the floor itself.
        floor = self.constraint.lower_bound
        return (value - floor).maximum(1e-2 * floor.abs()).clamp_min(1e-30).log()

    def raw(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest allowed raw values, and which were beyond the constraint."""
        if self.constraint is None:
            return coordinates * self.range.unit, torch.zeros_like(coordinates, dtype=torch.bool)
        low, high = self.constraint.lower_bound, self.constraint.upper_bound
        value = low + coordinates.exp() if self.is_logarithmic else coordinates * self.range.unit
        margin = 8 * torch.finfo(value.dtype).eps
        least, most = low * (1 + margin * low.sign()), high * (1 - margin * high.sign())
        return self.constraint.inverse_transform(value.clamp(least, most)), value > high


class Hyperparameters:
    """The parameters that require a gradient and affect the likelihood, as a vector of coordinates.

    Attributes:
        model: A single `DerivGP` with the data. It is never changed.
    """

    def __init__(self, model: Model, bounds: Tensor | None = None) -> None:
        if isinstance(model, Ensemble):
            model = model.member(int(model.weights.argmax()))
        self.model = _with_fixed_inputs(as_deriv_gp(model))
        if self.model.num_outputs > 1 or self.model._units.y_map is not None:
            raise UnsupportedError(
                "model: an ensemble is a mixture of Gaussians, of one output. Pass "
                "model.subset_output([i]), with no outcome transform but Standardize."
            )
        if self.model.batch_shape:
            raise UnsupportedError(
                f"model has the batch shape {tuple(self.model.batch_shape)}, and an ensemble is "
                "made from a single model. Pass one at a time."
            )
        if self.model.is_approximate:
            raise UnsupportedError(
                "model uses the approximate solver, and an ensemble needs the exact likelihood. "
                "Use fit_gpytorch_mll: so many data leave little doubt about the hyperparameters."
            )
        if bounds is not None:
            check_bounds(bounds, self.model._data.X)
        self._given = {name: value.detach() for name, value in self.model.named_parameters()}
        self.entries = [
            Entry(name, value.numel(), constraint, _default_range(self.model, name, bounds))
            for name, value, constraint in self.model.named_parameters_and_constraints()
            if value.requires_grad and _affects_likelihood(self.model, name)
        ]
        if not self.entries:
            raise ValueError(
                "model has no free hyperparameter. Call requires_grad_() on one, or use the model."
            )
        kernel, groups = self.model._prior().kernel, self.model._rows().functionals.groups
        self._cost = sum(len(a.X) * point_cost(kernel, a.num_derivatives, *groups) for a in groups)
        self._stack = deepcopy(self.model)
        for _, _, prior, _, _ in self._stack.named_priors():
            prior._validate_args = False  # Outside its support, a density is 0 and no error.

    @property
    def like(self) -> Tensor:
        return self.model._data.X

    def present(self) -> Tensor:
        """The coordinates of the model's present hyperparameters."""
        return self._coordinates_of(self._given)

    def fitted(self) -> Tensor | None:
        """The coordinates after the default fit, if the model has the default kernel and slopes."""
        if mean_square_slopes(self.model) is None:
            return None
        model = deepcopy(self.model)
        default_fit(model, ExactMarginalLogLikelihood(model.likelihood, model))
        return self._coordinates_of(dict(model.named_parameters())).detach()

    def each(self, numbers: list[float]) -> Tensor:
        """Expand one number for each entry into one for each coordinate."""
        pairs = zip(numbers, self.entries, strict=True)
        return self.like.new_tensor([number for number, e in pairs for _ in range(e.size)])

    @cached_property
    def ranges(self) -> tuple[Tensor, Tensor]:
        """The centre and the spread of each coordinate's `Range`."""
        ranges = [entry.range for entry in self.entries]
        return self.each([r.centre for r in ranges]), self.each([r.spread for r in ranges])

    def ensemble(self, Z: Tensor) -> Ensemble:
        """An equally weighted ensemble with a member at each row of coordinates."""
        return Ensemble(self.model, self._raw_values(Z)[0])

    def log_posterior(self, Z: Tensor) -> Tensor:
        """The unnormalised log posterior at each row. Each chunk of rows is one batched model."""
        return torch.cat([self._log_posterior(Z[part]) for part in self.chunks(Z)])

    def chunks(self, Z: Tensor) -> list[slice]:
        return list(slices(len(Z), 2 * self._cost, Z))

    def log_prior(self, Z: Tensor) -> Tensor:
        """The log prior density at each row of coordinates. It leaves `_stack` set to those rows.

        The model's priors are densities of other quantities, such as a lengthscale, and so need the
        Jacobian of those. Where that is zero the model has no prior, and the default holds.
        """
        is_differentiated = Z.requires_grad
        with torch.enable_grad():
            Z = Z if is_differentiated else Z.detach().requires_grad_()
            values, is_outside = self._raw_values(Z)
            set_parameters(self._stack, values, Z.shape[:1])
            total, density = 0 * Z.sum(), Z.new_zeros(len(Z))
            for _, module, prior, closure, _ in self._stack.named_priors():
                subject = closure(module)
                subject = subject.unsqueeze(-1) if subject.dim() == 1 else subject
                total = total + subject.sum()
                density = density + prior.log_prob(subject).reshape(len(Z), -1).sum(-1)
            (slopes,) = torch.autograd.grad(total, Z, create_graph=is_differentiated)
        centres, spreads = self.ranges
        default, has_prior = -0.5 * ((Z - centres) / spreads).square(), slopes != 0
        terms = slopes.where(has_prior, 1.0).abs().log().where(has_prior, default)
        return (density + terms.sum(-1)).masked_fill(is_outside, -math.inf)

    def _coordinates_of(self, raw: dict[str, Tensor]) -> Tensor:
        return torch.cat([e.coordinates(raw[e.raw_name]).flatten() for e in self.entries])

    def _log_posterior(self, Z: Tensor) -> Tensor:
        total = self.log_prior(Z) + self._stack._log_likelihood()
        return total.where(total.isfinite(), -math.inf)

    def _raw_values(self, Z: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        values = {name: given.expand(len(Z), *given.shape) for name, given in self._given.items()}
        is_outside = torch.zeros_like(Z[:, 0], dtype=torch.bool)
        parts = Z.split([entry.size for entry in self.entries], -1)
        for entry, part in zip(self.entries, parts, strict=True):
            values[entry.raw_name], beyond = entry.raw(part.reshape(values[entry.raw_name].shape))
            is_outside = is_outside | beyond.reshape(len(Z), -1).any(-1)
        return values, is_outside


def _with_fixed_inputs(model: DerivGP) -> DerivGP:
    """With any parameters of the input transform as buffers, since the members share their data."""
    if not model._has_learned_inputs:
        return model
    model = deepcopy(model)
    for module in model.input_transform.modules():
        getattr(module, "_priors", {}).clear()
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())
    return model


def _affects_likelihood(model: DerivGP, name: str) -> bool:
    if name.startswith("gradient_likelihood"):
        data = model._kept
        return bool((data.observed()[:, 1:] & data.dYvar.isnan()).any())
    is_constant = name in ("mean_module.raw_constant", "mean_module.bias")
    return not (is_constant and model._ordinary_kriging)
