"""Which of an Optuna study's parameters are modelled, over what ranges, and in which branches."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from itertools import compress

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from botorch_deriv.integrations.optuna_axis import Axis
from botorch_deriv.integrations.optuna_conditions import (
    MOST_VALUES,
    RECENT,
    Parent,
    condition_of,
    holds,
    ranges_of,
)
from botorch_deriv.tuning.arrays import Mask
from botorch_deriv.tuning.problem.parameters import Categorical, Real

Axes = dict[str, Axis]  # By their names, with a mark on those of a parameter's further ranges.


def modelled_axes(trials: Sequence[FrozenTrial]) -> Axes:
    """The parameters in use, less those that are too often absent for no reason that is known.

    A trial informs the model only with a value for each axis whose condition it meets. So the
    commonest k are chosen, for the k that gives the largest table: k times the completed trials
    that lack none.
    """
    trials = [trial for trial in trials if trial.params]
    # Any other may have ended before it came to a parameter.
    is_complete = np.array([trial.state == TrialState.COMPLETE for trial in trials], bool)
    axes, has, parents = Axes(), list[Mask](), dict[str, Parent]()
    for name in _parents_first(trials, is_complete):
        given = [trial.distributions.get(name) for trial in trials]
        is_given = np.array([each is not None for each in given])
        names = [*trials[np.flatnonzero(is_given & is_complete)[-1]].params]
        sooner = set(names[: names.index(name)])
        witnesses = {
            key: each._replace(
                positions=each.positions[is_complete], is_sooner=axes[key].name in sooner
            )
            for key, each in parents.items()
        }
        for i, (distribution, known) in enumerate(ranges_of(given, parents)):
            is_present = is_given & holds(known, parents, len(trials))
            if not ((axis := Axis.of(name, distribution)) and is_present[is_complete].any()):
                continue
            when = condition_of(is_present[is_complete], witnesses, known)
            is_due = holds(when, parents, len(trials))
            if is_present[is_complete & is_due][-RECENT:].any():
                axes[key := f"{name} (range {i + 1})" if i else name] = replace(axis, when=when)
                has.append((is_present | ~is_due)[is_complete])
                parents |= _as_parent(key, axis, trials, is_present & is_due)
    if not axes:
        return {}
    order = np.argsort(-np.sum(has, -1), kind="stable")
    sizes = np.arange(1, len(axes) + 1) * np.logical_and.accumulate(np.array(has)[order]).sum(-1)
    chosen = order[: sizes.argmax() + 1]
    return _without_orphans({key: axes[key] for i, key in enumerate(axes) if i in chosen})


def distributions_of(axes: Axes) -> dict[str, BaseDistribution]:
    """Optuna's search space. It checks a value against the range that the trial then asks for."""
    return {axis.name: axis.distribution for axis in axes.values()}


def axes_within(search_space: Mapping[str, BaseDistribution], modelled: Axes) -> Axes:
    """The axes of a search space, which its caller or newer trials may have changed."""
    ours = {a.name for a in modelled.values() if search_space.get(a.name) == a.distribution}
    axes = {key: axis for key, axis in modelled.items() if axis.name in ours}
    for name in search_space.keys() - ours:
        if axis := Axis.of(name, search_space[name]):
            axes[name] = axis
    # A condition counts positions, which mean nothing on another range.
    return _without_orphans(axes, changed=search_space.keys() - ours)


def _parents_first(trials: Sequence[FrozenTrial], is_complete: Mask) -> list[str]:
    """The completed trials' names. A parent is as common as its child, and is suggested sooner."""
    places: dict[str, list[int]] = {}
    is_switch = {}
    for trial in compress(trials, is_complete):
        for place, (name, distribution) in enumerate(trial.distributions.items()):
            places.setdefault(name, []).append(place)
            is_switch[name] = isinstance(distribution, CategoricalDistribution)
    return sorted(places, key=lambda k: (-len(places[k]), not is_switch[k], sum(places[k])))


def _as_parent(
    key: str, axis: Axis, trials: Sequence[FrozenTrial], is_active: Mask
) -> dict[str, Parent]:
    """The axis by its key, if it can be a parent."""
    if isinstance(bounds := axis.bounds, Real):
        return {}
    is_ordered = not isinstance(bounds, Categorical)
    offered = (
        range(len(bounds.choices))
        if isinstance(bounds, Categorical)
        else range(bounds.low, bounds.high + 1)
    )
    if len(offered) > MOST_VALUES:
        return {}
    positions = np.full(len(trials), np.nan)
    positions[is_active] = [axis.number(t.params[axis.name]) for t in compress(trials, is_active)]
    return {key: Parent(positions, offered, is_ordered)}


def _without_orphans(axes: Axes, changed: Set[str] = frozenset()) -> Axes:
    """The axes whose parents are all among them and unchanged, in the order of their keys."""
    kept = {key: axis for key, axis in axes.items() if axis.when.keys() <= axes.keys() - changed}
    return dict(sorted(kept.items())) if len(kept) == len(axes) else _without_orphans(kept)
