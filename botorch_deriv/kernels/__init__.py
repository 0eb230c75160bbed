"""Covariances between values and derivatives, read off stock GPyTorch kernels.

`closed_form` turns a GPyTorch kernel into a `CovarianceFunction`, which differentiates it, and
`functionals.covariance` applies that to what was observed. A kernel that has no reader is
differentiated by autograd. To give it a quicker form, subclass `Separable` in a new file, decorate
its reader with `register`, and import the file here.
"""

from botorch_deriv.kernels import (  # noqa: F401 (each registers its kernels)
    circular,
    composite,
    main_effects,
    matern,
    periodic,
    polynomial,
    rational_quadratic,
    rbf,
    tensor_matern,
)
from botorch_deriv.kernels.base import CovarianceFunction, require_curvatures, require_derivatives
from botorch_deriv.kernels.registry import closed_form

__all__ = ["CovarianceFunction", "closed_form", "require_curvatures", "require_derivatives"]
