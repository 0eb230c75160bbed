"""A study's trials as points, values, gradients and constraints."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from botorch_deriv.integrations.optuna_space import Axes
from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.data.record import Output, Record
from botorch_deriv.tuning.problem.limits import TOLERANCE, Limits
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.settings import SHARED

RESERVED, _ENQUEUED = "botorch_deriv:point", "fixed_params"  # Among a trial's system attributes.
_SAME_PLACE = 1e-3  # In the unit cube.


class Results(NamedTuple):
    """A row for each finished trial, to be minimised, with NaN for whatever is unknown."""

    X: Array
    y: Array
    gradients: Array
    constraints: Array

    @staticmethod
    def of(
        trials: Sequence[FrozenTrial], X: Array, axes: Axes, space: Space, sign: float, attr: str
    ) -> "Results":
        """The trials at these points, whose gradients are in the user attribute `attr`."""
        y, gradients = np.full(len(X), np.nan), np.full(X.shape, np.nan)
        for i, trial in enumerate(trials):
            # An infinite violation says only where not to go, as a failure does.
            if trial.state == TrialState.COMPLETE and np.inf not in trial.constraints.values():
                y[i], gradients[i] = trial.values[0], _gradient(trial, axes, attr)
        pruned = [i for i, trial in enumerate(trials) if trial.state == TrialState.PRUNED]
        gradients *= [sign * (axis.step or 1) for axis in axes.values()]
        return Results(X, _with_worst(space, X, sign * y, pruned), gradients, _constraints(trials))

    @property
    def limits(self) -> list[Limits]:
        """Every constraint that any trial has set, as one vector."""
        count = self.constraints.shape[-1]
        return [Limits("constraints", np.full(count, -np.inf), np.zeros(count))] if count else []

    def records(self, start: int) -> list[Record]:
        """Those from this row on."""
        return [
            Record.of(x, [Output(y[None], gradient), *[Output(c)] * (len(c) > 0)], None)
            for x, y, gradient, c in zip(*(part[start:] for part in self), strict=True)
        ]

    def begins_with(self, other: "Results") -> bool:
        pairs = zip(self, other, strict=True)
        return all(np.array_equal(a[: len(b)], b, equal_nan=True) for a, b in pairs)


def points_of(trials: Sequence[FrozenTrial], axes: Axes, space: Space) -> dict[int, Array]:
    """The trials' points by their numbers, less any with a value unknown or out of range."""
    rows = []
    for trial in trials:
        # A trial may have ended before suggesting some of its parameters, or may still be running.
        reserved, enqueued = (trial.system_attrs.get(key, {}) for key in (RESERVED, _ENQUEUED))
        point = {**reserved, **enqueued, **trial.params}
        rows.append([a.number(point[a.name]) if a.name in point else np.nan for a in axes.values()])
    X = space.settled(np.array(rows, dtype=np.float64).reshape(-1, len(axes)))
    return {t.number: x for t, x in zip(trials, X, strict=True) if np.isfinite(x).all()}


def is_among(space: Space, x: Array, X: Array) -> bool:
    gaps = np.abs(space.to_cube(X) - space.to_cube(x[None]))
    return bool((gaps < _SAME_PLACE).all(-1).any())


def _gradient(trial: FrozenTrial, axes: Axes, attr: str) -> list[float]:
    """A trial's partials. Malformed ones only warn, since an error would end the study."""
    given = trial.user_attrs.get(attr)
    try:
        if given is not None and not isinstance(given, Mapping):
            given = dict(zip(trial.params, given, strict=True))
        if unknown := set(given or ()) - set(trial.params):
            raise KeyError(*unknown)
        found = ((given or {}).get(axis.name) for axis in axes.values())
        return [v if type(v) is float else as_array("a partial", v).item() for v in found]
    except (TypeError, ValueError, KeyError) as error:
        warnings.warn(
            f"Trial {trial.number}'s {attr!r} is ignored ({error!r}). Store a "
            f"dict of numbers, whose keys are among {[*trial.params]}.",
            RuntimeWarning,
            stacklevel=2,
        )
        return [np.nan] * len(axes)


def _constraints(trials: Sequence[FrozenTrial]) -> Array:
    """Each trial's value of every constraint that any has set."""
    given = [trial.constraints for trial in trials]
    if not (keys := sorted({key for values in given for key in values})):
        return np.empty((len(trials), 0))
    rows = as_array("constraints", [[values.get(key) for key in keys] for values in given])
    sizes = np.array([_typical_size(column) for column in rows.T])
    # As in Optuna, a complete trial satisfies any constraint that it has not set.
    is_complete = np.array([[trial.state == TrialState.COMPLETE] for trial in trials])
    rows = np.where((np.isnan(rows) & is_complete) | np.isneginf(rows), -1, rows / sizes)
    # Optuna has no tolerance. In these units, ours is a rounding error.
    return rows * (TOLERANCE / np.finfo(float).eps)


def _typical_size(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])[: SHARED.first_values]
    return float(np.median(sizes)) if len(sizes) else 1.0


def _with_worst(space: Space, X: Array, y: Array, pruned: list[int]) -> Array:
    """The values, with the worst of them for each pruned trial.

    A pruned trial stays a failure if the worst value is also the best, or if its point has a value
    already: a made-up replicate would decide whether there is noise.
    """
    values, y = np.unique(y[np.isfinite(y)]), y.copy()
    for i in pruned if len(values) > 1 else ():
        if not is_among(space, X[i], X[np.isfinite(y)]):
            y[i] = values[-1]
    return y
