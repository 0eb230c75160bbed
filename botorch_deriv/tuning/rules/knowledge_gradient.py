"""Rules that choose a batch by the knowledge gradient."""

from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.acquisition.kg.knowledge_gradient import qLogDerivKG
from botorch_deriv.optim.suggest import suggest_with_direction
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.rules.joint import JOINT_POINTS, JointRule
from botorch_deriv.tuning.surrogate.fit import Surrogate

_JOINT_OBSERVATIONS = 256  # The cost of d-KG grows as the cube of their number.


class KnowledgeGradientRule(JointRule):
    """d-KG, for values and the partials that have been told so far."""

    ends_on_predicted_best = ignores_constraints = True

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        partials = history.known_partials()
        kind = qDirectionalKG if self.keeps_one_derivative and partials else qLogDerivKG
        return kind(
            surrogate.model, surrogate.cube, observe=partials, maximize=False, X_pending=pending
        )

    def group_size(self, history: History, surrogate: Surrogate, n: int) -> int:
        each = 1 if self.keeps_one_derivative else 1 + len(history.known_partials())
        return max(1, min(JOINT_POINTS, _JOINT_OBSERVATIONS // each))


class DirectionalKGRule(KnowledgeGradientRule):
    """d-KG that keeps one derivative of each gradient, along a direction that it chooses."""

    keeps_one_derivative = True

    def search(
        self, criterion: Criterion, surrogate: Surrogate, q: int
    ) -> tuple[Tensor, Tensor | None]:
        if isinstance(criterion, qDirectionalKG):
            return suggest_with_direction(criterion, surrogate.cube, q)[:2]
        return super().search(criterion, surrogate, q)
