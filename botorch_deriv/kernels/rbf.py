"""The squared exponential kernel."""

from gpytorch.kernels import RBFKernel

from botorch_deriv.kernels.base import Factorised, Radial
from botorch_deriv.kernels.registry import Inputs, register, unit_amplitude


class SquaredExponential(Radial, Factorised):
    """`exp(−r²/2)`, the one kernel that is both radial and a product over inputs."""


@register(RBFKernel)
def _read(kernel: RBFKernel, inputs: Inputs) -> SquaredExponential:
    rate = kernel.lengthscale.reciprocal()
    return SquaredExponential(inputs.spread(rate), unit_amplitude(rate))
