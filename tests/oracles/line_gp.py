"""Zero-mean RBF GPs on a line, by dense solves in NumPy, and GPGO's losses by brute force."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import multivariate_normal, norm


@dataclass(frozen=True)
class LineGP:
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    length: float
    variance: float

    def kernel(self, a, b):
        return self.variance * np.exp(-0.5 * (np.subtract.outer(a, b) / self.length) ** 2)

    @property
    def gram(self):
        return self.kernel(self.x, self.x) + np.diag(self.noise + 1e-12 * self.variance)

    def log_likelihood(self):
        return multivariate_normal.logpdf(self.y, cov=self.gram)

    def at(self, x):
        """The means and deviations."""
        cross = self.kernel(self.x, np.atleast_1d(x))
        weights = np.linalg.solve(self.gram, cross)
        return self.y @ weights, np.sqrt((self.variance - (cross * weights).sum(0)).clip(1e-30))

    def told(self, x, y, noise):
        tables = {"x": x, "y": y, "noise": noise}
        return replace(self, **{k: np.append(getattr(self, k), v) for k, v in tables.items()})


def one_step_loss(mean, deviation, best):
    """Equation 8."""
    z = (best - mean) / deviation
    return best + (mean - best) * norm.cdf(z) - deviation * norm.pdf(z)


def outcomes(members, weights, x, noise, count):
    """A fine rule for the outcome at x: its value, its chance, and the members' new weights."""
    mean, deviation = np.array([gp.at(x) for gp in members])[..., 0].T
    deviation = np.sqrt(deviation**2 + noise)
    edges = np.sort(mean + deviation * np.linspace(-6, 6, count)[:, None], axis=None)
    chances = weights * np.diff(norm.cdf(edges[:, None], mean, deviation), axis=0)
    for y, each in zip((edges[1:] + edges[:-1]) / 2, chances, strict=True):
        if each.sum() > 1e-9:
            yield y, each.sum(), each / each.sum()


def loss(members, weights, best, x, grid, steps, noise=0.0, count=120):
    """Equation 9 at each x. With noise, outcomes count at face value, as in equation 13."""
    if steps == 1:
        mean, deviation = np.array([gp.at(x) for gp in members]).swapaxes(0, 1)
        best = np.reshape(best, (-1, 1))
        return weights @ one_step_loss(mean, np.sqrt(deviation**2 + noise), best)

    def expected(point):
        total = mass = 0.0
        for y, chance, new in outcomes(members, weights, point, noise, count):
            told = [gp.told(point, y, noise) for gp in members]
            later = loss(told, new, np.minimum(best, y), grid, grid, steps - 1, noise, count)
            total, mass = total + chance * later.min(), mass + chance
        return total / mass

    return np.array([expected(point) for point in x])


def confident_minimum(gp, answers, confidence):
    """Equation 11, over a list of answers."""
    mean, deviation = gp.at(answers)
    return mean[deviation < confidence].min()


def confident_loss(gp, x, answers, confidence, noise, grid=None, count=400):
    """Equation 12 for one member: in one step or, given a grid for the second, in two."""
    total = mass = 0.0
    answers = np.append(answers, x)
    for y, chance, _ in outcomes([gp], np.ones(1), x, noise, count):
        told = gp.told(x, y, noise)
        if grid is None:
            value = confident_minimum(told, answers, confidence)
        else:
            value = min(_last_step(told, u, answers, confidence, noise) for u in grid)
        total, mass = total + chance * value, mass + chance
    return total / mass


def _last_step(gp, x, answers, confidence, noise):
    """The mean is linear in the outcome, so two outcomes give it for all."""
    (mean,), (deviation,) = gp.at(x)
    step, answers = np.sqrt(deviation**2 + noise), np.append(answers, x)
    (level, left), (moved, _) = (gp.told(x, y, noise).at(answers) for y in (mean, mean + step))
    z = np.linspace(-6, 6, 601)
    lines = (level + (moved - level) * z[:, None])[:, left < confidence]
    return np.average(lines.min(-1), weights=norm.pdf(z))
