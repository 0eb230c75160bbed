import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, lsq_linear

from botorch_deriv import Categorical, Integer
from botorch_deriv.tuning.problem.constraints import parse
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.regions.trust_region import TrustRegion
from botorch_deriv.tuning.problem.space import Space

SPACE = Space([(0, 1), (0, 1), (0, 1), Integer(0, 19), Categorical(["a", "b"])])
ROW = np.array([1, 1, 1, 0, 0])
OUTER = {
    name: Region(SPACE, parse(constraints, SPACE)[0])
    for name, constraints in {
        "box": (),
        "inequality": LinearConstraint(ROW, ub=1),
        "equality": LinearConstraint(ROW, 1, 1),
    }.items()
}


@pytest.mark.parametrize("name", OUTER)
@settings(deadline=None, max_examples=5)
@given(seed=st.integers(0, 10**6), radius=st.floats(0.06, 0.4))
def test_samples_projections_and_neighbours_are_near_the_centre_and_legal(name, seed, radius):
    outer, axes = OUTER[name], np.array([1, 1, 0, 1, 1, 1], bool)
    x = outer.sample(1, seed)
    region = TrustRegion(outer, SPACE.to_cube(x)[0], radius, axes)
    anywhere = np.random.default_rng(seed).random((3, 6))
    parts = region.sample(20, seed), region.project(anywhere), region.neighbours(x, seed)
    assert min(map(len, parts)) > 0
    X = np.vstack(parts)
    assert region.active_axes.tolist() == [True, True, False, True, False, False]
    assert (np.abs(X - x) <= [1.002 * radius] * 2 + [0, 20 * radius + 0.52, 0]).all()
    assert outer.contains(X).all()


def test_a_projection_is_the_nearest_point_of_the_plane_within_the_radius():
    centre, far = np.array([0.3, 0.3, 0.4]), np.array([0.38, 0.39, 0.31])
    u = SPACE.to_cube(np.append(centre, [4, 0])[None])[0]
    region = TrustRegion(OUTER["equality"], u, 0.1, np.ones(6, bool))
    rows, targets = np.vstack([np.eye(3), 1e5 * np.ones(3)]), np.append(far, 1e5)
    exact = lsq_linear(rows, targets, (centre - 0.1, centre + 0.1), method="bvls").x
    assert region.project(np.append(far, u[3:])[None])[0, :3] == pytest.approx(exact, abs=1e-6)
