"""The units in which searches take their steps."""

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_deriv.acquisition.multipoint_ei import qAnalyticEI

# Where the model does not say, f is taken to vary over this share of the box.
_TYPICAL = 0.4
_LONGEST = 2.0


def variation_lengths(acq_function: AcquisitionFunction, width: Tensor) -> Tensor:
    """How far each input must move to change the criterion much, in a box this wide.

    Fitted lengthscales often differ fiftyfold, and a search that ignores them stops early.
    """
    is_ours = isinstance(acq_function, qAnalyticEI)
    lengths = acq_function._belief.correlation_lengths() if is_ours else None
    return _TYPICAL * width if lengths is None else lengths.minimum(_LONGEST * width)
