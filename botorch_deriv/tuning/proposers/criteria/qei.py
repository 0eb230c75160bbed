"""Rules that choose a batch by its expected improvement, or by a close relative of that."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.gpgo.expected_loss import ExpectedLoss
from botorch_deriv.acquisition.qei.noisy_ei import qLogAnalyticNoisyEI
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.criteria.improvement import expected_improvement, incumbent
from botorch_deriv.tuning.proposers.criteria.rule import JOINT_POINTS, Rule
from botorch_deriv.tuning.settings import SEARCH
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


class QEIRule(Rule):
    """Analytic qEI over the lowest posterior mean at the evaluated points."""

    raw_samples = 2 * SEARCH.candidates

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        return expected_improvement(surrogate, pending)


class NoisyQEIRule(Rule):
    """Analytic qEI over the unknown lowest value of f at the evaluated points."""

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        baseline = surrogate.ranking[0]
        return qLogAnalyticNoisyEI(surrogate.model, baseline, maximize=False, X_pending=pending)


class GPGORule(Rule):
    """The one-step `ExpectedLoss` for a point on its own, and qEI, its batch form, otherwise."""

    hyperparameters = "quadrature"

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        if q > 1 or pending is not None:
            return expected_improvement(surrogate, pending)
        return ExpectedLoss(surrogate.model, best_f=incumbent(surrogate), maximize=False)


@dataclass(frozen=True)
class LiarRule(QEIRule):
    """A heuristic for qEI, which builds the batch one point at a time.

    Attributes:
        heuristic: `constant_liar` or `kriging_believer`.
        is_joint: Whether the heuristic computes the batch's qEI, which limits a group's size.
    """

    heuristic: Callable[..., Tensor]
    is_joint: bool = False

    def group_size(self, history: History, n: int) -> int:
        return JOINT_POINTS if self.is_joint else n + len(history.pending)

    def in_box(self, criterion: Criterion, q: int, bounds: Tensor) -> Tensor:
        model, pending = criterion.model, criterion.X_pending
        return self.heuristic(model, bounds, q, maximize=False, X_pending=pending)
