"""A global model of a fit's residuals, along the few directions in which they vary most."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.hyperparameters.defaults import default_kernel
from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.data.table import Table
from botorch_deriv.tuning.settings import MODEL, SEARCH, SHARED
from botorch_deriv.tuning.surrogate.thinning import capacity, checkpoint, representatives


@dataclass(frozen=True)
class ResidualModel:
    """A GP of a few outputs, whose sum of squares is `asinh(√(cost / knee))²`.

    So they are the residuals, turned and scaled, while the cost is low. Residuals that blow up keep
    their direction, but not their size.

    Attributes:
        lowest: That sum at the best evaluation.
    """

    model: DerivGP
    knee: float
    lowest: float

    @property
    def stretch(self) -> float:
        """The derivative of that sum in the cost, there."""
        length = math.sqrt(self.lowest)
        return 2 * length / math.sinh(2 * length) / self.knee

    def believing(self, U: Tensor, is_eligible: Mask) -> "ResidualModel":
        """The model that has seen its own means at these points, of which some may be the best."""
        with torch.no_grad():
            means = self.model.posterior(U[:, None]).mean[:, 0]
        sums = means.square().sum(-1).cpu().numpy()[is_eligible]
        lowest = max(sums.min(initial=self.lowest), SHARED.near * self.lowest)
        return replace(self, model=self.model.condition_on_observations(U, means), lowest=lowest)


def fit_residuals(table: Table, device: torch.device) -> ResidualModel | None:
    """The model of a table with no failures, or None if it has no feasible cost to improve on."""
    if not ((knee := table.typical) > 0 and table.is_feasible.any() and len(table) > 1):
        return None
    model = _unfitted(table, knee, device)
    first = table.only(np.arange(len(table)) < checkpoint(len(table)))
    for name, value in _from_priors(first, device).items():
        model.get_parameter(name).detach().copy_(value)
    lowest = math.asinh(math.sqrt(table.y[table.is_feasible].min() / knee)) ** 2
    return ResidualModel(model.eval(), knee, max(lowest, SEARCH.tied**2))


@lru_cache(maxsize=16)
def _from_priors(first: Table, device: torch.device) -> dict[str, Tensor]:
    """The shared hyperparameters at a checkpoint."""
    count = max(SHARED.fewest_values, capacity(first) // 2)
    model = _unfitted(first.only(representatives(first, count)), first.typical or 1.0, device)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return {k: v.detach() for k, v in model.named_parameters() if not k.startswith("mean")}


def _unfitted(table: Table, knee: float, device: torch.device) -> DerivGP:
    X, Y, dY = (torch.from_numpy(part).to(device) for part in (table.U, *_outputs(table, knee)))
    settings = MaternKernel, MODEL.pooling, table.circles.axes
    kernel = default_kernel(X.shape[-1], torch.Size(), *settings).to(X)
    model = DerivGP(X, Y, train_dY=dY, covar_module=kernel)
    model.mean_module.requires_grad_(False)
    model._warns_of_fits = False
    return model


@np.errstate(all="ignore")
def _outputs(table: Table, knee: float) -> tuple[Array, Array]:
    """The `n x m` outputs, and their `n x m x d` partials wherever the cost has some.

    All but the last are principal components. That is the length of what they leave out. A fit can
    bring about d of them to 0 at once, so with more the model would see no hope far from its data.
    """
    d = table.U.shape[-1]
    roots = [point.goal.roots(point.values) for point in table.residuals]
    lengths = np.sqrt(table.y / knee)
    shrink = np.where(lengths > 0, np.arcsinh(lengths) / lengths, 1)
    R = np.array([each for each, _ in roots]) * (shrink / math.sqrt(2 * knee))[:, None]
    # There may be far more residuals than points, so the components come from the points' products.
    vectors, squares, _ = np.linalg.svd(R @ R.T, hermitian=True)
    least = SHARED.near * math.sqrt(squares[0])
    count = min(d, SHARED.fewest_values, (squares > least**2).sum())
    basis = (vectors[:, :count] / np.sqrt(squares[:count])).T @ R
    rest = R - (Y := R @ basis.T) @ basis
    Y = np.column_stack([Y, np.linalg.norm(rest, axis=-1)])
    dY = np.full((*Y.shape, d), np.nan)
    for i in np.flatnonzero(np.isfinite(table.slopes).any(-1)):
        axes = np.isfinite(table.slopes[i])
        J = table.residuals[i].partials(axes) * roots[i][1] * shrink[i] / math.sqrt(2 * knee)
        # The shrinking is along the residuals themselves, so it acts on that part of each change.
        unit = R[i] / (np.linalg.norm(R[i]) or 1)
        J += np.outer(J @ unit, unit) * (1 / np.hypot(1, lengths[i]) / shrink[i] - 1)
        dY[i][:, axes] = np.vstack([basis, rest[i] / (Y[i, -1] or 1)]) @ J.T
    is_used = np.append(np.ones(len(basis), bool), Y[:, -1].max() >= least)
    return Y[:, is_used], dY[:, is_used]
