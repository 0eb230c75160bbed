"""Maximising a function of a direction in a few wide steps, as if it were a quadratic form."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from botorch_deriv.numerics.tensors import best_points

# Maps `b x K x d` vectors to `b x K` values that do not depend on their lengths, and the gradients.
Directional = Callable[[Tensor], tuple[Tensor, Tensor]]

_ROUNDS, _EXPONENT = 2, 16  # Rescaling between the rounds keeps the powers finite.
_RADII = (0.15, 0.6)  # The longest Newton steps that are tried, in radians.
_LAST_RADIUS = 0.2


def rayleigh_ritz(function: Directional, probes: Tensor) -> Tensor:
    """The `b x d` unit vectors at which b functions are about largest, after three evaluations.

    If a function is `θᵀAθ / θᵀθ`, its value and gradient at a unit vector give `Aθ`, so orthonormal
    probes give all of A. Its top eigenvector is tried next. Damped Newton steps then go on from
    the best direction so far, with A for their curvature.

    Args:
        function: What to maximise.
        probes: `b x K x d` unit vectors. With fewer than an orthonormal basis, A is estimated.
    """
    axes, (values, slopes) = probes, function(probes)
    levels = values - values.mean(-1, keepdim=True)
    form = probes.mT @ (levels.unsqueeze(-1) * probes + 0.5 * slopes)
    form = (0.5 * (form + form.mT)).nan_to_num(0.0, 0.0, 0.0)
    identity = torch.eye(form.shape[-1], dtype=form.dtype, device=form.device)
    tiny = torch.finfo(form.dtype).tiny ** 0.25

    def newton_steps(radii: tuple[float, ...]) -> Tensor:
        axis, slope = best_points(axes, values), best_points(slopes, values)
        dampings = torch.stack([_size(slope) / radius + tiny for radius in radii], 1)
        steps = torch.linalg.solve_ex(curvature + dampings * identity, slope.mT.unsqueeze(1)).result
        return normalize(axis + steps.squeeze(-1).nan_to_num(0.0, 0.0, 0.0), dim=-1)

    def after(trials: Tensor) -> list[Tensor]:
        pairs = zip((axes, values, slopes), (trials, *function(trials)), strict=True)
        return [torch.cat(pair, 1) for pair in pairs]

    # The power method, since `eigh` would make the host wait. The shift leaves A definite.
    power = form + (2 * _size(form) + tiny) * identity
    for _ in range(_ROUNDS):
        power = torch.linalg.matrix_power(power / _size(power), _EXPONENT)
    top = normalize(best_points(axes, values) @ (power / _size(power)), dim=-1)
    curvature = (2 * (top @ form @ top.mT * identity - form)).unsqueeze(1)
    # A sampled function need not be quite the same in the opposite direction.
    axes, values, slopes = after(torch.cat([top, -top], 1))
    axes, values, slopes = after(newton_steps(_RADII))
    return newton_steps((_LAST_RADIUS,)).squeeze(1)


def _size(matrix: Tensor) -> Tensor:
    return matrix.norm(dim=(-2, -1), keepdim=True)
