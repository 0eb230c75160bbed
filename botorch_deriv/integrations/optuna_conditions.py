"""Inferring, from a study's trials, how one parameter depends on the values of others."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution

from botorch_deriv.integrations.optuna_axis import MOST_CHOICES, When
from botorch_deriv.tuning.arrays import Array, Mask

RECENT = 10  # These last trials show what the objective asks for now.
MOST_VALUES = 10_000  # An integer with more is no parent.
_MOST_EDITS = 2  # A range that changes more often among them is computed, not edited.


class Parent(NamedTuple):
    """A parameter on which others could depend.

    Attributes:
        positions: Where it is on its axis in each trial, or NaN.
        offered: All the positions that it can have.
        is_ordered: Whether it is an integer, and not a categorical.
        is_sooner: Whether it was suggested before the parameter that is to be explained.
    """

    positions: Array
    offered: range
    is_ordered: bool
    is_sooner: bool = True


def holds(when: When, parents: Mapping[str, Parent], trials: int) -> Mask:
    """The trials in which a condition is met."""
    is_met = np.ones(trials, bool)
    for key, values in when.items():
        is_met &= np.isin(parents[key].positions, values)
    return is_met


def condition_of(is_present: Mask, parents: Mapping[str, Parent], known: When) -> When:
    """A condition that holds wherever a parameter is present, and explains its absences if it can.

    Each parent in turn explains the most absences that are left. It must explain half of them, as
    one of two true parents does, since any parameter explains a few by chance. One that came later
    must explain them all, and is tried only because added trials may list parameters in any order.

    Args:
        parents: In order of preference.
        known: What the condition is already known to hold.
    """
    when, trials = dict(known), len(is_present)
    while (is_left := holds(when, parents, trials) & ~is_present).any():
        options = []
        for key, parent in parents.items():
            for values in _allowed(parent, is_present, is_left) if key not in when else ():
                share = 1 - np.isin(parent.positions[is_left], values).mean()
                if share >= (1 / 2 if parent.is_sooner else 1):
                    options.append(((share, parent.is_sooner), {key: values}))
        if not options:
            break
        when |= max(options, key=lambda option: option[0])[1]
    return when


def ranges_of(
    given: Sequence[BaseDistribution | None], parents: Mapping[str, Parent]
) -> list[tuple[BaseDistribution, When]]:
    """A parameter's latest range, or that in each branch if a parent explains why it changes.

    A range that keeps changing all the same is left out.

    Args:
        given: Its distribution in each trial, or None.
    """
    rows = np.flatnonzero([each is not None for each in given])
    splits: list[dict[tuple[str, int] | None, list[BaseDistribution]]]
    splits = [{None: [each for each in given if each is not None]}]
    for key, (positions, offered, *_) in parents.items() if _edits(splits[0][None]) else ():
        if len(offered) <= MOST_CHOICES and np.isfinite(positions[rows]).all():
            splits.append({})
            for row, each in zip(rows, splits[0][None], strict=True):
                splits[-1].setdefault((key, int(positions[row])), []).append(each)
    best = min(splits, key=lambda split: (sum(map(_edits, split.values())), len(split)))
    found: dict[BaseDistribution, When] = {}
    for branch, ranges in best.items():
        if _edits(ranges[-RECENT:]) <= _MOST_EDITS:
            when = found.setdefault(ranges[-1], {})
            if branch is not None:
                when[branch[0]] = sorted([*when.get(branch[0], ()), branch[1]])
    return [*found.items()]


def _edits(ranges: Sequence[BaseDistribution]) -> int:
    return sum(a != b for a, b in pairwise(ranges))


def _allowed(parent: Parent, is_present: Mask, is_absent: Mask) -> list[list[int]]:
    """The sets of a parent's positions that could be the condition, from the simplest.

    An integer's is usually a range, as for a network's third layer. That goes on to either end
    unless an absence says otherwise, so that it holds for values that are yet to be tried.
    """
    seen, others = np.unique(parent.positions[is_present]), parent.positions[is_absent]
    is_sibling = (np.isfinite(parent.positions) == is_present).all()
    if is_sibling or np.isnan(seen).any():
        return []
    exact, offered = seen.astype(int).tolist(), parent.offered
    if not parent.is_ordered:
        return [exact]
    low = exact[0] if (others < seen[0]).any() else offered[0]
    high = exact[-1] if (others > seen[-1]).any() else offered[-1]
    return [[*range(low, high + 1)], *[exact] * (len(offered) <= MOST_CHOICES)]
