"""Tables of the covariances between two groups of sites, and their algebra.

For directions a and b, a table is `[[k, bᵀ∇'k], [aᵀ∇k, aᵀ∇∇'ᵀk b]]`, where ∇ is in the left point
and ∇' in the right. Its shape is `... x 1+k x n x 1+l x m`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels.block_gram import block_gram
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.numerics.tensors import join


def constant_table(left: Sites, right: Sites, values: Tensor) -> Tensor:
    """The table of `... x n x m` values that do not change along any of the directions."""
    table = values[..., None, :, None, :]
    if not (left.num_derivatives or right.num_derivatives):
        return table
    return pad(table, (0, 0, 0, right.num_derivatives, 0, 0, 0, left.num_derivatives))


def assembled(
    left: Sites,
    right: Sites,
    value: Tensor,
    by_left: Tensor,
    by_right: Tensor,
    outers: Sequence[tuple[Tensor, Tensor]] = (),
    diagonal: Tensor | None = None,
) -> Tensor:
    """The table for sites of which at least one has derivatives.

    Args:
        value: k, as `... x 1 x n x m`.
        by_left: `∇k`, as `... x d x n x m`. The other arguments have that shape too.
        by_right: `∇'k`.
        outers: With `diagonal`, they give `∇∇'ᵀk = Σ u vᵀ − diag(diagonal)`.
    """

    def along_left(vectors: Tensor) -> Tensor:
        if left.directions is not None:
            vectors = torch.einsum("...nkd,...dnm->...knm", left.directions, vectors)
        return vectors.unsqueeze(-2)

    def along_right(vectors: Tensor) -> Tensor:
        if right.directions is not None:
            vectors = torch.einsum("...mld,...dnm->...lnm", right.directions, vectors)
        return vectors.transpose(-3, -2).unsqueeze(-4)

    value = value.unsqueeze(-2)
    if not left.num_derivatives:
        return join([value, along_right(by_right)], -2, event_dims=4)
    if not right.num_derivatives:
        return join([value, along_left(by_left)], -4, event_dims=4)
    edges = value, along_left(by_left), along_right(by_right)
    outers = [(along_left(u), along_right(v)) for u, v in outers]
    if diagonal is None or (left.directions is None and right.directions is None):
        return block_gram(*edges, outers, diagonal)
    bent = _between_directions(diagonal, left.directions, right.directions)
    return block_gram(*edges, [*outers, (bent, bent.new_full((), -1.0))], None)


def product(first: Tensor, second: Tensor) -> Tensor:
    """The table of two kernels' product, by Leibniz's rule on the right and then on the left."""

    def on_right(a: Tensor, b: Tensor) -> Tensor:
        (a0, a1), (b0, b1) = a.tensor_split([1], -2), b.tensor_split([1], -2)
        return torch.cat([a0 * b0, a1 * b0 + a0 * b1], -2)

    (a0, a1), (b0, b1) = first.tensor_split([1], -4), second.tensor_split([1], -4)
    return torch.cat([on_right(a0, b0), on_right(a1, b0) + on_right(a0, b1)], -4)


def _between_directions(diagonal: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """`aᵀ diag(diagonal) b`, where None stands for the unit vectors."""
    if left is None:
        return torch.einsum("...dnm,...mld->...dnlm", diagonal, right)
    weighted = torch.einsum("...nkd,...dnm->...kndm", left, diagonal)
    return weighted if right is None else torch.einsum("...kndm,...mld->...knlm", weighted, right)
