"""DerivEI's one-dimensional integral, by brute force."""

import numpy as np
from scipy.special import log_ndtr, logsumexp


def log_fine_integral(z, t, b, power, points=20001):
    """`log ∫^z (z − u)^p φ(u) Π Φ(t + b u) du`, on a grid that zooms in on the mass."""

    def log_integrand(v):
        u = z - v
        return power * np.log(v) - u * u / 2 + log_ndtr(t + np.outer(u, b)).sum(-1)

    v = np.geomspace(1e-14, 1e10, 1001)
    for count in (1001, 1001, 1001, points):
        heights = log_integrand(v)
        (kept,) = np.nonzero(heights >= heights.max() - 40)
        v = np.linspace(v[max(kept[0] - 1, 0)], v[min(kept[-1] + 1, len(v) - 1)], count)
    step = (v[-1] - v[0]) / (points - 1)
    return logsumexp(log_integrand(v)) + np.log(step / np.sqrt(2 * np.pi))
