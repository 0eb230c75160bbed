"""Bayesian optimisation with derivatives, for BoTorch.

The names below are the whole public interface, with those that need an extra, which are imported on
first use. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from botorch_deriv.acquisition import input_constructors as _inputs  # noqa: F401 (registers them)
from botorch_deriv.acquisition.deriv_ei.criterion import DerivEI, LogDerivEI
from botorch_deriv.acquisition.gpgo.expected_loss import ExpectedLoss
from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.acquisition.kg.knowledge_gradient import qDerivKG, qLogDerivKG
from botorch_deriv.acquisition.least_squares import LogLeastSquaresEI
from botorch_deriv.acquisition.qei.ei import qAnalyticEI, qLogAnalyticEI
from botorch_deriv.acquisition.qei.noisy_ei import qAnalyticNoisyEI, qLogAnalyticNoisyEI
from botorch_deriv.acquisition.qei.pi import qAnalyticPI
from botorch_deriv.acquisition.qei.quantile_ei import qAnalyticEQI, qLogAnalyticEQI
from botorch_deriv.kernels.tensor_matern import TensorMaternKernel
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.ensemble import Ensemble
from botorch_deriv.models.hyperparameters.mcmc import fit_mcmc
from botorch_deriv.models.hyperparameters.quadrature import fit_quadrature
from botorch_deriv.models.posterior import matheron as _matheron  # noqa: F401 (registers it)
from botorch_deriv.models.posterior.derivatives import derivative_posterior
from botorch_deriv.numerics.device import sync_free
from botorch_deriv.numerics.mvn.cdf import normal_cdf, truncated_normal_moments
from botorch_deriv.optim.batches.liars import constant_liar, kriging_believer
from botorch_deriv.optim.batches.ucb_pe import ucb_pe
from botorch_deriv.optim.boundary import probability_on_boundary
from botorch_deriv.optim.local.batched import gen_candidates_batched
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.optim.starts.initial_conditions import greedy_initial_conditions
from botorch_deriv.optim.suggest import suggest, suggest_with_direction
from botorch_deriv.tuning.problem.parameters import Categorical, Integer, Real
from botorch_deriv.tuning.run.least_squares import least_squares
from botorch_deriv.tuning.run.minimize import minimize
from botorch_deriv.tuning.run.optimizer import Optimizer
from botorch_deriv.tuning.run.scipy_method import scipy_method

__version__ = "0.1.0"  # pyproject.toml reads it from here.
__all__ = [
    "Categorical",
    "DerivEI",
    "DerivGP",
    "Ensemble",
    "ExpectedLoss",
    "Integer",
    "LogDerivEI",
    "LogLeastSquaresEI",
    "Optimizer",
    "Real",
    "TensorMaternKernel",
    "constant_liar",
    "derivative_posterior",
    "fit_mcmc",
    "fit_quadrature",
    "gen_candidates_batched",
    "greedy_initial_conditions",
    "kriging_believer",
    "least_squares",
    "minimize",
    "normal_cdf",
    "probability_on_boundary",
    "qAnalyticEI",
    "qAnalyticEQI",
    "qAnalyticNoisyEI",
    "qAnalyticPI",
    "qDerivKG",
    "qDirectionalKG",
    "qLogAnalyticEI",
    "qLogAnalyticEQI",
    "qLogAnalyticNoisyEI",
    "qLogDerivKG",
    "recommend",
    "scipy_method",
    "suggest",
    "suggest_with_direction",
    "sync_free",
    "truncated_normal_moments",
    "ucb_pe",
]

# Each name's module, and the extra that it needs. `import *` leaves them out.
_EXTRAS = {
    "OpenMDAODriver": ("integrations.openmdao_driver", "openmdao"),
    "OptunaSampler": ("integrations.optuna_sampler", "optuna"),
    "ax_strategy": ("integrations.ax_strategy", "ax"),
    "register_with_ax": ("integrations.ax_registry", "ax"),
    "plot_acquisition": ("plotting.surfaces", "plot"),
    "plot_convergence": ("plotting.convergence", "plot"),
    "plot_fit": ("plotting.fit", "plot"),
    "plot_posterior": ("plotting.surfaces", "plot"),
    "plot_run": ("plotting.run", "plot"),
}


def __getattr__(name: str) -> _Any:
    if name not in _EXTRAS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, extra = _EXTRAS[name]
    try:
        return getattr(_import_module(f"{__name__}.{module}"), name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{name} needs {error.name}. Run: pip install 'botorch-deriv[{extra}]'", name=error.name
        ) from error
