"""DerivEI from the joint law of `(∇f, f, diag ∇²f)` at a point, when minimising."""

import numpy as np
from scipy.stats import multivariate_normal, norm, qmc


def closed_form(mean, covariance, best, power):
    """LikelyMin and cond-EI, as Perrin and Le Riche print them."""
    d = len(mean) // 2
    precision = np.linalg.inv(covariance[:d, :d])
    gain = covariance[d:, :d] @ precision
    m, S = mean[d:] - gain @ mean[:d], covariance[d:, d:] - gain @ covariance[:d, d:]
    s = np.sqrt(np.diag(S))
    r, z = S[0, 1:] / (s[0] * s[1:]), (best - m[0]) / s[0]
    t = m[1:] / s[1:] / np.sqrt(1 - r**2)
    a = np.sum(r / np.sqrt(1 - r**2) * norm.pdf(t) / norm.cdf(t))
    likely_min = np.exp(-mean[:d] @ precision @ mean[:d] / 2) * norm.cdf(t).prod()
    if power == 1:
        return likely_min, s[0] * ((z - a) * norm.cdf(z) + norm.pdf(z))
    return likely_min, s[0] ** 2 * (
        (1 + z**2 - 2 * a * z) * norm.cdf(z) + (z - 2 * a) * norm.pdf(z)
    )


def sampled(mean, covariance, best, power, radius=0.005, log2_samples=19):
    """`E[(best − f)⁺^p; ∇f in a small ellipsoid; every curvature positive]`, the definition.

    It is divided by the ellipsoid's mass under a centred gradient. Gradients are drawn inside
    it, and weighted by their density, since few would land there.
    """
    d = len(mean) // 2
    uniform = qmc.Sobol(len(mean), seed=0).random_base2(log2_samples).clip(1e-12, 1 - 1e-12)
    ball, root = 2 * uniform[:, :d] - 1, np.linalg.cholesky(covariance)
    inside = (ball**2).sum(-1) <= 1
    slopes = radius * ball[inside] @ root[:d, :d].T
    scores = np.linalg.solve(root[:d, :d], (slopes - mean[:d]).T).T
    draws = mean + np.hstack([scores, norm.ppf(uniform[inside, d:])]) @ root.T
    gains = (best - draws[:, d]).clip(0) ** power * (draws[:, d + 1 :] > 0).all(-1)
    density, centred = (multivariate_normal(m, covariance[:d, :d]) for m in (mean[:d], None))
    return (gains * density.pdf(slopes)).sum() / centred.pdf(slopes).sum()
