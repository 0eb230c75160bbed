"""Many maximisations over boxes at once, to convergence, by projected L-BFGS.

Each has its own memory and its own line search. One evaluation serves them all, whether a row is
taking a new step or shortening its last, so none waits for another.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.linalg import dot
from botorch_deriv.numerics.tensors import map_tensors

_MEMORY = 12
_SUFFICIENT, _STILL_STEEP, _STRETCH = 1e-4, 0.8, 3.0
_CHECK_EVERY = 8  # On a GPU, finding the rows that have ended is a wait for the device.


@dataclass(frozen=True)
class Limits:
    """When the search of a row ends.

    Attributes:
        steps: The most successful steps.
        trials: The most consecutive failed steps.
        relative: It also ends at a step that gains less than this share of the value's size.
        absolute: It also ends at a step that gains less than this.
        deadline: The `time.monotonic()` at which all rows end.
    """

    steps: int
    trials: int
    relative: float
    absolute: float = 0.0
    deadline: float = torch.inf


@dataclass(frozen=True)
class _State:
    """The state of b unfinished rows. Vectors are `b x D`, and scalars `b x 1`.

    Attributes:
        rows: Their indices among the starts.
        first: The value at the start.
        pairs: `b x 2 x m x D`: the decreases Y in the gradient, and the steps S, oldest first.
            A slot may be empty, and is then zero.
        theta: The curvature that is assumed in directions that the pairs do not span.
        step_size: The multiple of the quasi-Newton step to try next.
    """

    rows: Tensor
    lower: Tensor
    upper: Tensor
    X: Tensor
    first: Tensor
    value: Tensor
    gradient: Tensor
    pairs: Tensor
    theta: Tensor
    step_size: Tensor
    steps: Tensor
    failures: Tensor
    is_done: Tensor


def lbfgs(
    function: Callable[[Tensor], Tensor], X: Tensor, lower: Tensor, upper: Tensor, limits: Limits
) -> tuple[Tensor, Tensor]:
    """The local maxima that are uphill from `b x D` starts, and their values. No value falls.

    Args:
        function: Maps any subset of the rows to a value each, differentiably. NaN forbids a point.
        X: The starts, in units in which a good first step has length 1.
        lower: Lower bounds shaped like X, which may be infinite.
        upper: Upper bounds shaped like X, which may be infinite.
        limits: When to stop.
    """

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            values = function(points := points.clone().requires_grad_())
            (slopes,) = torch.autograd.grad(values, points, torch.ones_like(values))
        return values.detach().to(points).view(-1, 1), slopes.nan_to_num(0.0, 0.0, 0.0)

    X = X.detach().clamp(lower, upper)
    value, gradient = evaluate(X)
    found, values, zero = X.clone(), value.clone(), torch.zeros_like(value)
    state = _State(
        rows=torch.arange(len(X), device=X.device),
        lower=lower,
        upper=upper,
        X=X,
        first=value,
        value=value,
        gradient=gradient,
        pairs=X.new_zeros(len(X), 2, 1, X.shape[-1]),
        theta=_length(gradient * _is_free(X, gradient, lower, upper)),
        step_size=zero + 1,
        steps=zero,
        failures=zero,
        is_done=~value.isfinite() | (limits.steps < 1),
    )
    with torch.inference_mode():
        for count in range(limits.steps * limits.trials):
            if takes_shortcuts(X) or count % _CHECK_EVERY == 0:
                state = _unfinished(state)
            if not len(state.rows) or time.monotonic() > limits.deadline:
                break
            trial = torch.addcmul(state.X, state.step_size, _direction(state))
            trial = trial.clamp(state.lower, state.upper).where(~state.is_done, state.X)
            state = _after(state, trial, *evaluate(trial), limits)
            found.index_copy_(0, state.rows, state.X)
            values.index_copy_(0, state.rows, state.value)
    return found, values.squeeze(-1)


def _unfinished(state: _State) -> _State:
    kept = (~state.is_done[:, 0]).nonzero()[:, 0]
    return state if len(kept) == len(state.rows) else map_tensors(lambda part: part[kept], state)


def _direction(state: _State) -> Tensor:
    """Newton's step in the free variables, for the compact form of Byrd et al. (1995).

    With `W = [Y, θS]`, the curvature is `θI − W C⁻¹ Wᵀ`, where `C = [[−D, Lᵀ], [L, θSᵀS]]`, and D
    and L are the diagonal and the lower part of `SᵀY`. Woodbury's identity inverts its free block.
    """
    is_free = _is_free(state.X, state.gradient, state.lower, state.upper)
    theta, S = state.theta.unsqueeze(-1), state.pairs[:, 1]
    slope = (state.gradient * is_free).unsqueeze(-1) / theta
    both, m = state.pairs.flatten(1, 2), S.shape[-2]
    products, squares = (S @ both.mT).tensor_split([m], -1)
    curvatures, L = products.diagonal(dim1=-2, dim2=-1), products.tril(-1)
    # Each pair's step is left unscaled, which divides its rows and columns of C by θ.
    L, is_empty = L / theta, curvatures == 0
    C = torch.cat([pad(L.mT, (m, 0)), torch.cat([L, squares / theta], -1)], -2)
    C.diagonal(dim1=-2, dim2=-1).add_(
        torch.cat([(-curvatures).masked_fill_(is_empty, 1), is_empty], -1)
    )
    W = both * is_free.unsqueeze(-2)
    weights = torch.linalg.solve_ex(C - W @ W.mT / theta, W @ slope).result
    step = slope + (weights.mT @ W).mT / theta
    # Rounding can spoil a memory of nearly parallel steps.
    return step.where((step * slope).sum(-2, keepdim=True) > 0, slope).squeeze(-1)


def _after(state: _State, trial: Tensor, value: Tensor, gradient: Tensor, limits: Limits) -> _State:
    """Accept or reject each row's trial point, and update its memory and its step size."""
    step, change, gain = trial - state.X, state.gradient - gradient, value - state.value
    rise, curvature = dot(step, state.gradient), dot(step, change)
    is_better = (gain > _SUFFICIENT * rise.relu()) & ~state.is_done
    is_steep = curvature < (1 - _STILL_STEEP) * rise
    is_updated = is_better & (curvature > 1e-6 * rise.abs())
    newest = torch.stack([change, step], 1).unsqueeze(-2) / _length(step)[..., None, None]
    moved = change * (step != 0)
    # The top of the parabola through both values says how far to backtrack.
    backtrack = (0.5 * rise / (rise - gain)).nan_to_num(0.1).clamp(0.1, 0.5)
    onward = torch.where(is_steep & ~is_updated, _STRETCH * state.step_size, 1.0)

    size = state.value.abs().maximum(state.value - state.first)
    least = (max(limits.relative, torch.finfo(size.dtype).eps) * size).clamp_min(limits.absolute)
    is_flat = torch.where(is_better, (gain <= least) & ~is_steep, rise.abs() <= 0.1 * least)
    steps, failures = state.steps + is_better, (state.failures + 1) * ~is_better
    return replace(
        state,
        X=trial.where(is_better, state.X),
        value=value.where(is_better, state.value),
        gradient=gradient.where(is_better, state.gradient),
        pairs=_remembered(state.pairs, newest, is_updated[..., None, None]),
        theta=((_length(moved) / curvature) * _length(moved)).where(is_updated, state.theta),
        step_size=onward.where(is_better, backtrack * state.step_size),
        steps=steps,
        failures=failures,
        is_done=state.is_done | is_flat | (steps >= limits.steps) | (failures >= limits.trials),
    )


def _remembered(pairs: Tensor, newest: Tensor, is_updated: Tensor) -> Tensor:
    """The memory grows by a slot a step, since most searches end long before it would be full."""
    if pairs.shape[-2] < min(_MEMORY, 1 + pairs.shape[-1]):
        return torch.cat([pairs, newest.where(is_updated, 0.0)], -2)
    return torch.cat([pairs[:, :, 1:], newest], -2).where(is_updated, pairs)


def _is_free(X: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return torch.where(gradient > 0, upper > X, lower < X)


def _length(vectors: Tensor) -> Tensor:
    return vectors.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(vectors.dtype).tiny ** 0.5)
