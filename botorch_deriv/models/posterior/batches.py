"""The joint posterior of f at small batches, with the closed-form gradient of `SinglePoints`."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_deriv.models.posterior.single_points import SinglePoints
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.distances import squared_distances
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class Batches:
    """Predicts batches of points, and their covariance with m fixed anchor points.

    Attributes:
        anchors: `m x d`, in lengthscales.
        explained: `m x N`: their whitened covariance with the observations.
    """

    points: SinglePoints
    anchors: Tensor
    explained: Tensor

    @staticmethod
    @torch.no_grad()
    def of(points: SinglePoints, anchors: Tensor) -> "Batches":
        """The anchors are in the user's units, and there may be none."""
        if not len(anchors):
            return Batches(points, anchors, points.residual.expand(0, -1))
        return Batches(points, *points.explain(anchors, with_gradient=False)[:2])

    def fits(self, X: Tensor) -> bool:
        """Whether these batches are within one chunk of memory."""
        (q, d), m = X.shape[-2:], len(self.anchors)
        cost = self.points.cost + 6 * (m + q) + (d + len(self.points.residual)) * (q + m) // q
        count = X.shape[:-1].numel()
        return 0 < count <= next(slices(count, cost, X)).stop

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The moments in the model's units, at `... x q x d` points in the user's.

        Returns:
            The `... x q` means, and the `... x q x (m + q)` covariances with the anchors and then
            the batch. They are differentiable once.
        """
        mean, covariance = _Moments.apply(X.reshape(-1, *X.shape[-2:]), self)
        return mean.view(X.shape[:-1]), covariance.view(*X.shape[:-1], -1)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, batches: Batches) -> tuple[Tensor, Tensor]:
        points, is_needed, m = batches.points, ctx.needs_input_grad[0], len(batches.anchors)
        Y, explained, pullback = points.explain(X.flatten(0, 1), is_needed)
        Y, explained = Y.view_as(X), explained.unflatten(0, X.shape[:2])
        others = join([batches.anchors, Y], -2) if m else Y
        rows = join([batches.explained, explained], -2) if m else explained
        total = squared_distances(Y, others).mul_(0.5)
        prior, *slope = islice(points.kernel.outer(total), 1 + is_needed)
        ctx.saved = points, pullback, Y, others, rows, slope
        mean = points.constant + explained @ points.residual
        return mean, prior.baddbmm(explained, rows.mT, alpha=-1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_covariance: Tensor) -> tuple[Tensor, None]:
        points, pullback, Y, others, rows, (slope,) = ctx.saved
        # A point of the batch is on both sides of its covariances with the batch.
        weights, q = by_covariance.clone(), Y.shape[1]
        weights[..., -q:].add_(by_covariance[..., -q:].mT)
        by_explained = (by_mean.unsqueeze(-1) * points.residual).baddbmm_(weights, rows, alpha=-1)
        pulls = weights.mul_(slope)
        direct = (pulls.sum(-1, keepdim=True) * Y).baddbmm_(pulls, others, alpha=-1)
        return pullback(by_explained.flatten(0, 1)).view_as(Y).addcmul_(direct, points.gain), None
