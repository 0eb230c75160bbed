"""Constraints on three inputs, in BoTorch's forms."""

import torch

from tests.oracles.dice import tensor


def linear(indices, coefficients, bound):
    return [(torch.tensor(indices), tensor(coefficients), bound)]


# The arguments, and how far a `... x q x d` batch is from meeting them.
RESTRICTIONS = {
    "none": ({}, lambda X: 0 * X),
    "fixed": ({"fixed_features": {1: 0.3}}, lambda X: (X[..., 1] - 0.3).abs()),
    "all fixed": ({"fixed_features": {0: 0.3, 1: 0.3, 2: 0.3}}, lambda X: (X - 0.3).abs()),
    "inequality": (
        {"inequality_constraints": linear([0, 2], [1, 2], 2.5)},
        lambda X: 2.5 - X[..., 0] - 2 * X[..., 2],
    ),
    "equality": (
        {"equality_constraints": linear([0, 1, 2], [1, 1, 1], 1.0)},
        lambda X: (X.sum(-1) - 1).abs(),
    ),
    "fixed and equality": (
        {"fixed_features": {1: 0.3}, "equality_constraints": linear([0, 1, 2], [1, 1, 1], 1.0)},
        lambda X: (X.sum(-1) - 1).abs() + (X[..., 1] - 0.3).abs(),
    ),
    "fixed and inequality": (
        {"fixed_features": {1: 0.3}, "inequality_constraints": linear([0, 1], [1, 1], 1.1)},
        lambda X: (0.8 - X[..., 0]).maximum((X[..., 1] - 0.3).abs()),
    ),
    "between points": (
        {"inequality_constraints": linear([[0, 0], [1, 0]], [1, 1], 1.7)},
        lambda X: 1.7 - X[..., :2, 0].sum(-1),
    ),
    "nonlinear": (
        {"nonlinear_inequality_constraints": [(lambda x: 0.1 - (x - 0.6).square().sum(), True)]},
        lambda X: (X - 0.6).square().sum(-1) - 0.1,
    ),
}
