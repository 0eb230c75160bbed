import math

import pytest
import torch
from scipy.stats import multivariate_normal

from botorch_deriv.numerics.mvn.lattice import lattice_rule
from botorch_deriv.numerics.mvn.orthant import triangularise
from tests.examples import randn


def probability(root, upper, num_points):
    leads = torch.zeros(1, dtype=torch.bool, device=root.device)
    problem = triangularise(root.unsqueeze(-1), upper.unsqueeze(-1), leads.long() - 1)
    limit, rest, _ = problem.integrate(num_points)
    return (torch.special.ndtr(limit) * rest).item()


@pytest.mark.parametrize("m", [2, 3, 5, 8])
def test_cdf_matches_scipy(m, device):
    root, upper = randn(m, m + 2), 1 + randn(m)
    expected = multivariate_normal.cdf(
        upper, cov=root @ root.T, abseps=1e-7, releps=0, maxpts=10**6
    )
    actual = probability(root.to(device), upper.to(device), 4096)
    assert actual == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("m", [2, 4, 8])
def test_the_chance_of_being_largest_among_equals(m):
    root = torch.cat([-torch.ones(m, 1), torch.eye(m)], -1).double()
    assert probability(root, torch.zeros(m).double(), 4096) == pytest.approx(1 / (m + 1), rel=2e-4)


@pytest.mark.parametrize("dim", [1, 3, 7, 31])
def test_the_lattice_integrates_a_smooth_function(dim, device):
    points, weights = lattice_rule(dim, 1024, torch.float64, device)
    rates = 1 / torch.arange(1, dim + 1).to(points)
    expected = math.prod(math.expm1(rate) / rate for rate in rates.tolist())
    assert ((points > 0) & (points < 1)).all()
    assert ((rates @ points).exp() @ weights).item() == pytest.approx(expected, rel=1e-3)
