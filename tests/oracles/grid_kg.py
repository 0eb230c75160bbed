"""The knowledge gradient from its definition: condition the model, and search a grid."""

import torch
from scipy.stats import qmc

from botorch_deriv import derivative_posterior
from tests.examples import moments


def grid(bounds, points):
    axes = [torch.linspace(*ends, points).to(bounds) for ends in bounds.T.tolist()]
    return torch.cartesian_prod(*axes).view(-1, len(axes))


@torch.no_grad()
def grid_kg(model, Z, directions, noise, points, sign=1):
    """For values and `k x d` directional derivatives at Z, with `1 + k` noise variances."""
    (q, d), k = Z.shape, len(directions)
    pick = torch.block_diag(*q * [torch.block_diag(Z.new_ones(1, 1), directions)])
    mean, covariance = moments(derivative_posterior(model, Z))
    root = torch.linalg.cholesky(pick @ covariance @ pick.T + noise.repeat(q).diag())
    # The future mean is affine in the outcome, so the expected one and m others determine it.
    outcomes = (pick @ mean.flatten() + torch.cat([0 * root[:1], root.T])).view(-1, q, 1 + k)
    variances = noise.expand(q, -1)
    derivatives = {
        "dY": outcomes[..., 1:],
        "dYvar": variances[:, 1:],
        "directions": directions.expand(q, k, d),
    }
    future = model.condition_on_observations(
        Z, outcomes[..., :1], Yvar=variances[:, :1], **(derivatives if k else {})
    )
    means = sign * future.posterior(points[:, None, None]).mean[..., 0, 0].T
    normals = qmc.MultivariateNormalQMC([0] * len(root), seed=0).random(2**15)
    relative = means - means[:, means[0].argmax(), None]
    draws, now, changes = Z.new_tensor(normals), relative[0], relative[1:] - relative[0]
    can_win = now + 6 * changes.norm(dim=0) >= 0
    now, changes = now[can_win], changes[:, can_win]
    return torch.cat([now.addmm(part, changes).amax(-1) for part in draws.split(32)]).mean()
