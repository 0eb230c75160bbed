"""The rule that chooses points by `DerivEI`."""

import numpy as np
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.deriv_ei.criterion import LogDerivEI
from botorch_deriv.numerics.device import some_seed
from botorch_deriv.optim.boundary import probability_on_boundary
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.criteria.improvement import expected_improvement, incumbent
from botorch_deriv.tuning.proposers.criteria.rule import Rule
from botorch_deriv.tuning.settings import SEARCH
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


class DerivEIRule(Rule):
    """`DerivEI`, one point at a time.

    That criterion cannot see a minimum on the boundary of the box. So a step uses plain EI instead,
    with the posterior probability that the minimum is there.
    """

    ignores_constraints = True

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        model, bounds = surrogate.model, surrogate.tensor(history.region.bounds)
        on_boundary = probability_on_boundary(
            model, bounds, maximize=False, num_paths=SEARCH.boundary_paths, seed=some_seed()
        )
        if np.random.default_rng(some_seed()).random() < on_boundary.item():
            return expected_improvement(surrogate, pending)
        return LogDerivEI(model, incumbent(surrogate), method="quadrature", maximize=False)

    def group_size(self, history: History, n: int) -> int:
        return 1
