"""Leave-one-out predictions, and the form from which BoTorch's `loo_cv` reads them."""

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.numerics.chunks import concatenated, map_slices
from botorch_deriv.numerics.linalg import inner, smallest_nugget
from botorch_deriv.numerics.tensors import join


def leave_one_out(posterior: ExactPosterior) -> tuple[Tensor, Tensor]:
    """The `... x n` errors and variances of f at each point, predicted from the other points.

    To leave rows out is to give each a free mean, as ordinary kriging gives all the values
    one. Let w be the value's column of L⁻¹, less its projection on the trend and on the
    columns of the point's derivatives. The error is then `w · L⁻¹(y − m) / ‖w‖²`, with
    variance `1 / ‖w‖²` (Rasmussen and Williams, 5.12). Every point needs a value.
    """
    system, prior = posterior.system, posterior.prior
    (point, column), solver = system.rows()[1], system.solver
    size, (n, k), like = len(point), system.data.dY.shape[-2:], solver.noise
    # An entry that was not observed gets a spare row, which is coupled to nothing.
    rows = (size + torch.arange(1 + k, device=point.device)).repeat(n, 1)
    rows[point, column] = torch.arange(size, device=point.device)
    every_row = torch.arange(size + 1 + k, device=point.device)
    residual, trend = (pad(part.dense(), (0, 1 + k)) for part in (system.residual, system.trend))

    def compute(part: slice) -> tuple[Tensor, Tensor]:
        picks = (rows[part].flip(-1).view(-1, 1) == every_row).to(like)  # The value last.
        columns = join([solver.whiten(picks[:, :size]), picks[:, size:]], -1)
        columns = columns.unflatten(-2, (-1, 1 + k))
        if prior.ordinary:
            columns = join([trend.unsqueeze(-3), columns], -2)
        Q, R = torch.linalg.qr(columns.mT)
        length = R[..., -1, -1]
        return inner(residual, Q[..., -1]).squeeze(-2) / length, length.square().reciprocal()

    cost = 4 * (2 + k) * len(every_row) * solver.batch_shape.numel()
    error, variance = concatenated(map_slices(compute, n, cost, like), -1)
    nugget = smallest_nugget(like.dtype) * prior.kernel.variance_at(system.data.X)
    return error, (variance - solver.noise[..., 0, rows[:, 0]]).relu() + nugget


def leave_one_out_distribution(
    posterior: ExactPosterior, data: Observations, num_outputs: int
) -> MultivariateNormal:
    """Independent normals: f at each point of `data`, given what was observed at the others.

    `loo_cv` takes a prior on the values alone, and conditions each value on the rest. Independent
    values learn nothing from each other, so it hands these back, with the noise if asked.
    """
    _check_supported(posterior, data, num_outputs)
    error, variance = leave_one_out(posterior)
    mean = posterior.units.values(data.Y).squeeze(-1) - error
    return MultivariateNormal(mean, DiagLinearOperator(variance.expand_as(mean)))


def _check_supported(posterior: ExactPosterior, data: Observations, num_outputs: int) -> None:
    """Refuse what `loo_cv` would go on to get wrong."""
    n = data.X.shape[-2]
    if data.Y.isnan().any():
        raise UnsupportedError(
            "model: loo_cv needs a value at every point, but train_Y holds NaN. Build a model "
            "without each point in turn, and give it this one's state_dict()."
        )
    if posterior.data.X.shape[-2] > n:
        raise UnsupportedError(
            "model: loo_cv cannot leave out a point that separation has merged into a slope. "
            "Build the model without separation, and give it this one's state_dict()."
        )
    if posterior.prior.ordinary and n < 2:
        raise UnsupportedError(
            "model: without its only point, ordinary_kriging has no value to estimate the mean "
            "from. Observe another before calling loo_cv."
        )
    if _has_a_batch_of_transforms(posterior.units, num_outputs):
        raise UnsupportedError(
            "model: loo_cv would confuse the outcome transform's batch with the points. "
            "Cross-validate one model at a time, or build the batch with outcome_transform=None."
        )


def _has_a_batch_of_transforms(units: Units, num_outputs: int) -> bool:
    tensors = (
        [units.y_scale] if units.y_map is None else dict(units.y_map.snapshot.buffers).values()
    )
    return any(tensor.numel() > num_outputs for tensor in tensors)
