"""The evidence for a GP with the default priors, as a function of a flat vector.

On a small table, building GPyTorch's modules and reading them at every evaluation takes far longer
than the linear algebra. So a GP can be fitted as a vector, and become a `DerivGP` only if needed.
"""

import math
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, RBFKernel
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.circular import Circular
from botorch_deriv.kernels.composite import added
from botorch_deriv.kernels.main_effects import MainEffects
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.polynomial import Polynomial
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.models.core import GaussianProcess
from botorch_deriv.models.data.noise import Noise
from botorch_deriv.models.data.observations import Rows
from botorch_deriv.models.hyperparameters import defaults
from botorch_deriv.models.hyperparameters.fit import uncertainty
from botorch_deriv.models.hyperparameters.positive import Array, Positive
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.solvers.choice import solver_for
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.radial_density import RadialDensity
from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.linalg import dot

Parameters = dict[str, Array]  # `... x size` raw values, by their names in a `DerivGP`.
Terms = tuple[type[Kernel], ...]  # The families of kernel that are added together.

NOISE = "likelihood.noise_covar.raw_noise"
_LEVEL, _FACTORS = "gradient_likelihood.level", "gradient_likelihood.deviation"


class Evidence:
    """The log marginal likelihood plus the log hyperprior, for a GP whose prior mean is 0.

    Batch dimensions of the rows' targets are outputs. Vectors are `... x P`, with a row for each.

    Args:
        rows: In the model's units. Noise is learned where it is not known.
        terms: `RBFKernel`, `MaternKernel` for ν = 5/2, or its main effects. A last `LinearKernel`
            is a plane whose constant and slopes share one variance.
        pooling: The standard deviation of the log lengthscales about their common level.
        value_noise: The prior of the values' noise variance, or None if they have no noise.
        gradient_level: That of the level of the partials' noise variances.
        circles: The inputs that have the period 1. A plane is level along them, and there can be no
            main effects.

    Attributes:
        parts: The prior and the size of each part of the vector. A subclass may append others.
    """

    def __init__(
        self,
        rows: Rows,
        terms: Terms,
        pooling: float,
        value_noise: Positive | None = defaults.VALUE_NOISE,
        gradient_level: Positive = defaults.GRADIENT_LEVEL,
        circles: tuple[int, ...] = (),
    ) -> None:
        self.rows, self.terms, like = rows, terms, rows.functionals.groups[0].X
        self.num_rows, self.num_inputs = rows.targets.shape[-1], like.shape[-1]
        self._is_value, self._zero = rows.places[1].cpu().numpy() == 0, like.new_zeros(1)
        self._ones = like.new_ones(self.num_inputs, 1, 1)
        self.circles, self._tilts = circles, self._ones.clone() if circles else self._ones
        for axis in circles:
            self._tilts[axis] = 0
        self._targets, self._known_noise = on_host(rows.targets), on_host(rows.known_noise)
        is_learned, self._may_be_radial = np.isnan(self._known_noise), True
        self.has_known_noise = not is_learned.all()
        paths = [f"covar_module.kernels.{i}" for i in range(len(terms))]
        self._names = [
            (f"{path}.raw_outputscale", f"{path}.base_kernel.raw_lengthscale")
            for path in (paths if len(terms) > 1 else ["covar_module"])
        ]
        self.parts: dict[str, tuple[Positive, int]] = {}
        for term, (scale, lengths) in zip(terms, self._names, strict=True):
            self.parts[scale] = defaults.OUTPUTSCALE, 1
            if term is not LinearKernel:
                prior = defaults.lengthscales(self.num_inputs, term, pooling)
                self.parts[lengths] = prior, self.num_inputs
        if value_noise is not None and is_learned[..., self._is_value].any():
            self.parts[NOISE] = value_noise, 1
        if not self._is_value.all():
            self.parts[_LEVEL] = gradient_level, 1
            self.parts[_FACTORS] = defaults.GRADIENT_FACTOR, self.num_inputs

    @property
    def units(self) -> Array:
        """A rough posterior standard deviation of each entry of the vector."""
        return np.repeat([uncertainty(name, self.num_rows) for name in self.parts], self._sizes)

    def vector(self, parameters: Parameters) -> Array:
        """A row for each output. An absent parameter is where a fit from the priors starts."""
        vector = np.empty((*self.rows.targets.shape[:-1], sum(self._sizes)))
        for name, part in self.parameters(vector).items():
            part[...] = parameters.get(name, self.parts[name][0].start)
        return vector

    def parameters(self, vector: Array) -> Parameters:
        """Views of the vector's parts."""
        ends = pairwise(accumulate(self._sizes, initial=0))
        return {name: vector[..., i:j] for name, (i, j) in zip(self.parts, ends, strict=True)}

    @np.errstate(all="ignore")
    def __call__(self, vector: Array) -> tuple[Array, Array]:
        """Each output's evidence, and the gradient of their sum."""
        value, slopes = self.log_likelihood(vector)
        named = self.parameters(vector).items()
        priors, by_part = zip(*(self.parts[k][0].log_prior(raw) for k, raw in named), strict=True)
        return value + sum(priors), slopes + np.concatenate(by_part, -1)

    def log_likelihood(self, vector: Array) -> tuple[Array, Array]:
        """The same without the hyperprior."""
        value, slopes, *_ = self._density(vector, self._targets, self._known_noise)
        return value, slopes

    def process(self, vector: Array) -> GaussianProcess:
        """The GP that a vector stands for."""
        return self._unpacked(self._packed(vector, self._targets, self._known_noise))[0]

    def _density(self, vector: Array, targets: Array, known_noise: Array) -> list[Array]:
        """The log likelihood of other outcomes at these rows, and its gradient in each argument."""
        flat, N = self._packed(vector, targets, known_noise), self.num_rows
        parts = (self._may_be_radial and self._in_closed_form(flat)) or self._by_autograd(flat)
        found, slopes = on_host(torch.cat(parts, -1)), np.zeros_like(vector)
        slopes[..., : found.shape[-1] - 1 - 2 * N] = found[..., 1 + 2 * N :]
        by_rows = found[..., 1 : 1 + N], found[..., 1 + N : 1 + 2 * N]
        return [found[..., 0], slopes * np.exp(vector), *by_rows]

    @torch.enable_grad()
    def _by_autograd(self, flat: Tensor) -> list[Tensor]:
        """The log likelihood, and then its gradient in `flat`."""
        process, rows, _ = self._unpacked(flat.requires_grad_())
        value = process.log_likelihood(rows).unsqueeze(-1)
        return [value.detach(), *torch.autograd.grad(value, flat, torch.ones_like(value))]

    @torch.inference_mode()
    def _in_closed_form(self, flat: Tensor) -> list[Tensor]:
        """The same for a `RadialDensity`, where autograd would double a small table's cost."""
        process, rows, named = self._unpacked(flat)
        system = process.prior.kernel, rows.functionals, process.noise(rows)
        density = RadialDensity.of(*system, rows.targets)
        if density is None or solver_for(*system) is not DenseSolver:
            self._may_be_radial = False
            return []
        (value, by), lengths = density.with_slopes(), named[self._names[0][1]]
        parts = [value.unsqueeze(-1), by.residual, by.noise, by.amplitude[..., 0, 0]]
        parts += [by.rate.mul_(density.kernel.rate)[..., 0, 0].div_(lengths).neg_()]
        parts += [] if by.plane is None else [by.plane.sum(-1, keepdim=True)]
        learned = by.noise * rows.known_noise.isnan() if self.has_known_noise else by.noise
        by_column = flat.new_zeros(*value.shape, 1 + self.num_inputs)
        by_column.index_add_(-1, rows.places[1], learned)
        parts += [by_column[..., :1]] if NOISE in named else []
        if _LEVEL in named:
            parts += [dot(by_column[..., 1:], named[_FACTORS]), by_column[..., 1:] * named[_LEVEL]]
        return parts

    def _packed(self, vector: Array, targets: Array, known_noise: Array) -> Tensor:
        """The outcomes and the hyperparameters, in one transfer to the device."""
        values = self._floors + np.exp(vector)
        return self._zero.new_tensor(np.concatenate([targets, known_noise, values], -1))

    def _unpacked(self, flat: Tensor) -> tuple[GaussianProcess, Rows, dict[str, Tensor]]:
        targets, known_noise, *parts = flat.split_with_sizes(2 * [self.num_rows] + self._sizes, -1)
        named, partials = dict(zip(self.parts, parts, strict=True)), self._ones[:, 0, 0]
        if _LEVEL in named:
            partials = defaults.NOISE_FLOOR + named[_LEVEL] * named[_FACTORS]
        pairs = zip(self.terms, self._names, strict=True)
        kernel = reduce(added, (self._kernel(t, named[s], named.get(ls)) for t, (s, ls) in pairs))
        prior = Prior(kernel, self._zero, slope=None, ordinary=False)
        process = GaussianProcess(prior, Noise(named.get(NOISE, self._zero), partials))
        return process, Rows(self.rows.functionals, targets, known_noise, self.rows.places), named

    @cached_property
    def _sizes(self) -> list[int]:
        return [size for _, size in self.parts.values()]

    @cached_property
    def _floors(self) -> Array:
        return np.array([prior.floor for prior, size in self.parts.values() for _ in range(size)])

    def _kernel(
        self, term: type[Kernel], scale: Tensor, lengths: Tensor | None
    ) -> CovarianceFunction:
        amplitude = scale.view(*scale.shape, 1, 1)
        if lengths is None:
            return Polynomial(self._tilts, self._ones[:1], 1, amplitude)
        rate = lengths.reciprocal().view(*lengths.shape, 1, 1)
        kernel: Radial
        if term is RBFKernel:
            kernel = SquaredExponential(rate, amplitude)
        elif term is MaternKernel:
            kernel = Matern(math.sqrt(5) * rate, amplitude, nu=2.5)
        else:
            return MainEffects(Matern(math.sqrt(5) * rate, amplitude / self.num_inputs, nu=2.5))
        return Circular.of(kernel, self.circles) if self.circles else kernel
