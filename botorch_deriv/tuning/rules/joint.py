"""Rules that maximise a criterion of several points jointly."""

from abc import abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.numerics.device import on_host
from botorch_deriv.optim.scales import variation_lengths
from botorch_deriv.optim.suggest import RAW_SAMPLES, suggest
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.rules.base import Proposal, Rule
from botorch_deriv.tuning.rules.feasible_search import FeasibleSearch, constraints_bind
from botorch_deriv.tuning.rules.improvement import expected_improvement
from botorch_deriv.tuning.rules.legal_points import Guide, made_legal
from botorch_deriv.tuning.rules.restoration import restoring_point
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.predictions import in_cube

JOINT_POINTS = 16  # The cost of qEI grows as the cube of their number.


class JointRule(Rule):
    """Chooses a batch in groups, each of which maximises a criterion beside the pending points.

    For pending points that do not fit into a group, the model is conditioned on its predicted mean.

    Attributes:
        raw_samples: How many space-filling points `search` scores.
        ignores_constraints: Whether the criterion is about the minimum over the whole box. EI takes
            its place unless that minimum is feasible.
    """

    raw_samples = RAW_SAMPLES
    ignores_constraints = False

    def propose(self, history: History, surrogate: Surrogate, n: int) -> Proposal:
        if history.is_constrained:
            return self._one_at_a_time(history, surrogate, n)
        space, size = history.space, self.group_size(history, surrogate, n)
        X, pending = history.X[:0], in_cube(surrogate.model, space, history.pending)
        directions = np.full((n, space.num_axes), np.nan)
        may_repair = space.integer_axes.any() or surrogate.region is not None
        for start in range(0, n, size):
            q = min(n - start, size)
            if (excess := len(pending) + q - size) > 0:
                surrogate, pending = surrogate.believing(pending[:excess]), pending[excess:]
            criterion = self.criterion(history, surrogate, pending if len(pending) else None, q)
            U, direction = self.search(criterion, surrogate, q)
            if direction is not None:
                directions[start : start + q] = direction.cpu().numpy()
            barred = X[:0] if surrogate.is_noisy else np.vstack([history.spent, X])
            repair = guide(criterion, surrogate, direction) if may_repair else None
            new = made_legal(U, history, surrogate, repair, barred)
            X = np.vstack([X, new])
            pending = torch.cat([pending, in_cube(surrogate.model, space, new)])
        return Proposal(X, directions)

    def _one_at_a_time(self, history: History, surrogate: Surrogate, n: int) -> Proposal:
        """Under constraints, each point is chosen as if the earlier ones were as predicted."""
        space, X = history.space, restoring_point(history, surrogate)
        new = np.vstack([history.pending, X])
        directions = np.full((n, space.num_axes), np.nan)
        is_apt = not (self.ignores_constraints and constraints_bind(space, surrogate))
        for i in range(len(X), n):
            if len(new):
                surrogate = surrogate.believing(in_cube(surrogate.model, space, new))
            if is_apt and surrogate.has_feasible_point:
                criterion = self.criterion(history, surrogate, None, 1)
            else:
                criterion = expected_improvement(surrogate)
            barred = X[:0] if surrogate.is_noisy else np.vstack([history.spent, X])
            new = FeasibleSearch(space, surrogate, *guide(criterion, surrogate)).best(barred)
            if not len(new):
                break
            if isinstance(criterion, qDirectionalKG):
                directions[i] = on_host(criterion.direction(in_cube(surrogate.model, space, new)))
            X = np.vstack([X, new])
        return Proposal(X, directions[: len(X)])

    @abstractmethod
    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        """What the next q points should maximise, in the unit cube."""

    def group_size(self, history: History, surrogate: Surrogate, n: int) -> int:
        """How many points the criterion may hold, pending ones included."""
        return JOINT_POINTS

    def search(
        self, criterion: Criterion, surrogate: Surrogate, q: int
    ) -> tuple[Tensor, Tensor | None]:
        """The best q points in the unit cube, and the direction that they share, if any."""
        return suggest(criterion, surrogate.cube, q, raw_samples=self.raw_samples)[0], None


def guide(criterion: Criterion, surrogate: Surrogate, direction: Tensor | None = None) -> Guide:
    """The `Guide` by which `made_legal` keeps as much of this criterion's value as it can."""
    along = {} if direction is None else {"direction": direction}
    value = partial(criterion._for_search().forward, **along)
    screen = expected_improvement(surrogate)
    return Guide(value, screen, variation_lengths(criterion, surrogate.cube[1]))
