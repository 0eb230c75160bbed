import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_deriv.numerics.draws import fresh_normals, shifted_sobol
from tests.examples import rand


@given(seed=st.integers(0, 2**62), d=st.integers(2, 40))
def test_shifted_points_have_one_in_each_stratum(seed, d):
    U = shifted_sobol(64, d, seed, rand(0))
    assert (torch.arange(64) == (64 * U).long().sort(0).values.T).all()
    assert len((8 * U[:, :2]).long().unique(dim=0)) == 64
    assert torch.equal(shifted_sobol(50, d, seed, rand(0)), U[:50])
    assert not torch.equal(shifted_sobol(64, d, seed + 1, rand(0)), U)


@pytest.mark.parametrize("d", [1, 8])
def test_fresh_draws_are_balanced_and_normal_over_many_turns(d, device):
    like = torch.empty(0, dtype=torch.float64, device=device)
    turns = torch.stack([fresh_normals(256, d, 0, turn, like) for turn in range(100)]).cpu()
    identity = torch.eye(d, dtype=torch.float64).expand(100, d, d)
    torch.testing.assert_close(turns.mT @ turns / 256, identity)
    assert torch.equal(turns[:, :128], -turns[:, 128:])
    assert len(turns[:, 0, 0].unique()) == 100
    levels = torch.linspace(0.02, 0.98, 25, dtype=torch.float64)
    assert (turns.quantile(levels) - torch.special.ndtri(levels)).abs().max() < 0.03
