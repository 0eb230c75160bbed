import pytest
import torch
from torch.testing import assert_close

from botorch_deriv.numerics.optimizers.rayleigh_ritz import rayleigh_ritz
from tests.examples import randn, with_gradients


def best_of(function, count, d, device):
    def with_slopes(axes):
        return function(axes), with_gradients(lambda a: function(a).sum(), axes)[1]

    probes = torch.eye(d, dtype=torch.float64, device=device).expand(count, d, d)
    return rayleigh_ritz(with_slopes, probes)


@pytest.mark.parametrize("d", [1, 2, 6, 20])
@pytest.mark.parametrize("warp", [torch.clone, torch.log])
def test_it_finds_the_top_eigenvalue(warp, d, device):
    root = randn(8, d, d, device=device)
    form = root @ root.mT + d * torch.eye(d).to(root)

    def quotient(axes):
        return ((axes @ form) * axes).sum(-1) / axes.square().sum(-1)

    best = best_of(lambda axes: warp(quotient(axes)), 8, d, device)
    assert_close(best.norm(dim=-1), best.new_ones(8))
    assert_close(
        quotient(best[:, None])[:, 0], torch.linalg.eigvalsh(form)[:, -1], rtol=0.01, atol=0
    )


def test_a_constant_gives_some_direction(device):
    best = best_of(lambda axes: 0 * axes.sum(-1), 2, 3, device)
    assert_close(best.norm(dim=-1), best.new_ones(2))
