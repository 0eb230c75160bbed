"""The one step that makes proposed points legal: rounded, new, and unlikely to fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.numerics.device import some_seed
from botorch_deriv.numerics.optimizers.bfgs import bfgs
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.rules.feasible_ascent import Ascent
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.space.design import design
from botorch_deriv.tuning.surrogate.fit import Surrogate

_CANDIDATES, _BEST_OBSERVED, _FROM_POOL, _LOCAL_STARTS, _STEPS = 512, 8, 8, 3, 8
_HALVINGS = 12


class Guide(NamedTuple):
    """What decides where an illegal point goes.

    Attributes:
        criterion: Maps `b x q x d` batches in the cube to b log values.
        screen: A cheap criterion, which picks candidates from all over the space.
        lengths: The distance over which the criterion varies, in each input.
    """

    criterion: Callable[[Tensor], Tensor]
    screen: Callable[[Tensor], Tensor]
    lengths: Tensor


def made_legal(
    batch: Tensor,
    history: History,
    surrogate: Surrogate,
    guide: Guide | None = None,
    barred: Array | None = None,
) -> Array:
    """`q x d` points of the unit cube, as points of the space that may be evaluated.

    Args:
        guide: Chooses the integers, and moves points out of the failure region. With none, points
            are only rounded.
        barred: Points that must not be chosen. With none, points may repeat.
    """
    space, region = history.space, surrogate.region
    barred = history.X[:0] if barred is None else barred
    rows = list(range(len(batch))) if space.integer_axes.any() else []
    if region is not None and not rows:
        rows = region.is_risky(batch).nonzero()[:, 0].tolist()
    if guide is not None and rows:
        batch = _repaired(batch, rows, space, surrogate, guide, barred)
    X, seen = space.from_cube(batch.cpu().numpy()), set(map(tuple, barred))
    # A model that puts the minimum in a corner asks for it repeatedly, and would learn nothing.
    for x in X if seen else ():
        if tuple(x) in seen:
            taken = np.vstack([history.taken, barred, X])
            x[:] = design(space, taken, 1, history.design_seed, may_repeat=True)
        seen.add(tuple(x))
    return X


@torch.no_grad()
def _repaired(
    batch: Tensor, rows: list[int], space: Space, surrogate: Surrogate, guide: Guide, barred: Array
) -> Tensor:
    """The batch, with each of these rows in turn moved to the best legal point that is found.

    Rounding alone tends to land on an evaluated point, since a criterion is high between those.
    So a point's integer neighbours are compared with the best of a pool of candidates, and the top
    few are refined by BFGS in their real inputs. That would stall at the edge of a failure region,
    so there the best is refined by SLSQP, which slides along it.
    """

    def in_cube(X: Array) -> Tensor:
        return batch.new_tensor(space.to_cube(X))

    def on_host(U: Tensor) -> Array:
        return space.from_cube(U.cpu().numpy())

    def allowed(X: Array) -> Array:
        seen = set(map(tuple, barred))
        return X[[tuple(x) not in seen for x in X]] if len(X) else X

    seed, batch, region = some_seed(), batch.clone(), surrogate.region
    observed, barrier = (
        space.from_cube(surrogate.best_points(_BEST_OBSERVED)),
        surrogate.log_barrier,
    )
    sources = [space.spread(_CANDIDATES, seed), space.neighbours(observed)]
    if region is not None:  # The best safe point is often on the way to the best of all.
        fractions = batch.new_tensor(0.5 ** np.arange(1, _HALVINGS + 1)).view(-1, 1, 1, 1)
        sources.append(on_host(in_cube(observed)[:, None].lerp(batch, fractions).flatten(0, -2)))
    U = in_cube(pool := np.unique(np.vstack(sources), axis=0))
    pool = pool[(guide.screen(U.unsqueeze(-2)) + barrier(U)).argsort(descending=True).cpu().numpy()]
    lengths = guide.lengths * batch.new_tensor(~space.integer_axes)
    for i in rows:

        def criterion(U: Tensor, i: int = i) -> Tensor:
            batches = batch.repeat(len(U), 1, 1)
            batches[:, i] = U
            return guide.criterion(batches)

        def value(U: Tensor) -> Tensor:
            return criterion(U) + barrier(U)

        neighbours = space.neighbours(on_host(batch[i : i + 1]))
        X = np.vstack([allowed(neighbours), allowed(pool)[:_FROM_POOL]])
        X = X if len(X) else design(space, barred, 1, seed, may_repeat=True)
        U = in_cube(X)
        U = U[value(U).argsort(descending=True)[:_LOCAL_STARTS]]
        if not space.integer_axes.all():
            if region is None:
                U, values = bfgs(criterion, U, surrogate.cube, lengths, _STEPS)
            else:
                end = Ascent(criterion, None, space, guide.lengths, region).end(U[0].cpu().numpy())
                values = value(U := torch.cat([U, U.new_tensor(end[None])]))
            U = torch.cat([U[values.argsort(descending=True)], in_cube(X)])
        x = np.vstack([allowed(on_host(U)), X])[:1]
        batch[i], barred = in_cube(x)[0], np.vstack([barred, x]) if len(barred) else barred
    return batch
