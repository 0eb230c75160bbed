import pytest
import torch
from torch.testing import assert_close

from botorch_deriv.kernels import closed_form
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals, Sites
from botorch_deriv.kernels.tabulated_expansion import tabulated
from tests.examples import KERNELS, rand, randn, shaken
from tests.oracles.dense_gp import gram, scalar_kernel, values, values_and_partials
from tests.oracles.sampling import central_difference


@pytest.mark.parametrize("derivatives", ["none", "partials", "directions"])
@pytest.mark.parametrize("name", KERNELS)
@torch.no_grad()
def test_values_match_the_dense_sum_and_derivatives_match_differences(name, derivatives, device):
    module = shaken(KERNELS[name]()).to(device)
    plain, centres, X = (rand(*shape, device=device) for shape in ((2, 3), (3, 3), (2, 1, 3)))
    directions = randn(3, 2, 3, device=device) if derivatives == "directions" else None
    k = {"none": 0, "partials": 3, "directions": 2}[derivatives]
    by_point = torch.arange(3 + 3 * k, device=device).view(1 + k, 3).T.flatten()
    functionals = Functionals((Sites(centres, k, directions),), by_point[1:])
    rows = values(plain) + (values_and_partials(centres, directions) if k else values(centres))[1:]
    weights, trend = randn(2, len(rows), device=device), randn(3, device=device)
    terms = (Functionals.values(plain), weights[:, :2]), (functionals, weights[:, 2:])
    expansion = Expansion.of(closed_form(module, 3), trend, *terms)

    value, gradient, hessian = expansion.at(X, 2)
    dense = X.new_tensor(gram(scalar_kernel(module), values(X[:, 0]), rows))
    assert_close(value, (dense * weights).sum(-1, keepdim=True) + X @ trend)
    shift = X.new_zeros(3)
    assert_close(gradient, central_difference(lambda h: expansion.at(X + h)[0], shift))
    expected = central_difference(lambda h: expansion.at(X + h, 1)[1], shift)
    assert_close(hessian, expected, rtol=1e-6, atol=1e-6)
    assert all(part.isfinite().all() for part in expansion.at(centres.expand(2, 3, 3), 2))

    # A search starts from several points, some of them at a centre.
    starts, quick = torch.stack([X[:, 0], centres[1:]]), tabulated(expansion)
    for order in range(3):
        expected = [part[:, 0] for part in (value, gradient, hessian)[: 1 + order]]
        assert_close([part[0] for part in quick(starts, order)], expected)
    at_centres = [part[:, 0] for part in expansion.at(centres[1:, None], 1)]
    assert_close([part[1] for part in quick(starts, 1)], at_centres, rtol=1e-5, atol=1e-5)
    assert quick(starts, 2)[2].isfinite().all()
