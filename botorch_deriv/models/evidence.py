"""The marginal likelihood and the hyperparameters' prior, whose sum a fit maximises."""

import torch
from gpytorch import Module
from torch import Tensor

from botorch_deriv.kernels.functionals import covariance
from botorch_deriv.models.observations import Rows
from botorch_deriv.models.prior import Prior, is_value
from botorch_deriv.numerics.log_density import log_density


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
