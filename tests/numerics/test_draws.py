import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_deriv.numerics.draws import shifted_sobol
from tests.examples import rand


@given(seed=st.integers(0, 2**62), d=st.integers(2, 40))
def test_shifted_points_have_one_in_each_stratum(seed, d):
    U = shifted_sobol(64, d, seed, rand(0))
    assert (torch.arange(64) == (64 * U).long().sort(0).values.T).all()
    assert len((8 * U[:, :2]).long().unique(dim=0)) == 64
    assert torch.equal(shifted_sobol(50, d, seed, rand(0)), U[:50])
    assert not torch.equal(shifted_sobol(64, d, seed + 1, rand(0)), U)
