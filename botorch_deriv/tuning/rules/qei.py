"""Rules that choose a batch by its expected improvement, or by a heuristic for that."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.qei.noisy_ei import qLogAnalyticNoisyEI
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.rules.improvement import expected_improvement
from botorch_deriv.tuning.rules.joint import JOINT_POINTS, JointRule
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.predictions import kept_points


class QEIRule(JointRule):
    """Analytic qEI over the lowest posterior mean at the evaluated points."""

    raw_samples = 512  # On a run's models, twice as many find no higher maxima.

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        return expected_improvement(surrogate, pending)


class NoisyQEIRule(JointRule):
    """Analytic qEI over the unknown lowest value of f at the evaluated points."""

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        if not surrogate.has_feasible_point:
            return expected_improvement(surrogate, pending)
        baseline = kept_points(surrogate.model, surrogate.infeasible)
        return qLogAnalyticNoisyEI(surrogate.model, baseline, maximize=False, X_pending=pending)


@dataclass(frozen=True)
class LiarRule(QEIRule):
    """A heuristic that builds the batch one point at a time. qEI only guides `made_legal`.

    Attributes:
        heuristic: `constant_liar` or `kriging_believer`.
        is_joint: Whether the heuristic computes the batch's qEI, which limits a group's size.
    """

    heuristic: Callable[..., Tensor]
    is_joint: bool = False

    def group_size(self, history: History, surrogate: Surrogate, n: int) -> int:
        may_need_repair = history.space.integer_axes.any() or surrogate.region is not None
        return JOINT_POINTS if self.is_joint or may_need_repair else n + len(history.pending)

    def search(self, criterion: Criterion, surrogate: Surrogate, q: int) -> tuple[Tensor, None]:
        model, cube = surrogate.model, surrogate.cube
        return self.heuristic(model, cube, q, maximize=False, X_pending=criterion.X_pending), None
