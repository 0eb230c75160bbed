"""Turning the user's tensors into `Observations`, or into an error that says what to change."""

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.functionals import Functionals, Sites, covariance
from botorch_deriv.kernels.stationary import StationaryKernel
from botorch_deriv.models.data.observations import Observations, given_anywhere
from botorch_deriv.models.data.outputs import as_batch, for_every_output
from botorch_deriv.models.data.units import Units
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
    num_outputs: int | None = None,
) -> Observations:
    """Check one call's data. Several outputs become the last batch dimension.

    Args:
        prefix: Completes the arguments' names.
        like: The model's X, if it has data already.
        num_outputs: The model's. None is as many as Y has.
    """
    check_points(f"{prefix}X", X, like)
    check_finite(f"{prefix}X", X, "Remove that point: only values and derivatives may be missing.")
    check_tensor(f"{prefix}Y", Y, X, f"{prefix}X")
    (n, d), m = X.shape[-2:], num_outputs or (Y.shape[-1] if Y.dim() > 1 else 1) or 1

    def check_shape(name: str, table: Tensor, shape: tuple[int, ...], meaning: str) -> None:
        check_tensor(name, table, X, f"{prefix}X")
        if table.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, shape))}), {meaning}, "
                f"but has shape {tuple(table.shape)}."
            )

    def checked_variance(name: str, variance: Tensor | None, table: Tensor, dims: int) -> Tensor:
        if variance is None:
            return table.new_full(table.shape[-dims:], torch.nan)
        check_shape(name, variance, tuple(table.shape[-dims:]), "one variance an entry")
        refuse_where(variance < 0, name, variance, "A variance cannot be negative. Use 0 if exact.")
        is_given = given_anywhere(table, dims)
        if (is_given & table.isnan()).any():  # The batch's members have observed different entries.
            is_given = ~table.isnan()
            variance = variance.where(is_given, torch.nan)
        reason = "The variance of an observed entry must be finite. To drop one, set it to NaN."
        refuse_where(~variance.isfinite() & is_given, name, variance, reason)
        return variance

    check_shape(f"{prefix}Y", Y, (n, m), "one row a point and one column an output")
    _check_entries(f"{prefix}Y", Y)
    leading = (n,) if m == 1 else (n, m)
    if dY is None:
        if dYvar is not None or directions is not None:
            name = "directions" if dYvar is None else f"{prefix}dYvar"
            raise ValueError(f"{name} was given without {prefix}dY. Pass the derivatives too.")
        dY = X.new_empty(*leading, 0)
    else:
        check_tensor(f"{prefix}dY", dY, X, f"{prefix}X")
        if n > 1 and dY.shape[-3:-1] == (n, m):  # One output may have its dimension too.
            leading = (n, m)
        if directions is None:
            check_shape(f"{prefix}dY", dY, (*leading, d), "with NaN for the partials not observed")
        else:
            k = dY.shape[-1] if dY.dim() > 1 else 1
            check_shape(f"{prefix}dY", dY, (*leading, k), "one column a direction")
            check_shape("directions", directions, (n, k, d), f"one for each column of {prefix}dY")
            is_used = given_anywhere(dY.transpose(-len(leading) - 1, -2)).unsqueeze(-1)
            reason = "It must be finite where observed."
            refuse_where(~directions.isfinite() & is_used, "directions", directions, reason)
            directions = directions.nan_to_num(0.0, 0.0, 0.0)
        _check_entries(f"{prefix}dY", dY)
    Yvar = checked_variance(f"{prefix}Yvar", Yvar, Y, 2)
    dYvar = checked_variance(f"{prefix}dYvar", dYvar, dY, 1 + len(leading))
    if m > 1:
        X, Y, Yvar = for_every_output(X), as_batch(Y), as_batch(Yvar)
        dY, dYvar = dY.transpose(-3, -2), dYvar.transpose(-3, -2)
        directions = None if directions is None else for_every_output(directions, 3)
    elif len(leading) > 1:
        dY, dYvar = dY.squeeze(-2), dYvar.squeeze(-2)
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
def check_transformable(units: Units, data: Observations) -> None:
    """Refuse data that lie where a transform has no value, no inverse or no slope."""
    if units.x_map is None and units.y_map is None:
        return

    def refuse(is_bad: Tensor, message: str) -> None:
        if is_bad.any():
            raise ValueError(message.format(int(is_bad.nonzero()[0, -2])))

    scaled, is_value = units.observations(data), ~data.Y.isnan()
    refuse(
        ~scaled.X.isfinite(),
        "input_transform has no finite value at point {}. Log10 needs positive inputs.",
    )
    if units.y_map is not None:
        error = (units.user_values(scaled.Y) - data.Y).abs()
        size = data.Y.nan_to_num().abs().amax(-2, keepdim=True).clamp_min(1)
        refuse(
            is_value
            & ~(scaled.Y.isfinite() & (error <= torch.finfo(size.dtype).eps ** 0.5 * size)),
            "outcome_transform cannot be inverted at the value of point {}. Log and Power need "
            "positive values. Bilog takes any.",
        )
        refuse(
            ~data.dY.isnan() & units.value_scales(data.Y).isnan(),
            "outcome_transform needs a point's value to transform its derivatives, but point {} "
            "has none. Observe the value, or set those derivatives to NaN.",
        )
    if units.x_map is not None:
        scales = units.input_scales(data.X)
        refuse(
            data.differentiated() & ~(scales.isfinite() & (scales != 0)),
            "input_transform is flat or vertical at point {}, in an input with an observed "
            "derivative. Give Warp bounds that hold every point, or set that derivative to NaN.",
        )


@torch.no_grad()
def check_kernel(kernel: CovarianceFunction, data: Observations) -> None:
    """Refuse a kernel that lacks an observed derivative. The data are in the model's units."""
    if isinstance(kernel, StationaryKernel) and kernel.smoothness >= 1:
        return
    d, is_taken = data.X.shape[-1], data.differentiated().any(0)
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
            f"{MAX_ROWS:,} for an exact solve. Keep fewer points, set some partials to NaN, or "
            "keep one derivative a point with `directions`. Whole gradients count as only n − 1 "
            "partials each, if the kernel is one RBF, Matérn or rational quadratic on all the "
            "inputs, and each partial has the same noise at every point. Otherwise a DerivGP with "
            "solver='auto' approximates data that have at most 100 derivatives a point. Neither "
            f"way takes more than {MAX_WIDE_ROWS:,} rows in all."
        )


def _check_entries(name: str, table: Tensor) -> None:
    refuse_where(table.isinf(), name, table, "It must be finite. Use NaN for 'not observed'.")
