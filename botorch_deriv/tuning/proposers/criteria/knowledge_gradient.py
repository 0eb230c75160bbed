"""Rules that choose a batch by the knowledge gradient."""

from torch import Tensor

from botorch_deriv.acquisition.base import Criterion
from botorch_deriv.acquisition.kg.directional import qDirectionalKG
from botorch_deriv.acquisition.kg.knowledge_gradient import qLogDerivKG
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.criteria.rule import JOINT_POINTS, Rule
from botorch_deriv.tuning.surrogate.surrogate import Surrogate

_JOINT_OBSERVATIONS = 256  # The size limit of a group. The cost of d-KG grows as the cube of it.


class KnowledgeGradientRule(Rule):
    """d-KG, for values and the partials that have been told so far."""

    ends_on_predicted_best = ignores_constraints = True

    def criterion(
        self, history: History, surrogate: Surrogate, pending: Tensor | None, q: int
    ) -> Criterion:
        partials, bounds = history.known_partials, surrogate.tensor(history.region.bounds)
        kind = qDirectionalKG if self.keeps_one_derivative and partials else qLogDerivKG
        return kind(surrogate.model, bounds, observe=partials, maximize=False, X_pending=pending)

    def group_size(self, history: History, n: int) -> int:
        each = 1 if self.keeps_one_derivative else 1 + len(history.known_partials)
        return max(1, min(JOINT_POINTS, _JOINT_OBSERVATIONS // each))


class DirectionalKGRule(KnowledgeGradientRule):
    """d-KG that keeps one derivative of each gradient, along a direction that it chooses."""

    keeps_one_derivative = True
