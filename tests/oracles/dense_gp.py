"""A GP from its definition: finite differences of a scalar kernel, in 100-digit arithmetic."""

from functools import partial, reduce

import mpmath
import numpy as np
import torch
from mpmath import mpf

DIGITS, STEP = 100, "1e-18"


def scalar_kernel(module, top=True):
    """A GPyTorch kernel as a function of two points, each a list of mpmath numbers."""
    name = type(module).__name__
    if name == "ScaleKernel":
        base, scale = scalar_kernel(module.base_kernel, top=False), module.outputscale.item()
        kernel = lambda x, y: scale * base(x, y)  # noqa: E731
    elif name in ("AdditiveKernel", "ProductKernel"):
        parts = [scalar_kernel(part) for part in module.kernels]
        combine = mpmath.fsum if name == "AdditiveKernel" else mpmath.fprod
        kernel = lambda x, y: combine(part(x, y) for part in parts)  # noqa: E731
    elif name in _NOT_STATIONARY:
        kernel = partial(_NOT_STATIONARY[name], module)
    else:
        of_lag = _family(name.removeprefix("Own"), module)
        kernel = lambda x, y: of_lag([s - t for s, t in zip(x, y, strict=True)])  # noqa: E731
    if module.active_dims is None or not top:
        return kernel
    dims = module.active_dims.tolist()
    return lambda x, y: kernel([x[i] for i in dims], [y[i] for i in dims])


def _linear(module, x, y):
    weights = module.variance.expand(1, len(x))[0].tolist()
    return sum(w * s * t for w, s, t in zip(weights, x, y, strict=True))


def _categorical(module, x, y):
    lengths = module.lengthscale.expand(1, len(x))[0].tolist()
    return mpmath.exp(
        -sum((s != t) / mpf(e) for s, t, e in zip(x, y, lengths, strict=True)) / len(x)
    )


def _index(module, x, y):
    (i, j), factor = (int(x[0]), int(y[0])), module.covar_factor
    return mpf((factor[i] @ factor[j] + (i == j) * module.var[i]).item())


def _truncated(module, x, y):
    """For one fidelity, which is the last input."""
    parts = module.covar_module_unbiased, module.covar_module_biased
    plain, bias = (scalar_kernel(part)(x[:-1], y[:-1]) for part in parts)
    return plain + (1 - x[-1]) * (1 - y[-1]) * (1 + x[-1] * y[-1]) ** module.power.item() * bias


_NOT_STATIONARY = {
    "LinearKernel": _linear,
    "PolynomialKernel": lambda k, x, y: (k.offset.item() + mpmath.fdot(x, y)) ** k.power,
    "CategoricalKernel": _categorical,
    "IndexKernel": _index,
    "DownsamplingKernel": lambda k, x, y: (
        k.offset.item() + ((1 - x[0]) * (1 - y[0])) ** (1 + mpf(k.power.item()))
    ),
    "ExponentialDecayKernel": lambda k, x, y: (
        k.offset.item() + (1 + (x[0] + y[0]) / k.lengthscale.item()) ** -k.power.item()
    ),
    "LinearTruncatedFidelityKernel": _truncated,
}


def _family(name, module):
    lengths = module.lengthscale.flatten().tolist()
    periods = module.period_length.flatten().tolist() if name == "PeriodicKernel" else None
    alpha = mpf(module.alpha.item()) if name == "RQKernel" else None

    def matern(distance):
        nu = getattr(module, "nu", 2.5)
        r = mpmath.sqrt(2 * nu) * abs(distance)
        return {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[nu] * mpmath.exp(-r)

    def kernel(lag):
        ell = lengths * (len(lag) // len(lengths))
        if name == "PeriodicKernel":
            terms = zip(lag, periods * (len(lag) // len(periods)), ell, strict=True)
            return mpmath.exp(-2 * sum(mpmath.sinpi(t / p) ** 2 / e for t, p, e in terms))
        scaled = [t / e for t, e in zip(lag, ell, strict=True)]
        if name == "TensorMaternKernel":
            return mpmath.fprod(map(matern, scaled))
        if name == "_MainEffectsKernel":
            return mpmath.fsum(map(matern, scaled)) / len(lag)
        square = sum(t * t for t in scaled)
        if name == "RQKernel":
            return (1 + square / (2 * alpha)) ** -alpha
        return mpmath.exp(-square / 2) if name == "RBFKernel" else matern(mpmath.sqrt(square))

    return kernel


def scalar_transform(module):
    """A BoTorch input transform as a function of one point, a list of mpmath numbers."""
    name = type(module).__name__
    if module is None or name == "ChainedInputTransform":
        stages = [scalar_transform(each) for each in (module.values() if module else ())]
        return lambda x: reduce(lambda point, stage: stage(point), stages, x)
    before = scalar_transform(module._normalize if name == "Warp" else None)

    def of_input(j, t):
        if name == "Log10":
            return mpmath.log10(t)
        if name == "Warp":
            t = t * (1 - 2 * mpf(module._eps)) + module._eps
            return 1 - (1 - t ** module.concentration1[j].item()) ** module.concentration0[j].item()
        return (t - module.offset.flatten()[j].item()) / module.coefficient.flatten()[j].item()

    def transform(x):
        dims = module.indices.tolist() if hasattr(module, "indices") else range(len(x))
        return [of_input(dims.index(i), t) if i in dims else t for i, t in enumerate(before(x))]

    return transform


def values(X):
    """Rows `(point, direction)` for f at each point."""
    return [(x, None) for x in X.tolist()]


def values_and_partials(X, directions=None):
    """Rows for f and its derivatives, point by point."""
    if directions is None:
        directions = torch.eye(X.shape[-1]).expand(len(X), -1, -1)
    each = zip(X.tolist(), directions.tolist(), strict=True)
    return [(x, a) for x, own in each for a in [None, *own]]


def gradient_value_and_curvatures(x):
    """A row with two directions is a second derivative."""
    x, axes = x.tolist(), torch.eye(len(x)).tolist()
    return [*((x, a) for a in axes), (x, None), *((x, a, a) for a in axes)]


def _stencil(row):
    terms, h = [(1, [mpf(t) for t in row[0]])], mpf(STEP)
    for direction in filter(None, row[1:]):
        terms = [
            (weight * s / (2 * h), [t + s * h * a for t, a in zip(x, direction, strict=True)])
            for weight, x in terms
            for s in (1, -1)
        ]
    return terms


def gram(kernel, left, right):
    with mpmath.workdps(DIGITS):
        left, right = [_stencil(row) for row in left], [_stencil(row) for row in right]

        def entry(a, b):
            return float(sum(v * w * kernel(x, y) for v, x in a for w, y in b))

        return np.array([[entry(a, b) for b in right] for a in left])


def applied(function, rows):
    with mpmath.workdps(DIGITS):
        return np.array([float(sum(w * function(x) for w, x in _stencil(row))) for row in rows])


class DenseGP:
    """The prior of a model's modules, in the user's units, given any rows.

    The transforms are composed with the kernel and the mean, so there is no chain rule here.
    """

    def __init__(self, model, rows, targets, noise, ordinary=False):
        d, inputs = len(rows[0][0]), scalar_transform(getattr(model, "input_transform", None))
        shift, spread = 0.0, 1.0
        if hasattr(model, "outcome_transform"):
            shift, spread = (
                model.outcome_transform.means.item(),
                model.outcome_transform.stdvs.item(),
            )
        unit, mean = scalar_kernel(model.covar_module), model.mean_module
        level = getattr(mean, "constant", getattr(mean, "bias", None))
        level = 0.0 if level is None else level.item()
        slope = mean.weights.flatten().tolist() if hasattr(mean, "weights") else [0.0] * d

        def prior_mean(x):
            return shift + spread * (mpf(level) + mpmath.fdot(slope, inputs(x)))

        self.kernel = lambda x, y: spread**2 * unit(inputs(x), inputs(y))
        self.prior_mean, self.ordinary = prior_mean, ordinary
        targets, noise = (np.asarray(table.cpu()).flatten() for table in (targets, noise))
        kept = ~np.isnan(targets)
        self.rows = [row for row, keep in zip(rows, kept, strict=True) if keep]
        self.residual = targets[kept] - applied(prior_mean, self.rows)
        self.matrix = gram(self.kernel, self.rows, self.rows) + np.diag(noise[kept])

    def posterior(self, rows):
        """Ordinary kriging solves the bordered system of the unbiased best linear predictor."""
        matrix, cross, residual = self.matrix, gram(self.kernel, self.rows, rows), self.residual
        if self.ordinary:
            h = applied(lambda x: 1, self.rows)
            matrix = np.block([[matrix, h[:, None]], [h, 0]])
            cross, residual = np.vstack([cross, applied(lambda x: 1, rows)]), np.append(residual, 0)
        weights = np.linalg.solve(matrix, cross)
        mean = applied(self.prior_mean, rows) + weights.T @ residual
        covariance = gram(self.kernel, rows, rows) - weights.T @ cross
        return torch.from_numpy(mean), torch.from_numpy(covariance)
