"""What a run finds out about its objective: noise, and wrong gradients."""

import warnings
from dataclasses import dataclass

import numpy as np

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.diagnosis import gradients, noise
from botorch_deriv.tuning.diagnosis.replicates import Lowest
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.likely_feasible import is_likely_feasible
from botorch_deriv.tuning.surrogate.fit import Surrogate

# A probe can fail, or be told back at a slightly different point, and so decide nothing.
_MOST_PROBES, _MOST_FAILURES = 6, 3
_PATIENCE = 5  # A lowest value that stands for fewer evaluations is not worth a replicate.
_EXACT = 1e-7  # Of the typical range of the values.


@dataclass
class Diagnosis:
    """Checks what a fit suspects by a probe: a replicate, or a finite difference for a gradient.

    Attributes:
        declared_noisy: The user's `noisy` argument.
        has_warned: Whether wrong gradients have been reported.
    """

    history: History
    declared_noisy: bool | None
    has_warned: bool = False
    _probes_left: int = _MOST_PROBES
    _verdict: tuple[int, bool | None] = (0, None)  # On noise, after so many evaluations.

    @property
    def is_noisy(self) -> bool | None:
        """Whether the objective is noisy. None until the user or the replicates say."""
        if self.declared_noisy is not None:
            return self.declared_noisy
        if self._verdict[0] != len(self.history):
            disagree = noise.replicates_disagree(table := self.history.table())
            if disagree is None:
                disagree = noise.near_replicates_disagree(table) or None
            self._verdict = len(self.history), disagree
        return self._verdict[1]

    @property
    def looks_exact(self) -> bool:
        """Whether the gradients have predicted changes in value so small as to rule noise out."""
        # Under constraints the best value may well be above the typical one.
        spread = abs(self.history.table().typical - self.history.best[1])
        return self.history.descents().resolution < _EXACT * spread

    def probes(self, surrogate: Surrogate | None) -> Array:
        """The points, if any, whose values would confirm or rule out what is suspected.

        Args:
            surrogate: This step's, or None if it has fitted none.
        """
        model = None if surrogate is None else surrogate.model
        points = [x for x in (self._replicate(model), self._difference()) if x is not None]
        points = [x for x in points if not _count(x, self.history.pending)]
        self._probes_left -= len(points)
        if not points and surrogate is not None and surrogate.is_noisy:
            points = self._doubted_lowest(surrogate)
        return np.array(points).reshape(-1, self.history.space.num_inputs)

    def check_gradients(self, can_wait: bool) -> None:
        """Warn, once, if the gradients are wrong. With `can_wait`, not while a probe is due."""
        history, space = self.history, self.history.space
        if self.has_warned or (can_wait and self._difference() is not None):
            return
        if factors := gradients.gradient_errors(history.table(), space.stretch(history.X)):
            self.has_warned = True
            listed = ", ".join(f"{space.label(i)} by {c:.3g}" for i, c in factors.items())
            warnings.warn(
                f"The gradients contradict the values. They would agree if the partials were "
                f"multiplied: {listed}. Give the gradient of the very value that is minimised, "
                "with respect to each parameter itself and not its logarithm.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _replicate(self, model: DerivGP | None) -> Array | None:
        history, table = self.history, self.history.table()
        if self.declared_noisy is not None or noise.replicates_disagree(table) is not None:
            return None
        evaluated = history.X[np.isfinite(history.y)]
        is_awaited = any(_count(x, evaluated) for x in history.pending)
        if is_awaited or not (self.is_noisy or self._suspects_noise(model)):
            return None
        return self._if_worth_trying(history.best[0])

    def _doubted_lowest(self, surrogate: Surrogate) -> list[Array]:
        """The point with the lowest value, if that has stood a while and the model doubts it."""
        history, table, level = self.history, self.history.table(), surrogate.lowest_bound()
        lowest = Lowest.of(table, is_likely_feasible(table, surrogate), level)
        if lowest is None or not lowest.needs_a_replicate(level):
            return []
        x = history.X[lowest.row]
        is_due = not _count(x, history.taken[-_PATIENCE:]) and not _count(x, history.pending)
        return [x] if is_due and _count(x, history.X[np.isnan(history.y)]) < _MOST_FAILURES else []

    def _suspects_noise(self, model: DerivGP | None) -> bool:
        if self.looks_exact:
            return False
        return self.history.descents().is_rough or (model is not None and noise.may_be_noisy(model))

    def _difference(self) -> Array | None:
        if self.has_warned or self.is_noisy:
            return None
        space, table = self.history.space, self.history.table()
        u = gradients.difference_point(table, space.stretch(self.history.X), ~space.integer_axes)
        return None if u is None else self._if_worth_trying(space.from_cube(u[None])[0])

    def _if_worth_trying(self, x: Array) -> Array | None:
        failures = _count(x, self.history.X[np.isnan(self.history.y)])
        return x if self._probes_left > 0 and failures < _MOST_FAILURES else None


def _count(x: Array, X: Array) -> int:
    return int((x == X).all(-1).sum())
