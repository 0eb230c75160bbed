"""The noise of observations that came without a variance."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.models.data.observations import Observations, Rows


@dataclass(frozen=True)
class Noise:
    """The learned variances of a value, `... x 1`, and of each partial, `... x d`."""

    value: Tensor
    gradient: Tensor

    def __call__(self, rows: Rows) -> Tensor:
        """Each row's known variance, or else the learned one."""
        learned = rows.functionals.noise(self.value, self.gradient)
        return torch.where(rows.known_noise.isnan(), learned, rows.known_noise)


def mean_value_noise(data: Observations) -> Tensor:
    """The `... x 1 x 1` mean of the values' known variances."""
    known = data.Yvar.where(data.observed()[:, :1], torch.nan)
    return known.nanmean(-2, keepdim=True).nan_to_num(0.0)


def mean_gradient_noise(data: Observations) -> Tensor | None:
    """The `... x d` mean known variance of each partial, or None unless all are known."""
    observed = data.observed()[:, 1:]
    if not observed.any() or (data.dYvar.isnan() & ~data.dY.isnan()).any():
        return None
    return mean_by_input(data, data.dYvar)


def mean_by_input(data: Observations, variances: Tensor) -> Tensor:
    """The `... x d` means of a variance or a square that each observed derivative has.

    A directional derivative counts for each input by its share of the direction. An input that
    no derivative touches gets the mean of the others.
    """
    observed = data.observed()[:, 1:]
    if data.directions is None:
        means = variances.where(observed, torch.nan).nanmean(-2)
    else:
        squares = data.directions.square() * observed.unsqueeze(-1)
        length = squares.sum(-1, keepdim=True).clamp_min(torch.finfo(squares.dtype).tiny)
        shares = squares / length
        variances = (variances.unsqueeze(-1) / length).where(shares > 0, 0.0)
        means = (shares * variances).sum((-3, -2)) / shares.sum((-3, -2))
    return means.where(~means.isnan(), means.nanmean(-1, keepdim=True))


def with_idle_noise(data: Observations, share: float) -> Observations:
    """With a least known variance for any column of derivatives that is all but 0.

    Exact zeros have a likelihood without bound. The variance is this share of the greatest column's
    mean square.
    """
    if data.dYvar.isnan().all():
        return data
    squares = data.dY.detach().square().nanmean(-2, keepdim=True).nan_to_num(0.0)
    greatest = squares.amax(-1, keepdim=True)
    least = share * greatest.where(greatest > 0, 1.0)
    return replace(data, dYvar=data.dYvar.maximum(least * (squares < share * least)))


def as_noisy_as(past: Observations, new: Observations, values: bool) -> Observations:
    """Fill the unknown variances of `new` with the means of `past`'s. Y's only if `values`."""
    if values:
        new = replace(new, Yvar=torch.where(new.Yvar.isnan(), mean_value_noise(past), new.Yvar))
    if new.dY.shape[-1] and (noise := mean_gradient_noise(past)) is not None:
        typical = (new.explicit_directions().square() * noise[..., None, None, :]).sum(-1)
        new = replace(new, dYvar=torch.where(new.dYvar.isnan(), typical, new.dYvar))
    return new
