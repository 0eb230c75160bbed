"""DerivEI's cost against BoTorch's LogEI, and its quadrature against a fine integral."""

from functools import partial
from statistics import median

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models import SingleTaskGP
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, timed
from botorch_deriv import LogDerivEI
from botorch_deriv.numerics.convex_improvement import RULES, log_convex_improvement
from tests.oracles.fine_integral import log_fine_integral

REPEATS = 200


def forward_and_backward(criterion: AcquisitionFunction, X: Tensor) -> None:
    torch.autograd.grad(criterion(X.requires_grad_()).sum(), X)


def cost(seeds: range, device: torch.device) -> None:
    """The contestants take turns, so that a drifting clock speed favours none."""
    times: dict[str, list[float]] = {}
    for seed in seeds:
        X, Y, _ = hartmann(60, seed, device)
        model, points = fitted(SingleTaskGP(X, Y)), hartmann(16, seed + 1000, device)[0]
        criteria = {method: LogDerivEI(model, Y.max(), method=method) for method in RULES}
        criteria["BoTorch's LogEI"] = LogExpectedImprovement(model, Y.max())
        for _ in range(REPEATS):
            for name, criterion in criteria.items():
                seconds = timed(forward_and_backward, criterion, points.unsqueeze(-2))[1]
                times.setdefault(name, []).append(seconds)
    peer = median(times["BoTorch's LogEI"])
    for name, each in times.items():
        print(f"{name}: {1e3 * median(each):.2f} ms, {peer / median(each):.2f} times as fast")


def integration_errors(z: Tensor, t: Tensor, b: Tensor) -> dict[str, np.ndarray]:
    """Each method's relative errors, for both powers."""
    errors: dict[str, list[np.ndarray]] = {method: [] for method in RULES}
    for power in (1, 2):
        fine = partial(log_fine_integral, power=power)
        expected = np.array(list(map(fine, *(part.cpu().numpy() for part in (z, t, b)))))
        for method, rule in RULES.items():
            actual = log_convex_improvement(rule, z, t, b, power)[:, 0].cpu().numpy()
            errors[method].append(np.abs(np.expm1(np.minimum(actual - expected, 700))))
    return {method: np.concatenate(each) for method, each in errors.items()}


def accuracy(seeds: range, device: torch.device) -> None:
    """On fitted models' random points, and on made-up terms with walls and deep tails."""
    ordinary, extreme = [], []
    for seed in seeds:
        X, Y, _ = hartmann(60, seed, device)
        points = hartmann(100, seed + 1000, device)[0].unsqueeze(-2)
        terms = LogDerivEI(fitted(SingleTaskGP(X, Y)), Y.max())._terms(points)
        ordinary.append(integration_errors(terms.z, terms.t, terms.b))
        torch.manual_seed(seed)
        for d in (1, 3, 10):
            z = torch.randn_like(terms.z) * 300 ** torch.rand_like(terms.z)
            t, b = X.new_empty(2, len(z), d).normal_()
            b = b * 0.1 * 1e4 ** torch.rand_like(b)
            extreme.append(integration_errors(z, t * 10 ** torch.rand_like(z) * (1 + b.abs()), b))
    for label, cases, methods in (
        ("Fitted", ordinary, RULES),
        ("Extreme", extreme, ["quadrature"]),
    ):
        for method in methods:
            errors = np.concatenate([case[method] for case in cases])
            summary = f"median {np.median(errors):.0e}, worst {errors.max():.0e}"
            print(f"{label}, {method}: {len(errors)} cases, {summary}")


def main() -> None:
    arguments = options(__doc__, runs=5)
    cost(arguments.seeds, arguments.device)
    accuracy(arguments.seeds, arguments.device)


if __name__ == "__main__":
    main()
