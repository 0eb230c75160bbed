"""Moving a batch from the continuous cube onto points of a space with integers."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.numerics.device import some_seed
from botorch_deriv.numerics.quasi_newton import ascend
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.design import design, spread
from botorch_deriv.tuning.space import Space

# Maps `b x q x d` batches in the cube to b values.
Judge = Callable[[Tensor], Tensor]

_SURVEYED, _OUTSIDERS, _CLIMBERS, _STEPS = 512, 8, 3, 8


@torch.no_grad()
def rounded(
    batch: Tensor,
    judge: Judge,
    scout: Judge,
    space: Space,
    observed: Array,
    barred: Array,
    lengths: Tensor,
) -> Tensor:
    """The batch with whole integers, a point at a time.

    Rounding alone tends to land on what is known: the criterion is high between known points. So
    each point is set against its neighbours and some outsiders, and the best few climb in their
    real parameters.

    Args:
        judge: The criterion.
        scout: A cheap one, which picks the outsiders.
        observed: Good points, whose neighbours are among the outsiders.
        barred: Points that must not be chosen. With none, points may repeat. Enough must be left.
        lengths: Over which the criterion varies.
    """

    def in_cube(X: Array) -> Tensor:
        return batch.new_tensor(space.to_cube(X))

    def on_host(U: Tensor) -> Array:
        return space.from_cube(U.cpu().numpy())

    def allowed(X: Array) -> Array:
        seen = set(map(tuple, barred))
        return X[[tuple(x) not in seen for x in X]] if len(X) else X

    seed, batch = some_seed(), batch.clone()
    pool = np.unique(
        np.vstack([spread(space, _SURVEYED, seed), space.neighbours(observed)]), axis=0
    )
    pool = pool[scout(in_cube(pool).unsqueeze(-2)).argsort(descending=True).cpu().numpy()]
    cube = torch.stack([torch.zeros_like(lengths), torch.ones_like(lengths)])
    lengths = lengths * lengths.new_tensor(~space.integer_axes)
    for i in range(len(batch)):

        def value(U: Tensor, i: int = i) -> Tensor:
            batches = batch.repeat(len(U), 1, 1)
            batches[:, i] = U
            return judge(batches)

        X = np.vstack(
            [allowed(space.neighbours(on_host(batch[i : i + 1]))), allowed(pool)[:_OUTSIDERS]]
        )
        X = X if len(X) else design(space, barred, 1, seed, may_repeat=True)
        U = in_cube(X)
        U = U[value(U).argsort(descending=True)[:_CLIMBERS]]
        if not space.integer_axes.all():
            U, values = ascend(value, U, cube, lengths, _STEPS)
            U = torch.cat([U[values.argsort(descending=True)], in_cube(X)])
        x = np.vstack([allowed(on_host(U)), X])[:1]
        batch[i], barred = in_cube(x)[0], np.vstack([barred, x]) if len(barred) else barred
    return batch
