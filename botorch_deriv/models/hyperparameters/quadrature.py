"""Integrating the hyperparameters out over fixed nodes."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_deriv.models.ensemble import Ensemble, check_members
from botorch_deriv.models.hyperparameters.degeneracy import warn_if_degenerate
from botorch_deriv.models.hyperparameters.laplace import laplace
from botorch_deriv.models.hyperparameters.space import Entry, Hyperparameters, Range
from botorch_deriv.numerics.checks import check_count, check_seed
from botorch_deriv.numerics.device import on_host
from botorch_deriv.numerics.draws import sobol

_NODES = 64
_MAX_AXIS = 256


@torch.inference_mode(False)
@torch.no_grad()
def fit_quadrature(
    model: Model,
    bounds: Tensor | None = None,
    *,
    grid: Mapping[str, tuple[float, float, int]] | None = None,
    num_nodes: int | None = None,
    seed: int = 0,
) -> Ensemble:
    """A weighted ensemble, which integrates the hyperparameters out over fixed nodes.

    If the kernel has no ARD, the nodes are the grid of Osborne, Garnett and Roberts (2009), with
    the weights of Bayesian Monte Carlo: 5 values of each lengthscale and period, 9 of each output
    scale, and 5 of each learned noise. Otherwise they are quasi-random points around the
    posterior's mode, with importance weights. `condition_on_observations` updates the weights.

    Args:
        model: A `DerivGP` or a `SingleTaskGP`, fitted or not, which is left unchanged. Parameters
            that do not require a gradient keep their values, and those with no prior get a wide
            one. An `Ensemble` gets new nodes for its present data.
        bounds: The `2 x d` box, whose widest side sets the range of the lengthscales. None is the
            unit cube if the model has an input transform, and else the data's extent.
        grid: Axes in place of the paper's, as `{"covar_module.outputscale": (low, high, count)}`,
            in the model's units. A positive hyperparameter's axis is evenly spaced in its
            logarithm.
        num_nodes: Use this many quasi-random nodes. None is 64, unless there is a grid. There may
            be at most 16,384 nodes, and at most `2²⁷ / N²` for N observed values and derivatives.
        seed: Scrambles the quasi-random nodes.

    Returns:
        An `Ensemble` with a member at each of M nodes, whose posterior at `... x q x d` points has
        means of `... x M x q x 1`. BoTorch's acquisitions ignore its `weights`, so give them
        `ensemble.resampled()`.

    Example:
        >>> ensemble = fit_quadrature(DerivGP(X, Y, covar_module=ScaleKernel(RBFKernel())), bounds)
        >>> x, value = suggest(ExpectedLoss(ensemble), bounds)
        >>> ensemble = ensemble.condition_on_observations(x, f(x))
    """
    check_seed(seed)
    if grid is not None and num_nodes is not None:
        raise ValueError("grid and num_nodes each choose the nodes. Pass one of them.")
    space = Hyperparameters(model, bounds)
    is_small = all(entry.size == 1 for entry in space.entries if entry.range.count)
    if grid is not None or (num_nodes is None and is_small):
        space.entries = _with_axes(space.entries, grid or {})
        nodes, log_density, shape = _grid_nodes(space)
    else:
        count = _NODES if num_nodes is None else num_nodes
        check_members("num_nodes", count, space.model._num_rows)
        proposal = laplace(space, space.present())
        points = proposal.at(on_host(sobol(count, 1 + len(proposal.mode), seed or 0, space.like)))
        nodes, shape = space.like.new_tensor(points), []
        log_density = nodes.new_tensor(proposal.log_density(points))
    ensemble = space.ensemble(nodes)
    ensemble._log_ratios = space.log_prior(nodes).detach() - log_density
    ensemble._grid = ensemble._grid.new_tensor(shape)
    if not ensemble._log_ratios.isfinite().any():
        raise ValueError(
            "grid: the model's priors or constraints rule out every node. Give axes inside them."
        )
    ensemble._reweigh()
    warn_if_degenerate(ensemble)
    return ensemble


def _with_axes(entries: list[Entry], grid: Mapping[str, tuple[float, float, int]]) -> list[Entry]:
    """The entries that the grid varies, each with its axis."""
    named = {entry.name: entry for entry in entries}
    for name, axis in grid.items():
        if name not in named:
            raise ValueError(f"grid names {name!r}, but the free hyperparameters are {[*named]}.")
        entry = named[name]
        least = 0 if entry.is_logarithmic else -math.inf
        is_triple = isinstance(axis, tuple | list) and len(axis) == 3
        if not (is_triple and least < axis[0] < axis[1] < math.inf):
            raise ValueError(
                f"grid[{name!r}] is {axis!r}. Give (low, high, count), with {least} < low < high."
            )
        check_count(f"the count in grid[{name!r}]", axis[2], least=2, most=_MAX_AXIS)
        unit = entry.range.unit
        low, high = (math.log(end) if entry.is_logarithmic else end / unit for end in axis[:2])
        named[name] = replace(entry, range=replace(Range.between(low, high, axis[2]), unit=unit))
    if not (varied := [entry for entry in named.values() if entry.range.count]):
        raise ValueError(f"grid: none of {[*named]} has an axis. Give one, or pass num_nodes.")
    return varied


def _grid_nodes(space: Hyperparameters) -> tuple[Tensor, Tensor, list[int]]:
    """The nodes, their log density under the normal that the grid spans, and the grid's shape."""
    (centres, spreads), like = space.ranges, space.like
    shape = [entry.range.count for entry in space.entries for _ in range(entry.size)]
    check_members("the number of nodes in grid", math.prod(shape), space.model._num_rows)
    axes = [torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device) for count in shape]
    scores = torch.cartesian_prod(*axes).view(-1, len(axes))
    return centres + spreads * scores, -0.5 * scores.square().sum(-1), shape
