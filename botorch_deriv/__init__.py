"""Bayesian optimisation with derivatives, for BoTorch.

The names below are the whole public interface. Every submodule is private.
"""

from botorch_deriv.acquisition.deriv_ei import DerivEI, LogDerivEI
from botorch_deriv.acquisition.directional_kg import qDirectionalKG
from botorch_deriv.acquisition.knowledge_gradient import qDerivKG, qLogDerivKG
from botorch_deriv.acquisition.multipoint_ei import qAnalyticEI, qLogAnalyticEI
from botorch_deriv.kernels.tensor_matern import TensorMaternKernel
from botorch_deriv.models import matheron as _matheron  # noqa: F401 (registers with BoTorch)
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.derivative_posterior import derivative_posterior
from botorch_deriv.numerics.device import sync_free
from botorch_deriv.optim.boundary import probability_on_boundary
from botorch_deriv.optim.initial_conditions import greedy_initial_conditions
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.optim.suggest import suggest, suggest_with_direction
from botorch_deriv.optim.ucb_pe import ucb_pe
from botorch_deriv.tuning.minimize import minimize
from botorch_deriv.tuning.optimizer import Optimizer

__all__ = [
    "DerivEI",
    "DerivGP",
    "LogDerivEI",
    "Optimizer",
    "TensorMaternKernel",
    "derivative_posterior",
    "greedy_initial_conditions",
    "minimize",
    "probability_on_boundary",
    "qAnalyticEI",
    "qDerivKG",
    "qDirectionalKG",
    "qLogAnalyticEI",
    "qLogDerivKG",
    "recommend",
    "suggest",
    "suggest_with_direction",
    "sync_free",
    "ucb_pe",
]
