"""The evidence for one of a run's candidate models, as a function of its hyperparameters.

A step fits several candidates and uses one. On a small table, building GPyTorch's modules and
reading them at every evaluation takes far longer than the linear algebra. So a candidate is fitted
as a plain vector, and only becomes a `DerivGP` if it is used.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from botorch_deriv.kernels import ClosedForm
from botorch_deriv.kernels.composite import Sum
from botorch_deriv.kernels.main_effects import MainEffects
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.kernels.rbf import SquaredExponential
from botorch_deriv.models.data.observations import Observations, Rows
from botorch_deriv.models.data.units import outcome_moments
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters import defaults
from botorch_deriv.models.hyperparameters.fit import uncertainty
from botorch_deriv.models.solvers.choice import solver_for
from botorch_deriv.models.solvers.radial_values import density_and_slopes
from botorch_deriv.numerics.device import on_host
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.surrogate.default_model import Terms, default_model, median_length
from botorch_deriv.tuning.surrogate.warping import Warp

Parameters = dict[str, Array]  # Raw values, by their names in the `DerivGP`.

KNEE = "log_knee"
_NOISE = "likelihood.noise_covar.raw_noise"
_LEVEL, _DEVIATION = "gradient_likelihood.level", "gradient_likelihood.deviation"
# The knee's prior is centred this far, in logs, below the one that puts the median in the middle.
_KNEE_BELOW, _KNEE_SPREAD = 1.0, 2.0
# A run crowds its best well, so a median far from the top is no evidence against a plain.
_LARGEST_MEDIAN = {Warp.PEAKS: 1 - 1e-6, Warp.WELLS: 0.5}
# The prior medians of the noise variances, in standardised values and in their slopes.
_NO_RIPPLES, _RIPPLES = (defaults.VALUE_NOISE, defaults.GRADIENT_NOISE), (0.01, 30.0)
_ROOT_2PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class _Part:
    """A hyperparameter `floor + exp(raw)`, whose logarithm has a normal prior.

    Attributes:
        headroom: The multiple of its prior median at which a fit starts.
        is_pooled: Whether that prior is on the mean of the raw values, with another on each one's
            distance from the mean.
    """

    size: int
    median: float
    spread: float
    floor: float = 0.0
    headroom: float = 1.0
    is_pooled: bool = False

    @property
    def start(self) -> Array:
        return np.full(self.size, math.log(self.headroom * self.median - self.floor))


class _Scaled(NamedTuple):
    """The rows on the model's scale less the prior mean, and the log Jacobian of that map.

    The map divides each row's noise by its `divisor`. The slopes are derivatives in the log knee,
    and `divisor_slope` is that of the divisor's logarithm.
    """

    residual: Array
    log_jacobian: float
    divisor: Array | float
    divisor_slope: Array | float = 0.0
    residual_slope: Array | float = 0.0
    jacobian_slope: float = 0.0


class Evidence:
    """The log marginal likelihood plus the log hyperprior, for a GP of standardised values.

    The prior mean is the worst value. A fitted mean sinks as a run crowds a minimum, and every
    empty corner then looks promising. The priors are those of `DerivGP` with a pooled kernel.

    Args:
        data: Points of the unit cube, with no missing value. Noise is learned where not known.
        rows: `data.rows()`, which the candidates share.
        warp: The logarithm of y in [0, 1] that the GP is of, if any. Its knee is learned.
        is_exact: Whether the values have no noise.
        has_ripples: Whether the priors expect fine ripples, which swamp the slopes and pass for
            noise. The GP is then of the trend beneath them.

    Attributes:
        units: A rough posterior standard deviation of each entry of the vector.
    """

    def __init__(
        self,
        data: Observations,
        rows: Rows,
        terms: Terms,
        warp: Warp | None = None,
        is_exact: bool = False,
        has_ripples: bool = False,
    ) -> None:
        self._data, self._terms, self._rows, self.warp = data, terms, rows, warp
        points, columns = rows.places.cpu().numpy()
        self._y, self._targets = on_host(data.Y[:, 0]), on_host(rows.targets)
        self._points, self._is_value = points, columns == 0
        self.num_rows, d = len(self._points), data.X.shape[-1]
        self.num_inputs = d
        known = on_host(rows.known_noise)
        self._known, self._known_rows = known, np.flatnonzero(~np.isnan(known))
        self.has_known_noise = len(self._known_rows) > 0
        is_learned = not is_exact and bool(np.isnan(known[self._is_value]).any())
        noise, slope_noise = _RIPPLES if has_ripples else _NO_RIPPLES
        self._parts = parts = {_NOISE: _noise_part(noise)} if is_learned else {}
        if self.num_rows > len(data.X):
            parts[_LEVEL] = replace(_noise_part(slope_noise), floor=0.0)
            parts[_DEVIATION] = _Part(d, 1.0, defaults.DEVIATION_SPREAD)
        for term, (scale, lengths) in zip(terms, self._kernel_names, strict=True):
            parts[scale] = _Part(1, 1.0, defaults.SCALE_SPREAD, defaults.SCALE_FLOOR)
            parts[lengths] = _Part(
                d,
                median_length(term, d),
                defaults.LEVEL_SPREAD,
                defaults.LENGTH_FLOOR,
                is_pooled=True,
            )
        if warp is not None:
            median = min(float(np.median(warp.distance(self._y))), _LARGEST_MEDIAN[warp])
            parts[KNEE] = _Part(1, median / (1 - median) / math.exp(_KNEE_BELOW), _KNEE_SPREAD)
        else:
            self._spread = outcome_moments(data.Y, data, torch.ones_like(data.X[:1]))[1].item()
        self._sizes = [part.size for part in parts.values()]
        ends = np.cumsum(self._sizes).tolist()
        self._slices = [slice(end - size, end) for end, size in zip(ends, self._sizes, strict=True)]
        each = [(p.floor, math.log(p.median), p.spread, p.is_pooled) for p in parts.values()]
        self._floors, self._centres, self._spreads, pooled = np.repeat(each, self._sizes, 0).T
        self._is_alone = pooled == 0
        self.units = np.repeat([uncertainty(name, self.num_rows) for name in parts], self._sizes)

    @classmethod
    def of(cls, model: DerivGP, is_exact: bool) -> Self:
        """The evidence for a model that `Evidence.model` has built, on that model's own scale."""
        kernels = getattr(model.covar_module, "kernels", [model.covar_module])
        terms = tuple(type(kernel.base_kernel) for kernel in kernels)
        return cls(model._data, model._data.rows(), terms, is_exact=is_exact)

    def vector(self, parameters: Parameters) -> Array:
        """The parameters in a row. Any that is absent is where a fit from the priors starts."""
        return np.concatenate([parameters.get(name, p.start) for name, p in self._parts.items()])

    def parameters(self, vector: Array) -> Parameters:
        return {name: vector[at] for name, at in zip(self._parts, self._slices, strict=True)}

    @np.errstate(all="ignore")
    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The evidence, as a density of the data in their own units, and its gradient."""
        excess, scaled = np.exp(vector), self._scaled(vector)
        both = on_host(self._log_density_and_slopes(self._flat(excess, scaled)))
        prior, slopes = self._log_hyperprior(vector, excess)
        slopes += both[1 : 1 + len(vector)] * excess
        if KNEE in self._parts:
            by_residual, by_known = np.split(both[1 + len(vector) :], [self.num_rows])
            slopes[-1] += (by_residual * scaled.residual_slope).sum()
            slopes[-1] += scaled.jacobian_slope
            known_slopes = -2 * self._known / scaled.divisor**2 * scaled.divisor_slope
            slopes[-1] += by_known @ known_slopes[self._known_rows]
        return float(both[0] + scaled.log_jacobian + prior), slopes

    def log_likelihood(self, vector: Array) -> float:
        """The evidence without the hyperprior."""
        scaled = self._scaled(vector)
        density = self._log_density(self._flat(np.exp(vector), scaled))
        return density.item() + scaled.log_jacobian

    def model(self, parameters: Parameters) -> DerivGP:
        """The GP itself. If there is a knee, its training values are the warped ones."""
        data = self._data
        if (warp := self.warp) is not None:
            knee, distances = math.exp(parameters[KNEE].item()), warp.distance(data.Y)
            Y, divisors = warp * (distances / knee).log1p(), knee + distances
            Yvar, dYvar = data.Yvar / divisors.square(), data.dYvar / divisors.square()
            data = replace(data, Y=Y, Yvar=Yvar, dY=data.dY / divisors, dYvar=dYvar)
        model = default_model(data, self._terms)
        for name in parameters.keys() - {KNEE}:
            raw = model.get_parameter(name).detach()
            raw.copy_(raw.new_tensor(parameters[name]).view_as(raw))
        return model.eval()

    @property
    def _kernel_names(self) -> list[tuple[str, str]]:
        """The names of each term's outputscale and lengthscales."""
        count = len(self._terms)
        paths = [f"covar_module.kernels.{i}" if count > 1 else "covar_module" for i in range(count)]
        return [(f"{p}.raw_outputscale", f"{p}.base_kernel.raw_lengthscale") for p in paths]

    def _flat(self, excess: Array, scaled: _Scaled) -> Tensor:
        """The hyperparameters, the residual and the known noise, in one transfer to the device."""
        known = (self._known / scaled.divisor**2)[self._known_rows]
        parts = [self._floors + excess, scaled.residual, known]
        return self._data.X.new_tensor(np.concatenate(parts))

    def _named(self, flat: Tensor) -> tuple[dict[str, Tensor], ClosedForm, Tensor]:
        """The hyperparameters by name, their kernel, and the residual."""
        *values, residual, _ = flat.split([*self._sizes, self.num_rows, len(self._known_rows)])
        named = dict(zip(self._parts, values, strict=True))
        pairs = zip(self._terms, self._kernel_names, strict=True)
        kernel = reduce(Sum, (_closed_form(term, named[s], named[ls]) for term, (s, ls) in pairs))
        return named, kernel, residual

    def _log_density_and_slopes(self, flat: Tensor) -> Tensor:
        """The log density, followed by its gradient. Autograd would double a small table's cost."""
        is_plain = _NOISE in self._parts and _LEVEL not in self._parts and len(self._terms) == 1
        if self.has_known_noise or not is_plain:
            with torch.enable_grad():
                density = self._log_density(flat.requires_grad_())
                return torch.cat([density.detach().view(1), *torch.autograd.grad(density, flat)])
        with torch.inference_mode():
            named, kernel, residual = self._named(flat)
            assert isinstance(kernel, SquaredExponential | Matern)
            found = density_and_slopes(kernel, self._data.X, named[_NOISE], residual)
            density, by_rate, by_scale, by_noise, by_residual = (each.flatten() for each in found)
            by_length = by_rate * kernel.rate.flatten() / -named[self._kernel_names[0][1]]
            parts = [density, by_noise.sum(0, keepdim=True), by_scale, by_length]
            return torch.cat([*parts, flat.new_zeros(int(KNEE in named)), by_residual])

    def _log_density(self, flat: Tensor) -> Tensor:
        named, kernel, residual = self._named(flat)
        observed = self._rows.functionals
        noise = named[_NOISE] if _NOISE in named else flat.new_zeros(1)
        if _LEVEL in named:
            noise = observed.noise(noise, defaults.NOISE_FLOOR + named[_LEVEL] * named[_DEVIATION])
        noise = noise.expand(self.num_rows)
        if self.has_known_noise:
            is_known = ~self._rows.known_noise.isnan()
            noise = noise.masked_scatter(is_known, flat[-len(self._known_rows) :])
        solver = solver_for(kernel, observed, noise)
        return solver.log_density(kernel, observed, noise, residual, None)

    def _scaled(self, vector: Array) -> _Scaled:
        y, points = self._y, self._points
        if (warp := self.warp) is None:
            residual = (self._targets - self._is_value * y.max()) / self._spread
            return _Scaled(residual, -self.num_rows * math.log(self._spread), self._spread)
        # A name that begins with "d_" is a derivative in the log knee.
        knee, worst, distances = np.exp(vector[-1]), y.argmax(), warp.distance(y)
        logs, d_logs = warp * np.log1p(distances / knee), -warp * distances / (knee + distances)
        centred = logs - logs.mean()
        squares = centred @ centred
        spread, d_log_spread = np.sqrt(squares / (len(y) - 1)), centred @ d_logs / squares
        values = (logs - logs[worst]) / spread
        d_values = (d_logs - d_logs[worst]) / spread - values * d_log_spread
        # The chain rule divides each slope by this, and the change of variables each density.
        divisor = ((knee + distances) * spread)[points]
        d_log_divisor = (knee / (knee + distances) + d_log_spread)[points]
        residual = np.where(self._is_value, values[points], self._targets / divisor)
        d_residual = np.where(self._is_value, d_values[points], -residual * d_log_divisor)
        log_jacobian, d_log_jacobian = -np.log(divisor).sum(), -d_log_divisor.sum()
        return _Scaled(residual, log_jacobian, divisor, d_log_divisor, d_residual, d_log_jacobian)

    def _log_hyperprior(self, vector: Array, excess: Array) -> tuple[float, Array]:
        values = self._floors + excess
        scores = np.where(self._is_alone, np.log(values) - self._centres, 0) / self._spreads
        squares, slopes = scores @ scores, -scores / self._spreads * excess / values
        normalizers = 0.0
        for part, at in zip(self._parts.values(), self._slices, strict=True):
            normalizers += math.log(_ROOT_2PI * part.spread) * (1 if part.is_pooled else part.size)
            if part.is_pooled:
                level = vector[at].sum() / part.size
                score = (level - math.log(part.median)) / part.spread
                ratios = (vector[at] - level) / defaults.LENGTH_SPREAD
                squares += score**2 + ratios @ ratios
                normalizers += math.log(_ROOT_2PI * defaults.LENGTH_SPREAD) * part.size
                slopes[at] = -score / (part.spread * part.size) - ratios / defaults.LENGTH_SPREAD
        return -0.5 * squares - normalizers, slopes


def raw_parameters(model: DerivGP) -> Parameters:
    return {name: on_host(each.detach()).ravel() for name, each in model.named_parameters()}


def _noise_part(median: float) -> _Part:
    return _Part(1, median, defaults.NOISE_SPREAD, defaults.NOISE_FLOOR, defaults.NOISE_HEADROOM)


def _closed_form(term: type[Kernel], scale: Tensor, lengths: Tensor) -> ClosedForm:
    amplitude, rate = scale.view(1, 1, 1), lengths.reciprocal().view(-1, 1, 1)
    if term is RBFKernel:
        return SquaredExponential(rate, amplitude)
    if term is MaternKernel:
        return Matern(math.sqrt(5) * rate, amplitude, nu=2.5)
    return MainEffects(Matern(math.sqrt(5) * rate, amplitude / len(rate), nu=2.5))
