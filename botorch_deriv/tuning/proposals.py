"""Where to evaluate next, in the unit cube."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_deriv.acquisition.deriv_ei import LogDerivEI
from botorch_deriv.acquisition.directional_kg import qDirectionalKG
from botorch_deriv.acquisition.expected_loss import ExpectedLoss
from botorch_deriv.acquisition.knowledge_gradient import qLogDerivKG
from botorch_deriv.acquisition.multipoint_ei import qLogAnalyticEI
from botorch_deriv.acquisition.noisy_ei import qLogAnalyticNoisyEI
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.snapshot import observed_points
from botorch_deriv.optim.boundary import probability_on_boundary
from botorch_deriv.optim.liars import constant_liar, kriging_believer
from botorch_deriv.optim.suggest import suggest, suggest_with_direction

_HEURISTICS: dict[str, Callable[..., Tensor]] = {
    "constant-liar": partial(constant_liar, lie="min"),
    "liar-mix": partial(constant_liar, lie="mix"),
    "kriging-believer": kriging_believer,
}
ACQUISITIONS = ("auto", "qei", "noisy-qei", "dkg", "directional", "deriv-ei", "gpgo", *_HEURISTICS)
# Costs grow as the cube of these, so no more points, or d-KG's numbers, are considered jointly.
_JOINT_POINTS, _JOINT_NUMBERS = 16, 256
_BOUNDARY_PATHS = 16  # The estimate only weights a coin, and is unbiased for any number.


def design_size(d: int, has_gradients: bool) -> int:
    """How many space-filling points come before the model is used."""
    return min(d + 2, 6) if has_gradients else min(2 * d + 2, 12)


def unit_cube(model: DerivGP) -> Tensor:
    point = observed_points(model)[0]
    return torch.stack([torch.zeros_like(point), torch.ones_like(point)])


def next_batch(
    acquisition: str, model: DerivGP, partials: list[int], pending: Tensor, n: int
) -> tuple[Tensor, Tensor]:
    """`n x d` points and as many directions, which are NaN unless the acquisition chooses them.

    Pending points that do not fit into the joint criterion are taken to turn out as predicted.
    """
    numbers = 1 + len(partials) if acquisition == "dkg" else 1
    most = 1 if acquisition == "deriv-ei" else _JOINT_POINTS
    joint = max(1, min(most, _JOINT_NUMBERS // numbers))
    if acquisition in ("constant-liar", "kriging-believer"):  # These have no joint criterion.
        joint = n + len(pending)
    batches, directions = [], []
    for start in range(0, n, joint):
        q = min(n - start, joint)
        if (excess := len(pending) + q - joint) > 0:
            believed, pending = pending[:excess], pending[excess:]
            model = model.condition_on_observations(believed, _mean(model, believed))
        X, direction = _joint_batch(acquisition, model, partials, pending, q)
        batches.append(X)
        directions.append(
            torch.full_like(X, torch.nan) if direction is None else direction.expand_as(X)
        )
        pending = torch.cat([pending, X])
    return torch.cat(batches), torch.cat(directions)


def _joint_batch(
    acquisition: str, model: DerivGP, partials: list[int], pending: Tensor, q: int
) -> tuple[Tensor, Tensor | None]:
    cube, waiting = unit_cube(model), pending if len(pending) else None
    if acquisition in _HEURISTICS:
        return _HEURISTICS[acquisition](model, cube, q, maximize=False, X_pending=waiting), None
    if acquisition == "noisy-qei":
        noisy = qLogAnalyticNoisyEI(
            model, observed_points(model), maximize=False, X_pending=waiting
        )
        return suggest(noisy, cube, q)[0], None
    if acquisition in ("auto", "qei", "deriv-ei", "gpgo"):
        best = _mean(model, observed_points(model)).min()
        if acquisition == "gpgo" and q == 1 and waiting is None:
            return suggest(ExpectedLoss(model, best_f=best, maximize=False), cube)[0], None
        if acquisition == "deriv-ei" and _bets_on_interior(model, cube):
            interior = LogDerivEI(model, best, method="quadrature", maximize=False)
            return suggest(interior, cube)[0], None
        improvement = qLogAnalyticEI(model, best, maximize=False, X_pending=waiting)
        return suggest(improvement, cube, q)[0], None
    if acquisition == "directional" and partials:
        along = qDirectionalKG(model, cube, observe=partials, maximize=False, X_pending=waiting)
        return suggest_with_direction(along, cube, q)[:2]
    gain = qLogDerivKG(model, cube, observe=partials, maximize=False, X_pending=waiting)
    return suggest(gain, cube, q)[0], None


def _mean(model: DerivGP, X: Tensor) -> Tensor:
    """`n x 1`: the posterior mean, or an ensemble's mixture's."""
    posterior = model.posterior(X.unsqueeze(-2))
    return getattr(posterior, "mixture_mean", posterior.mean).squeeze(-2)


def _bets_on_interior(model: DerivGP, cube: Tensor) -> bool:
    """True as often as the minimum is inside. The other steps use EI, which sees the edges."""
    chance = probability_on_boundary(model, cube, maximize=False, num_paths=_BOUNDARY_PATHS)
    return bool(torch.rand_like(chance) >= chance)
