"""The interface between a run and the policy that chooses its points."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.surrogate.fit import Surrogate


class Proposal(NamedTuple):
    """Points to evaluate.

    Attributes:
        X: `n x d`, in the user's units.
        directions: For each, the direction in the unit cube whose derivative will be kept. None if
            the rule does not choose any.
    """

    X: Array
    directions: Array | None = None


class Rule(ABC):
    """A policy for choosing points. It keeps no state, so a journal's history can resume it.

    Attributes:
        hyperparameters: The default for the argument of that name: "map", "mcmc" or "quadrature".
        keeps_one_derivative: Whether the surrogate sees only one derivative of each gradient.
        ends_on_predicted_best: Whether the points are chosen to inform and not to be good. A run
            without noise then spends its last evaluation on the posterior mean's minimum.
        thins_exact_data: Whether, without noise, the surrogate holds a bounded number of points.
    """

    hyperparameters = "map"
    keeps_one_derivative = False
    ends_on_predicted_best = False
    thins_exact_data = False

    def propose_locally(self, history: History, n: int) -> Array:
        """Up to n points of a run without noise that need no surrogate, and so spare its fit."""
        return history.X[:0]

    @abstractmethod
    def propose(self, history: History, surrogate: Surrogate, n: int) -> Proposal:
        """n legal points to evaluate beside the pending ones, or fewer if no more are found."""
