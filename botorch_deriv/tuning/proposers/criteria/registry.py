"""The rule behind each value of the `acquisition` argument."""

from functools import partial

from botorch_deriv.optim.batches.liars import constant_liar, kriging_believer
from botorch_deriv.tuning.proposers.criteria.auto import AutoRule
from botorch_deriv.tuning.proposers.criteria.deriv_ei import DerivEIRule
from botorch_deriv.tuning.proposers.criteria.knowledge_gradient import (
    DirectionalKGRule,
    KnowledgeGradientRule,
)
from botorch_deriv.tuning.proposers.criteria.qei import GPGORule, LiarRule, NoisyQEIRule, QEIRule
from botorch_deriv.tuning.proposers.criteria.rule import Rule

RULES: dict[str, Rule] = {
    "auto": AutoRule(),
    "qei": QEIRule(),
    "noisy-qei": NoisyQEIRule(),
    "dkg": KnowledgeGradientRule(),
    "directional": DirectionalKGRule(),
    "deriv-ei": DerivEIRule(),
    "gpgo": GPGORule(),
    "constant-liar": LiarRule(partial(constant_liar, lie="min")),
    "liar-mix": LiarRule(partial(constant_liar, lie="mix"), is_joint=True),
    "kriging-believer": LiarRule(kriging_believer),
}
