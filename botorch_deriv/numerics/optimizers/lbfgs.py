"""Many maximisations over boxes at once, by projected L-BFGS.

Each has its own memory and its own line search. One evaluation serves them all, whether a row is
taking a new step or shortening its last, so none waits for another. `lbfgs` runs to convergence,
and `fixed_lbfgs` takes a given number of the same steps.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.tensors import map_tensors

_MEMORY = 12
_SUFFICIENT, _STILL_STEEP, _STRETCH = 1e-4, 0.8, 3.0
_CHECK_EVERY = 8  # On a GPU, finding the rows that have ended is a wait for the device.
_FIRST_STEP = 0.25  # Of `fixed_lbfgs`, as a share of its lengths.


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
        pairs: `b x 2m x D`: each step s and then the decrease y in the gradient, oldest first.
            A pair may be empty, and is then zero.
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

    It reads back which rows have ended, and drops them, so an acquisition must not call it.

    Args:
        function: Maps any subset of the rows to a value each, differentiably. NaN forbids a point.
        X: The starts, in units in which a good first step has length 1.
        lower: Lower bounds shaped like X, which may be infinite.
        upper: Upper bounds shaped like X, which may be infinite.
        limits: When to stop.
    """
    state = _start(function, X.detach().clamp(lower, upper), lower, upper, limits)
    found, values = state.X.clone(), state.value.clone()

    def record() -> None:
        found.index_copy_(0, state.rows, state.X)
        values.index_copy_(0, state.rows, state.value)

    with torch.inference_mode():
        pattern = _pattern(X)
        for count in range(limits.steps * limits.trials):
            if takes_shortcuts(X) or count % _CHECK_EVERY == 0:
                kept = (~state.is_done[:, 0]).nonzero()[:, 0]
                if not len(kept):
                    break
                if len(kept) < len(state.rows):
                    record()
                    state = map_tensors(partial(torch.index_select, dim=0, index=kept), state)
            if time.monotonic() > limits.deadline:
                break
            trial = _trial(state, pattern)
            state = _after(state, trial, *_evaluate(function, trial), limits)
        record()
    return found, values.squeeze(-1)


def fixed_lbfgs(
    function: Callable[[Tensor], Tensor], X: Tensor, bounds: Tensor, lengths: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The best points after a fixed number of trial steps, and their values. No value falls.

    Nothing is read back from a GPU. No point is dropped, so each may have a function of its own.

    Args:
        function: Maps points shaped like X to a value each, differentiably. NaN forbids a point.
        X: `... x d` starts, inside the bounds.
        bounds: `2 x d`.
        lengths: The distance over which the function varies in each input, or 0 to hold it fixed.
        steps: The number of trial steps, at least 1. A CPU stops sooner if all have converged.
    """
    X, unit, limits = X.detach(), _FIRST_STEP * lengths, Limits(steps, steps, relative=0.0)
    lower, upper = (((end - X) / unit).where(unit > 0, 0.0) for end in bounds)
    lower, upper = lower.reshape(-1, X.shape[-1]), upper.reshape(-1, X.shape[-1])

    def points(U: Tensor) -> Tensor:
        return torch.addcmul(X, U.view(X.shape), unit)

    def rescaled(U: Tensor) -> Tensor:
        return function(points(U))

    state = _start(rescaled, torch.zeros_like(lower), lower, upper, limits)
    with torch.inference_mode():
        pattern = _pattern(X)
        for _ in range(steps - 1):
            if takes_shortcuts(X) and state.is_done.all():
                break
            trial, longest = _trial(state, pattern), _STRETCH * state.step_size
            state = _after(state, trial, *_evaluate(rescaled, trial), limits)
            # Beside a barrier, a return to the full step would waste every other evaluation.
            state.step_size.clamp_max_(longest)
        trial = _trial(state, pattern)
    with torch.no_grad():  # No step follows the last, so it needs no gradient.
        value = rescaled(trial).reshape(-1, 1)
    is_better = value > state.value
    ends = points(trial.where(is_better, state.X)).clamp(*bounds)
    return ends, value.where(is_better, state.value).view(X.shape[:-1])


def _evaluate(function: Callable[[Tensor], Tensor], X: Tensor) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        values = function(X := X.clone().requires_grad_())
        (slopes,) = torch.autograd.grad(values, X, torch.ones_like(values))
    return values.detach().to(X).reshape(-1, 1), slopes.nan_to_num(0.0, 0.0, 0.0)


def _start(
    function: Callable[[Tensor], Tensor], X: Tensor, lower: Tensor, upper: Tensor, limits: Limits
) -> _State:
    value, gradient = _evaluate(function, X)
    slope, zero = gradient * _is_free(X, gradient, lower, upper), torch.zeros_like(value)
    return _State(
        rows=torch.arange(len(X), device=X.device),
        lower=lower,
        upper=upper,
        X=X,
        first=value,
        value=value,
        gradient=gradient,
        pairs=X.new_zeros(len(X), 0, X.shape[-1]),
        theta=slope.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(X.dtype).tiny ** 0.5),
        step_size=zero + 1,
        steps=zero,
        failures=zero,
        is_done=~value.isfinite() | (limits.steps < 1),
    )


def _pattern(like: Tensor) -> Tensor:
    """The mask that picks `SᵀS` and L from `WᵀW`: a step's products with what came before it."""
    index = torch.arange(2 * _MEMORY, device=like.device)
    return (index.maximum(index.unsqueeze(-1)) % 2 == 0).to(like.dtype)


def _trial(state: _State, pattern: Tensor) -> Tensor:
    trial = torch.addcmul(state.X, state.step_size, _direction(state, pattern))
    return state.X.where(state.is_done, trial.clamp_(state.lower, state.upper))


def _direction(state: _State, pattern: Tensor) -> Tensor:
    """Newton's step in the free variables, for the compact form of Byrd et al. (1995).

    With `W = [S, Y]`, the curvature is `θ (I − W C⁻¹ Wᵀ)`, where `C = [[SᵀS, L], [Lᵀ, −θD]]`, and
    D and L are the diagonal and the lower part of `SᵀY`. Woodbury's identity inverts its free
    block.
    """
    is_free = _is_free(state.X, state.gradient, state.lower, state.upper)
    slope, size = (state.gradient * is_free).div_(state.theta), state.pairs.shape[-2]
    if not size:
        return slope
    products, W = state.pairs.bmm(state.pairs.mT), state.pairs * is_free.unsqueeze(-2)
    matrix = (products * pattern[:size, :size]).baddbmm_(W, W.mT, alpha=-1)
    diagonal = matrix.diagonal(0, -2, -1).add_(products.diagonal(0, -2, -1) == 0)
    diagonal[:, 1::2].addcmul_(state.theta, products.diagonal(1, -2, -1)[:, ::2], value=-1)
    column = slope.unsqueeze(-1)
    step = column.baddbmm(W.mT, torch.linalg.solve_ex(matrix, W.bmm(column)).result)
    # Rounding can spoil a memory of nearly parallel steps.
    return step.where(step.mT.bmm(column) > 0, column).squeeze(-1)


def _after(state: _State, trial: Tensor, value: Tensor, gradient: Tensor, limits: Limits) -> _State:
    """Accept or reject each row's trial point, and update its memory and its step size."""
    info = torch.finfo(trial.dtype)
    step, change, gain = trial - state.X, state.gradient - gradient, value - state.value
    vectors = torch.stack([step, change, state.gradient, change * step.bool()], 1)
    products = vectors.bmm(vectors.mT)
    square, curvature, rise, _ = products[:, 0].split(1, -1)
    is_better, is_steep = gain > _SUFFICIENT * rise.relu(), curvature < (1 - _STILL_STEEP) * rise
    is_updated = is_better & (curvature > 1e-6 * (magnitude := rise.abs()))
    newest = vectors[:, :2] * square.rsqrt().unsqueeze(-1)
    theta = products[:, 3, 3:].clamp_min(info.tiny) / curvature
    # The top of the parabola through both values says how far to backtrack.
    backtrack = (rise / (rise - gain)).mul_(0.5).nan_to_num_(0.1).clamp_(0.1, 0.5)
    onward = (_STRETCH * state.step_size).masked_fill_(is_updated | ~is_steep, 1.0)

    size = state.value.abs().maximum(state.value - state.first)
    least = size.mul_(max(limits.relative, info.eps)).clamp_min_(limits.absolute)
    is_flat = torch.where(is_better, (gain <= least) & ~is_steep, magnitude <= 0.1 * least)
    steps, failures = state.steps + is_better, (state.failures + 1).masked_fill_(is_better, 0)
    return replace(
        state,
        X=trial.where(is_better, state.X),
        value=value.where(is_better, state.value),
        gradient=gradient.where(is_better, state.gradient),
        pairs=_remembered(state.pairs, newest, is_updated.unsqueeze(-1)),
        theta=theta.where(is_updated, state.theta),
        step_size=onward.where(is_better, backtrack.mul_(state.step_size)),
        steps=steps,
        failures=failures,
        is_done=state.is_done | is_flat | (steps >= limits.steps) | (failures >= limits.trials),
    )


def _remembered(pairs: Tensor, newest: Tensor, is_updated: Tensor) -> Tensor:
    """The memory grows by a pair a step, since most searches end long before it would be full."""
    if pairs.shape[-2] < 2 * min(_MEMORY, 1 + pairs.shape[-1]):
        return torch.cat([pairs, newest.where(is_updated, 0.0)], -2)
    return torch.cat([pairs[:, 2:], newest], -2).where(is_updated, pairs)


def _is_free(X: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return upper.where(gradient > 0, lower) != X
