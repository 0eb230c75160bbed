"""Generated data sets of the kinds that users fit. A seed draws the function, points and gradients.

The inputs lie in the unit cube. A function is a standard one of a few inputs, or one of them all,
and any other inputs are weak or idle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch import test_functions
from torch import Tensor

Function = Callable[[Tensor], Tensor]

FUNCTIONS = ("Branin", "Hartmann", "Rosenbrock", "Levy", "waves", "bowl", "well", "many decades")
OTHER_INPUTS = ("none", "idle", "weak", "graded")
GRADIENTS = ("whole", "whole", "some inputs", "some points", "noisy", "relative noise", "none")
EXACT = ("whole", "some inputs", "some points")
POINTS = ("spread", "spread", "spread", "converging", "one cluster")
_MOST_INPUTS, _MOST_POINTS, _TEST_POINTS = 100, 200, 500


@dataclass(frozen=True)
class DataSet:
    """Training data, and the true values at uniform test points.

    Attributes:
        dY: NaN where a partial is not observed.
        kinds: What was drawn from each of this module's lists.
    """

    X: Tensor
    Y: Tensor
    dY: Tensor
    test_X: Tensor
    test_Y: Tensor
    kinds: dict[str, str]


def data_set(seed: int, most_rows: int) -> DataSet:
    """d and n are log-uniform, but for sizes whose dense factor would have over `most_rows`."""
    random = np.random.default_rng([seed, 21])
    lists = {"function": FUNCTIONS, "others": OTHER_INPUTS, "data": GRADIENTS, "points": POINTS}
    kinds = {name: str(random.choice(choices)) for name, choices in lists.items()}
    while True:
        sizes = np.exp(random.uniform(np.log([1.7, 2.7]), np.log([120, 240])))
        d, n = sizes.round().clip(max=[_MOST_INPUTS, _MOST_POINTS]).astype(int).tolist()
        is_whole = kinds["data"] in ("whole", "noisy", "relative noise")
        if n * (1 + (min(d, n) if is_whole else d * (kinds["data"] != "none"))) <= most_rows:
            break
    function = _function(kinds["function"], kinds["others"], d, random)
    X = torch.from_numpy(_points(kinds["points"], n, d, random)).requires_grad_()
    Y = function(X).unsqueeze(-1)
    Y, dY = _observed(kinds["data"], Y.detach(), torch.autograd.grad(Y.sum(), X)[0], random)
    test_X = torch.from_numpy(random.random((_TEST_POINTS, d)))
    return DataSet(X.detach(), Y, dY, test_X, function(test_X).unsqueeze(-1), kinds)


def _function(name: str, others: str, d: int, random: np.random.Generator) -> Function:
    has_few = others in ("idle", "weak") or name in ("Branin", "Hartmann")
    count = min(d, int(random.integers(2, 7))) if has_few else d
    count, main = _main_part(name, count, random)
    spread = main(torch.from_numpy(random.random((256, count)))).std()
    decades = random.uniform(-4, -1.5) + random.uniform(-0.5, 0.5, d - count)
    weights = spread * torch.from_numpy(10**decades) * (others != "idle")
    bends = torch.from_numpy(random.uniform(-1, 1, d - count) * random.integers(2))
    # Graded inputs are squeezed towards the middle, each by its own factor.
    widths = torch.from_numpy(10 ** (random.uniform(-2.5, 0, count) * (others == "graded")))
    order, offset, unit = random.permutation(d), random.normal(0, 3), 10 ** random.uniform(-3, 3)

    def function(X: Tensor) -> Tensor:
        used, rest = X[..., order].tensor_split([count], -1)
        value = main(0.5 + (used - 0.5) * widths / widths.max())
        return unit * (offset * spread + value + (rest + bends * rest.square()) @ weights)

    return function


def _main_part(name: str, count: int, random: np.random.Generator) -> tuple[int, Function]:
    """How many of at most `count` inputs it takes, and the function of those."""
    if name in ("Branin", "Hartmann", "Rosenbrock", "Levy"):
        if name == "Branin" or (name == "Hartmann" and count < 3):
            standard = test_functions.Branin()
        else:
            count = (6 if count > 5 else 3) if name == "Hartmann" else count
            standard = getattr(test_functions, name)(dim=count)
        return standard.dim, lambda U: standard(torch.lerp(*standard.bounds, U))
    centre = torch.from_numpy(random.uniform(0.2, 0.8, count))
    axes = torch.from_numpy(random.normal(size=(count, 12)) / math.sqrt(count))
    phases = torch.from_numpy(random.uniform(0, 2 * math.pi, 12))
    frequency, decades = random.uniform([2, 3], [8, 10])

    def function(U: Tensor) -> Tensor:
        z = (U - centre) @ axes
        if name in ("bowl", "well"):
            squares = z.square().sum(-1)
            return squares if name == "bowl" else -torch.exp(-squares)
        if name == "waves":
            return (frequency * z + phases).sin().sum(-1)
        return 10 ** (decades / 12 * (3 * z + phases).sin().sum(-1))

    return count, function


def _points(kind: str, n: int, d: int, random: np.random.Generator) -> np.ndarray:
    """Converging points are those of a run: half are spread, and the rest close in on one."""
    X, centre = random.random((n, d)), random.uniform(0.1, 0.9, d)
    widths = np.ones(n)
    if kind == "converging":
        widths[(n + 1) // 2 :] = np.geomspace(0.2, 10 ** random.uniform(-6, -2), n // 2)
    elif kind == "one cluster":
        widths[:] = 10 ** random.uniform(-2, -0.5)
    return centre + widths[:, None] * (X - centre)


def _observed(
    kind: str, Y: Tensor, dY: Tensor, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    n, d = dY.shape
    level = 10 ** random.uniform(-2, -0.5)
    errors = level * torch.from_numpy(random.normal(size=(n, 1 + d)))
    if kind == "noisy":
        return Y + Y.std() * errors[:, :1], dY + dY.square().mean().sqrt() * errors[:, 1:]
    if kind == "relative noise":
        return Y + (Y - Y.min()) * errors[:, :1], dY * (1 + errors[:, 1:])
    if kind == "some inputs":
        dY[:, random.permutation(d)[: d // 2]] = torch.nan
    elif kind == "some points":
        dY[random.permutation(n)[: n // 2]] = torch.nan
    elif kind == "none":
        dY[:] = torch.nan
    return Y, dY
