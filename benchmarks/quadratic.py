"""`minimize` on random two-dimensional quadratics, with gradients and 25 evaluations."""

import itertools

import numpy as np
import torch

from benchmarks.harness import options
from botorch_deriv import minimize


def relative_regret(seed: int, unit: float, offset: float, device: torch.device) -> float:
    """As a share of the objective's range on the box, which is `unit`."""
    random = np.random.default_rng(seed)
    centre, root = random.uniform(-0.9, 0.9, 2), random.normal(size=(2, 2))
    curvature = root @ root.T + 0.1 * np.eye(2)

    def bowl(x: np.ndarray) -> float:
        return (x - centre) @ curvature @ (x - centre)

    curvature /= max(map(bowl, itertools.product((-1, 1), repeat=2)))
    result = minimize(
        lambda x: (offset + unit * bowl(x), 2 * unit * curvature @ (x - centre)),
        [(-1, 1)] * 2,
        budget=25,
        jac=True,
        seed=seed,
        device=device,
        progress=False,
    )
    return bowl(result.x)


def main() -> None:
    arguments = options(__doc__, runs=10)
    for unit, offset in ((1, 0), (1e-5, 0), (1e3, 1e12)):
        regrets = [relative_regret(s, unit, offset, arguments.device) for s in arguments.seeds]
        print(
            f"range {unit:g}, offset {offset:g}: regret {np.median(regrets):.0e} of the range "
            f"at the median, {max(regrets):.0e} at worst"
        )


if __name__ == "__main__":
    main()
