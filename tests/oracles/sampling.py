"""The expected maximum by brute force."""

import numpy as np
import torch
from scipy.stats import norm, qmc


def normal_draws(mean, covariance, log2_samples=18, seed=0):
    """On Sobol points. Autograd through them gives the pathwise gradient."""
    uniform = qmc.Sobol(len(mean), seed=seed, bits=52).random_base2(log2_samples)
    draws = torch.from_numpy(norm.ppf(np.clip(uniform, 1e-16, 1 - 1e-16))).to(mean)
    return mean + draws @ torch.linalg.cholesky(covariance).T


def sampled_expected_max(mean, covariance, log2_samples=18, seed=0, power=1):
    """`E[max(0, Y)^power]`."""
    return normal_draws(mean, covariance, log2_samples, seed).amax(-1).relu().pow(power).mean()


def relative_error(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


def central_difference(function, X, step=1e-6):
    """The Jacobian, with X's dimensions last."""
    steps = step * torch.eye(X.numel()).to(X).view(-1, *X.shape)
    with torch.no_grad():
        columns = [(function(X + h) - function(X - h)) / (2 * step) for h in steps]
    return torch.stack(columns, -1).unflatten(-1, X.shape)
