"""Which parameters exist at a point, given the values of their parents."""

from collections.abc import Callable, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array, Mask
from botorch_deriv.tuning.problem.choices import Numbering
from botorch_deriv.tuning.problem.parameters import Categorical, Integer, Parameter


class Conditions:
    """The `when` of every parameter, checked against the others. It is false if there is none.

    A parameter is active if each of its parents is active, and has one of the listed values.

    Attributes:
        needs: For each conditional parameter, those values by parent, with numbers for choices.
        order: All the parameters, with parents before their children.
        is_parent: Which parameters others depend on. Those others are marked in `is_child`.
    """

    def __init__(self, parameters: Sequence[Parameter], names: Sequence[str] | None) -> None:
        needs = {i: _needs(i, parameters, names) for i, p in enumerate(parameters) if p.when}
        everyone = range(len(parameters))
        try:
            ordered = [*TopologicalSorter(needs).static_order()]
        except CycleError as error:
            circle = " needs ".join(repr((names or ())[i]) for i in reversed(error.args[1]))
            raise ValueError(
                f"bounds has a circle of conditions: {circle}. Drop the when of one of them."
            ) from None
        self.needs = {i: needs[i] for i in ordered if i in needs}
        self.order = [i for i in everyone if i not in needs] + [*self.needs]
        self.is_child = np.isin(everyone, [*needs])
        self.is_parent = np.isin(everyone, [i for each in needs.values() for i in each])

    def __bool__(self) -> bool:
        return bool(self.needs)

    def active(self, X: Array) -> Mask:
        """Which parameters exist at a point, or at each of many."""
        is_active = np.ones(X.shape, bool)
        for child, needs in self.needs.items():
            for parent, values in needs.items():
                is_met = (X[..., parent, None] == values).any(-1)
                is_active[..., child] &= is_active[..., parent] & is_met
        return is_active

    def inactive(self, value_of: Callable[[int], float]) -> set[int]:
        """The same for a point that is yet to be read. Only active parents are looked up."""
        found: set[int] = set()
        for child, needs in self.needs.items():
            if found & needs.keys() or not all(value_of(i) in needs[i] for i in needs):
                found.add(child)
        return found

    def branches(self, X: Array) -> Mask:
        """Which branches each of n points is in, as `n x b`.

        There is one for each conditional parameter, and one for each kind of value of a parent.
        Two values are of a kind if the same conditions list them.
        """
        is_active = self.active(X)
        columns = [is_active[:, self.is_child]]
        for parent in np.flatnonzero(self.is_parent).tolist():
            lists = [needs[parent] for needs in self.needs.values() if parent in needs]
            values = np.append(np.concatenate(lists), np.nan)  # The last is any that none lists.
            kinds = np.unique(np.transpose([np.isin(values, each) for each in lists]), axis=0)
            own = np.transpose([np.isin(X[:, parent], each) for each in lists])
            columns.append((own[:, None] == kinds).all(-1) & is_active[:, parent, None])
        return np.hstack(columns)

    def meeting(self, X: Array) -> Iterator[Array]:
        """For each conditional parameter, the points with its ancestors set to make it active."""
        for child in self.needs:
            wanted, moved = dict(self.needs[child]), X.copy()
            for each in reversed(self.needs):
                for parent, values in self.needs[each].items() if each in wanted else ():
                    wanted[parent] = np.intersect1d(wanted.get(parent, values), values)
            if all(map(len, wanted.values())):
                for parent, values in wanted.items():
                    moved[:, parent] = np.resize(values, len(X))
                yield moved


def _needs(
    child: int, parameters: Sequence[Parameter], names: Sequence[str] | None
) -> dict[int, Array]:
    if names is None:
        raise ValueError(
            f"bounds[{child}] has when, but the parameters have no names. Pass bounds as a dict."
        )
    needs, subject = {}, f"bounds[{names[child]!r}].when"
    for name, values in (parameters[child].when or {}).items():
        if name not in names:
            raise ValueError(f"{subject} has the key {name!r}. Use one of {[*names]}.")
        parent = parameters[index := names.index(name)]
        if not isinstance(parent, Categorical | Integer):
            raise ValueError(
                f"{subject} depends on {name!r}, which is a Real. Make it an Integer or a "
                "Categorical."
            )
        numbers = [_number(parent, each) for each in values]
        if None in numbers:
            raise ValueError(
                f"{subject} lists {values[numbers.index(None)]!r} for {name!r}, which {parent} "
                "does not offer. List only values that it can have."
            )
        needs[index] = np.unique(np.array(numbers, float))
    return needs


def _number(parent: Categorical | Integer, value: Any) -> float | None:
    """What stands for this value of a parent in a point, or None if it cannot have it."""
    if isinstance(parent, Categorical):
        number = Numbering(parent.choices).number("when", value, is_exact=False)
        return number if number < len(parent.choices) else None
    is_within = type(value) in (int, float) and parent.low <= value <= parent.high
    return value if is_within and (value - int(parent.low)) % int(parent.step) == 0 else None
