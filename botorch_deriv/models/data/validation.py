"""Turning the user's tensors into `Observations`, or into an error that says what to change."""

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels import ClosedForm
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.numerics.checks import check_finite, check_points, check_tensor, refuse_where

# A fit holds about six N x N matrices: 5 GB in float64 at this size.
MAX_ROWS = 10_000
# The subspace solver factorises fewer rows than there are, and holds each about n times.
MAX_WIDE_ROWS = 2**20


def checked_observations(
    X: Tensor,
    Y: Tensor,
    Yvar: Tensor | None,
    dY: Tensor | None,
    dYvar: Tensor | None,
    directions: Tensor | None,
    *,
    prefix: str = "",
    like: Tensor | None = None,
) -> Observations:
    """Check one call's data. `prefix` completes the arguments' names; `like` is the model's X."""
    check_points(f"{prefix}X", X, like)
    check_finite(f"{prefix}X", X, "Remove that point: only values and derivatives may be missing.")
    n, d = X.shape[-2:]

    def check_shape(name: str, table: Tensor, shape: tuple[int, ...], meaning: str) -> None:
        check_tensor(name, table, X, f"{prefix}X")
        if table.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, shape))}), {meaning}, "
                f"but has shape {tuple(table.shape)}."
            )

    def checked_variance(name: str, variance: Tensor | None, table: Tensor) -> Tensor:
        if variance is None:
            return table.new_full(table.shape[-2:], torch.nan)
        check_shape(name, variance, tuple(table.shape[-2:]), "one variance an entry")
        refuse_where(variance < 0, name, variance, "A variance cannot be negative. Use 0 if exact.")
        reason = "The variance of an observed entry must be finite. To drop one, set it to NaN."
        refuse_where(~variance.isfinite() & _observed(table), name, variance, reason)
        return variance

    check_shape(f"{prefix}Y", Y, (n, 1), "one row a point (for more outputs, use a ModelListGP)")
    _check_entries(f"{prefix}Y", Y)
    if dY is None:
        if dYvar is not None or directions is not None:
            name = "directions" if dYvar is None else f"{prefix}dYvar"
            raise ValueError(f"{name} was given without {prefix}dY. Pass the derivatives too.")
        dY = X.new_empty(n, 0)
    else:
        check_tensor(f"{prefix}dY", dY, X, f"{prefix}X")
        if directions is None:
            check_shape(f"{prefix}dY", dY, (n, d), "with NaN for the partials not observed")
        else:
            k = dY.shape[-1] if dY.dim() > 1 else 1
            check_shape(f"{prefix}dY", dY, (n, k), "one column a direction")
            check_shape("directions", directions, (n, k, d), f"one for each entry of {prefix}dY")
            unusable = ~directions.isfinite() & _observed(dY).unsqueeze(-1)
            refuse_where(unusable, "directions", directions, "It must be finite where observed.")
            directions = directions.nan_to_num(0.0, 0.0, 0.0)
        _check_entries(f"{prefix}dY", dY)
    Yvar = checked_variance(f"{prefix}Yvar", Yvar, Y)
    dYvar = checked_variance(f"{prefix}dYvar", dYvar, dY)
    data = Observations(X, Y, Yvar, dY, dYvar, directions)
    try:
        _ = data.batch_shape
    except RuntimeError as error:
        raise ValueError(
            f"The batch shapes of {prefix}X {tuple(X.shape[:-2])}, {prefix}Y "
            f"{tuple(Y.shape[:-2])} and the other data do not broadcast. Make them equal."
        ) from error
    return data


@torch.no_grad()
def check_kernel(kernel: ClosedForm, data: Observations) -> None:
    """Refuse a kernel that lacks an observed derivative. The data are in the model's units."""
    if isinstance(kernel, StationaryKernel) and kernel.smoothness >= 1:
        return
    d, is_observed = data.X.shape[-1], data.observed()[:, 1:]
    if data.directions is None:
        is_taken = pad(is_observed.any(0), (0, d - is_observed.shape[-1]))
    else:
        is_taken = ((data.directions != 0) & is_observed.unsqueeze(-1)).flatten(end_dim=-2).any(0)
    axes = torch.eye(d, dtype=data.X.dtype, device=data.X.device)[is_taken]
    point = Functionals((Sites(data.X[..., :1, :], len(axes), axes[None] if len(axes) else None),))
    gram = covariance(kernel, point, point)
    slack = torch.finfo(gram.dtype).eps ** 0.5 * gram.abs().amax()
    if not (gram.isfinite().all() and (torch.linalg.eigvalsh(gram) >= -slack).all()):
        raise UnsupportedError(
            "covar_module gives no valid covariance for the value and derivatives at a point. It "
            "must be finite there, and twice differentiable in each input that has an observed "
            "derivative. Use a smoother kernel, or set that input's derivatives to NaN."
        )


def check_size(rows: int) -> None:
    """Refuse a Gram matrix that is too large to factorise."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"There are {rows:,} observation rows (values plus derivatives), and the limit is "
            f"{MAX_ROWS:,}. Keep fewer points, set some partials to NaN, or keep one "
            "derivative a point with `directions`. Whole gradients count as only n − 1 partials "
            "each, if the kernel is one RBF, Matérn or rational quadratic on all the inputs, and "
            f"each partial has the same noise at every point, up to {MAX_WIDE_ROWS:,} rows in all."
        )


def _observed(table: Tensor) -> Tensor:
    return ~table[(0,) * (table.dim() - 2)].isnan()


def _check_entries(name: str, table: Tensor) -> None:
    refuse_where(table.isinf(), name, table, "It must be finite. Use NaN for 'not observed'.")
    reason = "The same entries must be missing in every batch. Build one model for each pattern."
    refuse_where(table.isnan() == _observed(table), name, table, reason)
