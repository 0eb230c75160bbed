"""The GP prior, read off stock GPyTorch modules."""

from dataclasses import dataclass

from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction, closed_form
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.numerics.tensors import map_tensors


@dataclass(frozen=True)
class Prior:
    """A kernel and the mean `constant + slope · x`.

    Attributes:
        constant: `... x 1`.
        slope: `... x d`, or None.
        ordinary: Whether a further constant, with a flat prior, is integrated out.
    """

    kernel: CovarianceFunction
    constant: Tensor
    slope: Tensor | None
    ordinary: bool

    @staticmethod
    def of(covar_module: Kernel, mean_module: Mean, ordinary: bool, like: Tensor) -> "Prior":
        """Read the modules, differentiably. `like` gives the dimension, dtype and device."""
        constant, slope, d = like.new_zeros(1), None, like.shape[-1]
        if type(mean_module) is ConstantMean:
            constant = mean_module.constant.unsqueeze(-1)
        elif type(mean_module) is LinearMean:
            constant = constant if mean_module.bias is None else mean_module.bias
            slope = mean_module.weights.squeeze(-1)
            if slope.shape[-1] != d:
                raise ValueError(
                    f"mean_module has input_size={slope.shape[-1]}, but there are {d} inputs. "
                    f"Use LinearMean({d})."
                )
        elif type(mean_module) is not ZeroMean:
            raise UnsupportedError(
                f"mean_module: the derivatives of {type(mean_module).__name__} are not known. "
                "Use ZeroMean, ConstantMean or LinearMean themselves, not subclasses."
            )
        return Prior(closed_form(covar_module, d), constant, slope, ordinary)

    def of_members(self, index: Tensor) -> "Prior":
        """The priors at these places along the first batch dimension."""
        mean = map_tensors(lambda t: t[index] if t.dim() > 1 else t, (self.constant, self.slope))
        return Prior(self.kernel.of_members(index), *mean, self.ordinary)

    def mean(self, functionals: Functionals) -> Tensor:
        """The `... x N` prior mean of the functionals."""
        slope = self.slope
        if slope is None:
            return self.constant * is_value(functionals)
        return functionals.apply(lambda X: self.constant + (X * slope.unsqueeze(-2)).sum(-1), slope)


def is_value(functionals: Functionals) -> Tensor:
    """The functionals applied to the constant 1: 1 on value rows and 0 on derivative rows."""
    like = functionals.groups[0].X
    if functionals.rows is None and not any(s.num_derivatives for s in functionals.groups):
        return like.new_ones(sum(sites.X.shape[-2] for sites in functionals.groups))
    return functionals.apply(lambda X: X.new_ones(X.shape[-2]), like.new_zeros(like.shape[-1]))
