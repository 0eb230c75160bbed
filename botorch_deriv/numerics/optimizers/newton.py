"""Newton's method for many small maximisations over a box, in a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_deriv.numerics.device import takes_shortcuts

# Maps `... x d` points and an order to their values and, up to that order, gradients and Hessians.
Smooth = Callable[[Tensor, int], tuple[Tensor, ...]]

_FIRST_RADIUS = 1.0
# On a CPU, LAPACK's cost for each small matrix is mostly that of the call.
_FEWEST_ELIMINATED, _WIDEST_ELIMINATED = 128, 12


def newton(
    function: Smooth, X: Tensor, bounds: Tensor, lengths: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Projected Newton steps in a trust region. Points are independent, and only go uphill.

    Args:
        function: Gives the values to maximise, with their gradients and Hessians.
        X: `... x d` starts, inside the bounds.
        bounds: `2 x d`.
        lengths: The distance over which the function varies, in each input.
        steps: The number of trial steps. A CPU stops sooner if every point has converged.

    Returns:
        The points and their values.
    """

    def evaluate(points: Tensor, order: int) -> tuple[Tensor, ...]:
        value, *derivatives = function(points.movedim(0, -1), order)
        if not order:
            return (value,)
        return value, derivatives[0].movedim(-1, 0), derivatives[1].movedim((-2, -1), (0, 1))

    # From here on the d coordinates come first, and operations run along the many points.
    X, lengths, lower, upper = (
        each.movedim(-1, 0) for each in torch.broadcast_tensors(X, lengths, *bounds)
    )
    value, gradient, hessian = evaluate(X, 2)
    radius = torch.full_like(value, _FIRST_RADIUS)
    for remaining in reversed(range(steps)):
        scale = torch.where(gradient > 0, upper > X, lower < X) * lengths
        step, length = _step(gradient * scale, (hessian * scale).mul_(-scale.unsqueeze(1)), radius)
        trial = torch.addcmul(X, step, scale).clamp_(lower, upper)
        new_value, *derivatives = evaluate(trial, 2 if remaining else 0)
        # What the last steps to a maximum gain is below rounding, so they are taken on trust.
        is_short = length < torch.finfo(X.dtype).eps ** 0.4
        is_better = (new_value > value) | is_short
        X, value = trial.where(is_better, X), new_value.where(is_better, value)
        if not remaining or (takes_shortcuts(X) and is_short.all()):
            break
        gradient = derivatives[0].where(is_better, gradient)
        hessian = derivatives[1].where(is_better, hessian)
        radius = torch.where(is_better, 1.5 * radius, 0.35 * length)
    return X.movedim(0, -1).contiguous(), value


def _step(gradient: Tensor, curvature: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `(λ − H) p = g` with `λ = |g| / radius`, which vanishes near a maximum.

    λ also cancels any upward curvature along an axis. Where some remains, the step goes along g.

    Args:
        gradient: `d x ...`.
        curvature: −H, `d x d x ...`, which is overwritten.
        radius: The limits on the steps' lengths.

    Returns:
        The steps, and their lengths.
    """
    tiny = torch.finfo(gradient.dtype).tiny ** 0.5
    damping = _length(gradient).div_(radius.clamp_min(tiny)).clamp_min_(tiny)
    diagonal = curvature.diagonal().movedim(-1, 0)
    diagonal.add_(damping - diagonal.amin(0).clamp_max_(0))
    step, is_definite = _solve(curvature, gradient)
    step = step.where(is_definite, gradient / damping)
    length = _length(step).clamp_min_(tiny)
    allowed = length.minimum(radius)
    return step * (allowed / length), allowed


def _solve(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve symmetric `d x d` systems, and say which are positive definite. Only those count."""
    d, count = len(vector), vector.shape[1:].numel()
    if takes_shortcuts(vector) and d <= _WIDEST_ELIMINATED and count >= _FEWEST_ELIMINATED:
        return _eliminate(matrix, vector)
    root, info = torch.linalg.cholesky_ex(matrix.movedim((0, 1), (-2, -1)))
    half = torch.linalg.solve_triangular(root, vector.movedim(0, -1).unsqueeze(-1), upper=False)
    solution = torch.linalg.solve_triangular(root.mT, half, upper=True)
    return solution.squeeze(-1).movedim(-1, 0), info == 0


def _eliminate(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss–Jordan elimination of all the systems at once. A definite one needs no row swaps."""
    system = rest = torch.cat([matrix, vector.unsqueeze(1)], 1)
    for i in range(len(vector)):
        column, rest = rest.tensor_split([1], 1)
        row = rest[i] / column[i]
        rest.addcmul_(column, row, value=-1)[i] = row
    return rest.squeeze(1), system.diagonal().movedim(-1, 0).amin(0) > 0


def _length(vectors: Tensor) -> Tensor:
    return vectors.square().sum(0).sqrt_()
