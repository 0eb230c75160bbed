"""Where to evaluate next, in the unit cube."""

import torch
from torch import Tensor

from botorch_deriv.acquisition.multipoint_ei import qLogAnalyticEI
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.optim.suggest import suggest

# qEI's cost grows as q³, so no more points than this are considered jointly.
_JOINT = 16


def design_size(d: int, has_gradients: bool) -> int:
    """How many space-filling points come before the model is used."""
    return min(d + 2, 6) if has_gradients else min(2 * d + 2, 12)


def qei_batch(model: DerivGP, pending: Tensor, n: int) -> Tensor:
    """`n x d` points that improve most on the lowest posterior mean at the data.

    Pending points that do not fit into the joint criterion are taken to turn out as predicted.
    """
    cube = torch.stack([pending.new_zeros(pending.shape[-1]), pending.new_ones(pending.shape[-1])])
    batches = []
    for start in range(0, n, _JOINT):
        q = min(n - start, _JOINT)
        if (excess := len(pending) + q - _JOINT) > 0:
            believed, pending = pending[:excess], pending[excess:]
            model = model.condition_on_observations(believed, model.posterior(believed).mean)
        best = model.posterior(model.train_inputs[0].unsqueeze(-2)).mean.min()
        criterion = qLogAnalyticEI(
            model, best, maximize=False, X_pending=pending if len(pending) else None
        )
        batches.append(suggest(criterion, cube, q)[0])
        pending = torch.cat([pending, batches[-1]])
    return torch.cat(batches)
