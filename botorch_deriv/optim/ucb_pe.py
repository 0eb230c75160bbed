"""Batches of one optimistic point and q − 1 exploring ones."""

from collections.abc import Callable, Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.acquisition.landscape import single_factor
from botorch_deriv.acquisition.observed import observed_partials, sites_at
from botorch_deriv.kernels import require_derivatives
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.models.factor import Factor
from botorch_deriv.models.future_noise import future_noise
from botorch_deriv.models.observations import Observations
from botorch_deriv.models.validation import check_size
from botorch_deriv.numerics.checks import check_bounds, check_count, check_seed
from botorch_deriv.numerics.device import seeded
from botorch_deriv.optim.suggest import suggest

MAX_Q = 1024
# What a shortfall in hope costs, in deviations. A linear penalty this steep is an exact one.
_PENALTY = 10.0


def ucb_pe(
    model: Model,
    bounds: Tensor,
    q: int,
    *,
    beta: float = 4.0,
    observe: str | Sequence[int] | None = None,
    gradient_noise: float | Tensor | None = None,
    maximize: bool = True,
    seed: int | None = None,
) -> Tensor:
    """A `q x d` batch by GP-UCB-PE (Contal, Buffoni, Robicquet and Vayatis, 2013).

    The first point maximises `μ + √β σ`. Each later one has the largest variance given those
    before it, among the points where `μ + 2√β σ` reaches the highest `μ − √β σ`.

    Args:
        model: A `DerivGP`, or a `SingleTaskGP` made of modules that it supports. For an ensemble,
            μ and σ are the mixture's.
        bounds: `2 x d` lower and upper bounds.
        q: The batch size, at most 1,024.
        beta: As in BoTorch's `UpperConfidenceBound`.
        observe: As for `qDerivKG`. None is "gradient" if the model has derivatives, else "value".
        gradient_noise: As for `qDerivKG`.
        maximize: If False, seek the minimum.
        seed: Makes the result repeatable, and leaves the global random state alone.

    Example:
        >>> X = ucb_pe(model, bounds, q=8)
    """
    factor = single_factor(model)
    check_bounds(bounds, factor.units.x_scale)
    check_count("q", q, most=MAX_Q)
    check_seed(seed)
    if not 0 <= beta < torch.inf:
        raise ValueError(f"beta is {beta!r}. Give a finite number that is not negative.")
    seen = factor.blocks[0].data.observed()
    default = "gradient" if seen[:, 1:].any() else "value"
    partials = observed_partials(default if observe is None else observe, bounds)
    check_size(int(seen.sum()) + (q - 1) * (1 + len(partials)))
    if len(partials):
        require_derivatives(factor.prior.kernel)
    noise = future_noise(model, factor, gradient_noise if len(partials) else 0.0).unsqueeze(-2)
    sign, width, informed = 1.0 if maximize else -1.0, beta**0.5, factor

    def bound(X: Tensor, deviations: float) -> Tensor:
        mean, deviation = _marginal(factor, X)
        return sign * mean + deviations * deviation

    def exploration(X: Tensor) -> Tensor:
        shortfall = (assured - bound(X, 2 * width)).clamp_min(0)
        return _marginal(informed, X)[1] - _PENALTY * shortfall

    with seeded(seed):
        batch = [suggest(_Score(model, lambda X: bound(X, width)), bounds)[0]]
        if q > 1:
            _, assured = suggest(_Score(model, lambda X: bound(X, -width)), bounds)
        while len(batch) < q:
            informed = _having_observed(informed, batch[-1], partials, noise)
            batch.append(suggest(_Score(model, exploration), bounds)[0])
    return torch.cat(batch)


class _Score(AcquisitionFunction):
    """A function of `b x 1 x d` points, as `optimize_acqf` wants it."""

    def __init__(self, model: Model, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(model)
        self.function = function

    def forward(self, X: Tensor) -> Tensor:
        return self.function(X)


def _marginal(factor: Factor, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation at `b x 1 x d` points, in the model's units."""
    mean, variance = factor.members.marginals(*factor.marginals(factor.units.inputs(X[..., 0, :])))
    return mean, variance.clamp_min(torch.finfo(X.dtype).tiny).sqrt()


def _having_observed(factor: Factor, x: Tensor, partials: Tensor, noise: Tensor) -> Factor:
    """With a value and these partials at x, which turn out as each member predicts."""
    U = factor.units.inputs(x)
    sites = sites_at(U, partials)
    expected = factor.predict(Functionals((sites,))).mean.unsqueeze(-2)
    Y, dY, dYvar = expected[..., :1], expected[..., 1:], noise[..., 1:] @ partials.T
    data = Observations(U, Y, noise[..., :1], dY, dYvar, sites.directions)
    return factor.conditioned(data, lambda rows: rows.known_noise)
