"""The marginal likelihood, and how BoTorch is to maximise it."""

from typing import Any
from warnings import WarningMessage

import torch
from botorch.fit import DEFAULT_WARNING_HANDLER, _fit_fallback
from gpytorch import Module
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_deriv.kernels.functionals import covariance
from botorch_deriv.models.observations import Rows
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.numerics.log_density import log_density

# A step that gains less than this, in nats per row, changes no prediction that matters.
_TOLERANCE = 1e-6


def log_likelihood(prior: Prior, rows: Rows, noise: Tensor) -> Tensor:
    """The log marginal likelihood of the rows, with the prior's batch shape."""
    observed = rows.functionals
    return log_density(
        rows.targets - prior.mean(observed),
        covariance(prior.kernel, observed, observed),
        noise,
        is_value(observed) if prior.ordinary else None,
    )


def log_hyperprior(model: Module, batch: torch.Size) -> Tensor | float:
    """The log density of the hyperparameters, for each member of the model's batch."""
    total: Tensor | float = 0.0
    for _, module, prior, closure, _ in model.named_priors():
        term = prior.log_prob(closure(module))
        # Fantasies add leading batch dimensions that the hyperparameters do not have.
        own = next(
            k for k in range(len(batch), -1, -1) if term.shape[:k] == batch[len(batch) - k :]
        )
        total = total + term.reshape(*term.shape[:own], -1).sum(-1)
    return total


def maximize(mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
    """BoTorch's own fit, with its retries and its options, under our stopping rules."""
    if "optimizer" not in kwargs:
        given = kwargs.get("optimizer_kwargs") or {}
        if given.get("method", "L-BFGS-B") == "L-BFGS-B":
            options = {"ftol": _TOLERANCE, "maxls": 10, **(given.get("options") or {})}
            kwargs["optimizer_kwargs"] = {**given, "options": options}
    kwargs.setdefault("warning_handler", _is_harmless)
    return _fit_fallback(mll, **kwargs)


def _is_harmless(warning: WarningMessage) -> bool:
    # On noise-free data the likelihood's rounding error ends the line search before the
    # tolerance does. The last accepted step stands, and a retry would only do the same.
    return "ABNORMAL" in str(warning.message) or DEFAULT_WARNING_HANDLER(warning)
