"""Bivariate normal integrals, by adaptive quadrature in 20-digit arithmetic."""

import mpmath
import numpy as np
from scipy.special import log_ndtr


def wedge(a, b, correlation, power=0):
    """`E[(a − U)^power; U ≤ a, V ≤ b]` for standard normal U and V."""
    with mpmath.workdps(20):
        a, b, r = map(mpmath.mpf, (a, b, correlation))
        rest = mpmath.sqrt((1 - r) * (1 + r))
        slacks = np.geomspace(1e-9, 300, 20000)
        u = float(a) - slacks
        heights = log_ndtr((float(b) - float(r) * u) / float(rest)) - u * u / 2
        # The integrator is told where the mass and the wall are.
        kept = slacks[heights > heights.max() - 45]
        wall = [a - (b + k * rest) / r for k in (-6, 0, 6)] if r else []
        joints = {0, *np.linspace(kept[0], kept[-1], 5), *(s for s in wall if 0 < s < kept[-1])}
        unit = mpmath.exp(heights.max())

        def integrand(s):
            return s**power * mpmath.npdf(a - s) * mpmath.ncdf((b - r * (a - s)) / rest) / unit

        return unit * mpmath.quad(integrand, sorted(joints), method="gauss-legendre")
