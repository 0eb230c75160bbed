"""What a run finds out about its objective: noise, and wrong gradients."""

import warnings
from dataclasses import dataclass

import numpy as np

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.diagnosis import gradients, noise
from botorch_deriv.tuning.diagnosis.outputs import known_errors, outputs
from botorch_deriv.tuning.diagnosis.replicates import Lowest
from botorch_deriv.tuning.diagnosis.zero_partials import zero_partials
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.likely_feasible import is_likely_feasible
from botorch_deriv.tuning.surrogate.fit import Surrogate
from botorch_deriv.tuning.surrogate.predictions import moments_at, ranked_by_mean

# A probe can fail, or be told back at a slightly different point, and so decide nothing.
_MOST_PROBES, _MOST_FAILURES = 6, 3
_PATIENCE = 5  # A lowest value that stands for fewer evaluations is not worth a replicate.
# So wide a batch can spare a replicate, and may end the run before a model comes to suspect noise.
_WIDE_BATCH = 16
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

    def has_open_doubt(self, surrogate: Surrogate) -> bool:
        """Whether the model finds noise, and of a size that no descent's step belies."""
        model, steps = surrogate.model, (s for d in self.history.descents().all for s in d.steps)
        met = [s.tolerance for s in steps if s.surprise < 1 and s.end.value != s.start.value]
        lowest, _, std = (each.item() for each in moments_at(model, ranked_by_mean(model)[0][:1]))
        is_possible = std / surrogate.scale.stretch(lowest) < min(met, default=np.inf)
        return is_possible and noise.looks_noisy(model)

    def probes(self, surrogate: Surrogate | None, n: int) -> Array:
        """The points, if any, whose values would confirm or rule out what is suspected.

        Args:
            surrogate: This step's, or None if it has fitted none.
            n: How many points this step chooses.
        """
        model = None if surrogate is None else surrogate.model
        points = [x for x in (self._replicate(model, n), self._difference()) if x is not None]
        points = [x for x in points if not _count(x, self.history.pending)]
        if not points and surrogate is not None and surrogate.is_noisy:
            points = [x for x in [self._doubted_lowest(surrogate)] if x is not None]
        self._probes_left -= len(points)
        return np.array(points).reshape(-1, self.history.space.num_inputs)

    def check_gradients(self, can_wait: bool) -> None:
        """Warn, once, if any derivatives are wrong. With `can_wait`, not while a probe is due."""
        history, space = self.history, self.history.space
        if self.has_warned or (can_wait and self._difference() is not None):
            return
        for margin, table in outputs(history.table()):
            factors = gradients.gradient_errors(table, space.stretch(history.X))
            if not factors and (axes := zero_partials(table, ~space.integer_axes).axes) is not None:
                factors = dict.fromkeys(np.flatnonzero(axes).tolist(), np.inf)
            if factors:
                self._warn(None if margin is None else history.margin_name(margin), factors)
                return

    def check_known_jacobians(self) -> None:
        """Warn if a known constraint's `jac` is wrong, which takes no evaluation."""
        if (region := self.history.space.region) is not None and (found := known_errors(region)):
            self._warn(region.margin_name(found[0]), found[1])

    def _warn(self, constraint: str | None, factors: dict[int, float]) -> None:
        """The factors would correct the partials. They are infinite for those given as 0."""
        self.has_warned, label = True, self.history.space.label
        listed = ", ".join(f"{label(i)} by {c:.3g}" for i, c in factors.items() if np.isfinite(c))
        cause = f"They would agree if the partials were multiplied: {listed}."
        if not listed:
            cause = (
                f"The value changes with {' or '.join(map(label, factors))}, whose partial is "
                "always given as 0. Give NaN for a partial that is not known."
            )
        subject, remedy = "The gradients", "the very value that is minimised"
        if constraint is not None:
            subject, remedy = f"The gradients of {constraint}", "that constraint's own function"
        warnings.warn(
            f"{subject} contradict the values. {cause} Give the gradient of {remedy}, with respect "
            "to each parameter itself and not its logarithm.",
            RuntimeWarning,
            stacklevel=5,
        )

    def _replicate(self, model: DerivGP | None, n: int) -> Array | None:
        history, table = self.history, self.history.table()
        if self.declared_noisy is not None or noise.replicates_disagree(table) is not None:
            return None
        evaluated = history.X[np.isfinite(history.y)]
        is_awaited = any(_count(x, evaluated) for x in history.pending)
        if is_awaited or not (self.is_noisy or self._suspects_noise(model, n)):
            return None
        return self._if_worth_trying(history.best[0])

    def _doubted_lowest(self, surrogate: Surrogate) -> Array | None:
        """The point with the lowest value, if that has stood a while and the model doubts it."""
        history, table, level = self.history, self.history.table(), surrogate.lowest_bound()
        lowest = Lowest.of(table, is_likely_feasible(table, surrogate), level)
        if lowest is None or not lowest.needs_a_replicate(level):
            return None
        x = history.X[lowest.row]
        is_due = not _count(x, history.taken[-_PATIENCE:]) and not _count(x, history.pending)
        return self._if_worth_trying(x) if is_due else None

    def _suspects_noise(self, model: DerivGP | None, n: int) -> bool:
        if self.looks_exact:
            return False
        if n + len(self.history.pending) >= _WIDE_BATCH:
            return True
        if self.history.descents().is_rough:
            return True
        return model is not None and noise.may_be_noisy(model, len(self.history))

    def _difference(self) -> Array | None:
        if self.has_warned or self.is_noisy:
            return None
        space, is_real = self.history.space, ~self.history.space.integer_axes
        for _, table in outputs(self.history.table()):
            u = gradients.difference_point(table, space.stretch(self.history.X), is_real)
            if u is None and (u := zero_partials(table, is_real).probe) is None:
                continue
            if space.region is None or space.region.contains(u[None])[0]:
                return self._if_worth_trying(space.from_cube(u[None])[0])
        return None

    def _if_worth_trying(self, x: Array) -> Array | None:
        failures = _count(x, self.history.X[np.isnan(self.history.y)])
        return x if self._probes_left > 0 and failures < _MOST_FAILURES else None


def _count(x: Array, X: Array) -> int:
    return int((x == X).all(-1).sum())
