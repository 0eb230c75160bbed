"""A whole run in one call."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from botorch_deriv.models.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count
from botorch_deriv.tuning.objective import Objective
from botorch_deriv.tuning.optimizer import MAX_BATCH, Optimizer
from botorch_deriv.tuning.space import Array

# A run that begins with this many failures is broken, and the rest of its budget is spared.
_HOPELESS = 10


def minimize(
    fun: Callable[[Array], Any],
    bounds: Any,
    *,
    budget: int,
    jac: bool | Callable[[Array], Any] = False,
    x0: Any = None,
    batch_size: int = 1,
    acquisition: str = "auto",
    hyperparameters: str | None = None,
    noisy: bool | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> OptimizeResult:
    """Minimise an expensive function over a box, with or without its gradient.

    An evaluation that raises, or returns NaN or an infinity, is recorded as failed, with a
    warning. The run goes on, and steers away from it.

    Args:
        fun: Takes a NumPy vector, and returns a number, or `(value, gradient)` if `jac` is True.
        bounds: A `(low, high)` pair for each input, or SciPy's `Bounds`.
        budget: How many times to call `fun`, at most 10,000.
        jac: True, False, or a function that returns the gradient. NaN marks an unknown partial.
        x0: A point, or rows of points, to evaluate first.
        batch_size: How many points to choose at once, at most 1,024.
        acquisition: "auto", "qei", "dkg", "gpgo", or another of those that `Optimizer` lists.
        hyperparameters: "map", "mcmc" or "quadrature", as for `Optimizer`.
        noisy: If True, the answer is the posterior mean's minimum, not the best observation.
        seed: Makes the run repeatable.
        device: Where the model computes.
        progress: Whether to show a progress bar.

    Returns:
        The answer as `x` and `fun`, with `nfev` and the history as `X` and `y`.

    Raises:
        RuntimeError: If the first ten evaluations all fail, or all of a smaller budget.

    Example:
        >>> result = minimize(lambda x: (x @ x, 2 * x), [(-1, 2)] * 3, budget=20, jac=True)
    """
    objective = Objective(fun, jac)
    optimizer = Optimizer(
        bounds,
        acquisition=acquisition,
        hyperparameters=hyperparameters,
        noisy=noisy,
        seed=seed,
        device=device,
    )
    check_count("budget", budget, most=MAX_ROWS)
    check_count("batch_size", batch_size, most=MAX_BATCH)
    starts = [] if x0 is None else list(optimizer._space.points("x0", x0))
    if len(starts) > budget:
        raise ValueError(f"x0 has {len(starts)} points, but budget is {budget}. Raise the budget.")

    def points() -> Iterator[Array]:
        yield from starts
        # Without noise the answer is an observation, and d-KG does not try to make a good one.
        saves_one = acquisition in ("dkg", "directional") and not noisy and len(starts) < budget
        for done in range(len(starts), budget - saves_one, batch_size):
            yield from optimizer.ask(min(batch_size, budget - saves_one - done))
        if saves_one:
            yield optimizer._ask_last()

    best = np.inf
    with tqdm(total=budget, unit="evaluation", disable=not progress) as bar:
        for count, x in enumerate(points(), start=1):
            outcome = objective(x)
            if outcome.error is not None:
                if outcome.is_misuse and best == np.inf:
                    raise outcome.error
                warnings.warn(f"At x = {x}: {outcome.error!r}", RuntimeWarning, stacklevel=2)
            optimizer.tell(x, outcome.value, outcome.gradient)
            best = np.fmin(best, outcome.value)
            if best == np.inf and count == min(budget, _HOPELESS):
                raise RuntimeError(
                    f"fun failed at all of the first {count} points, last with {outcome.error!r}. "
                    "Fix it, narrow the bounds, or pass an x0 where it works."
                ) from outcome.error
            bar.set_postfix(best=f"{best:.6g}", refresh=False)
            bar.update()
    return optimizer.result()
