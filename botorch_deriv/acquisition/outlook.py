"""The posterior means that observing a batch could lead to, and their maxima."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from botorch_deriv.acquisition.landscape import Landscape
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.numerics.expected_max import log_expected_max
from botorch_deriv.numerics.linalg import differentiable_root, inner
from botorch_deriv.numerics.newton import climb
from botorch_deriv.numerics.tensors import join


@dataclass(frozen=True)
class Effort:
    """How hard each future mean is searched.

    Attributes:
        pool_starts: From the landscape's pool.
        batch_starts: From beside the batch's points.
        steps: Newton steps from each.
    """

    pool_starts: int
    batch_starts: int
    steps: int


@dataclass(frozen=True)
class Outlook:
    """`μ_W(x) = μ(x) + Wᵀ D⁻¹ cov(F, f(x))`, for the m functionals F of each of b batches.

    `D Dᵀ` is their posterior covariance with noise, and W is standard normal. Each `μ_W` is a
    kernel expansion on the data and the batch, so no fantasy model is built. An ensemble's members
    add a dimension after b.

    Attributes:
        on_batch: `D⁻¹`, `b x m x m`: the weights of F for each component of W.
        on_data: `b x m x N`: those of the data.
    """

    landscape: Landscape
    batch: Functionals
    on_batch: Tensor
    on_data: Tensor

    @staticmethod
    def of(landscape: Landscape, sites: Sites, noise: Tensor) -> "Outlook":
        """For `b x q x d` sites, whose values and partials have these `1 + d` noise variances."""
        factor, lift = landscape.factor, landscape.factor.members.lift
        directions = None if sites.directions is None else lift(sites.directions, 3)
        batch = Functionals((Sites(lift(sites.X), sites.num_derivatives, directions),))
        prediction, prior = factor.predict(batch), covariance(factor.prior.kernel, batch, batch)
        noise = batch.noise(noise[..., :1], noise[..., 1:])
        total = prediction.covariance(prior, prediction) + noise.diag_embed()
        root = differentiable_root(total, prior.diagonal(dim1=-2, dim2=-1))
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return Outlook(landscape, batch, inverse, -inverse @ factor.kriging_weights(prediction))

    def gains(self, draws: Tensor, effort: Effort) -> Tensor:
        """`b x F`: how far each future mean's maximum is above its value at the present one.

        The maximisers are held fixed, which by the envelope theorem gives the true gradient.
        """
        scene = self.landscape
        means = self._expansion(scene.weights + draws @ self.on_data, draws @ self.on_batch)
        with torch.no_grad():
            best = self._maximisers(means, draws, effort)
        (values,) = means.at(join([best, scene.summit.unsqueeze(-3)], -2))
        gains = values[..., 0] - values[..., 1]
        # Exact data make weights large. A gain within their rounding error is none.
        size = means.weights.detach().abs().sum(-1) * scene.variance
        return gains.where(gains > torch.finfo(gains.dtype).eps * size, 0.0)

    def log_floor(self) -> Tensor:
        """b lower bounds on the log expected gain, which hold where it is too rare to sample.

        Each is the exact gain if only the present maximiser or one point of the batch is chosen.
        """
        scene = self.landscape
        kernel, points = scene.factor.prior.kernel, join([scene.summit, self._points()], -2)
        where = Functionals.values(points)
        to_data = covariance(kernel, scene.data, where)
        spread = self.on_data @ to_data + self.on_batch @ covariance(kernel, self.batch, where)
        level = (scene.weights @ to_data)[..., 0, :]
        level = (
            level
            if scene.trend is None
            else level + inner(points, scene.trend.unsqueeze(-2))[..., 0]
        )
        variance = (spread[..., 1:] - spread[..., :1]).square().sum(-2)
        deficit = (level[..., 1:] - level[..., :1]).abs()
        return log_expected_max(-deficit[..., None], variance[..., None, None], 1).amax(-1)

    def _points(self) -> Tensor:
        return self.batch.groups[0].X.clamp(*self.landscape.bounds)

    def _expansion(self, on_data: Tensor, on_batch: Tensor) -> Expansion:
        scene = self.landscape
        terms = (scene.data, on_data), (self.batch, on_batch)
        return Expansion.of(scene.factor.prior.kernel, scene.trend, *terms)

    def _maximisers(self, means: Expansion, draws: Tensor, effort: Effort) -> Tensor:
        """`b x F x 1 x d`."""
        scene = self.landscape
        to_pool = covariance(means.kernel, self.batch, Functionals.values(scene.pool))
        spread = self.on_data @ scene.pool_covariance + self.on_batch @ to_pool
        heights = (draws @ spread).add_(scene.heights)
        from_pool = _best(scene.pool.unsqueeze(-3), heights, effort.pool_starts)
        from_batch = _best(*self._beside_the_batch(means), effort.batch_starts)
        starts = torch.cat([from_pool, from_batch], -2)
        return _best(*climb(means.at, starts, scene.bounds, scene.lengths, effort.steps), 1)

    def _beside_the_batch(self, means: Expansion) -> tuple[Tensor, Tensor]:
        """The better of each point and half a length uphill from it, with the future mean there."""
        scene = self.landscape
        points = self._points().unsqueeze(-3).expand(*means.weights.shape[:-1], -1, -1)
        value, gradient = means.at(points, 1)
        uphill = normalize(gradient * scene.lengths, dim=-1, eps=1e-30)
        moved = torch.addcmul(points, uphill, scene.lengths, value=0.5).clamp(*scene.bounds)
        (new_value,) = means.at(moved)
        return moved.where((new_value > value).unsqueeze(-1), points), new_value.maximum(value)


def _best(points: Tensor, values: Tensor, count: int) -> Tensor:
    """Of `... x S x d` points, the `count` with the highest `... x S` values."""
    count = min(count, values.shape[-1])
    chosen = (values.max(-1, keepdim=True) if count == 1 else values.topk(count)).indices
    points = points.expand(*values.shape, -1)
    return points.gather(-2, chosen.unsqueeze(-1).expand(*chosen.shape, points.shape[-1]))
