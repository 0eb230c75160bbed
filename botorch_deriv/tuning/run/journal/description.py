"""How a journal's line describes its run's problem, and what a change in that means."""

import json
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.choices import plain_choice
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.parameters import Categorical, Integer, Parameter, Real
from botorch_deriv.tuning.problem.space import Space

_PANDAS_DECIMALS = 10, 15  # Its default, and the most that it can write.


@dataclass(frozen=True)
class Description:
    """A run's parameters, and the limits of its expensive constraints.

    Known constraints are not recorded, since they can be computed at any old point.
    """

    space: Space
    goal: Goal

    @cached_property
    def described_space(self) -> Any:
        """The bounds as JSON. Named parameters are keyed, so that their order does not matter."""
        return self.keyed([_described(each) | _options(each) for each in self.space.parameters])

    @cached_property
    def described_limits(self) -> list[dict[str, Any]]:
        return [{"lb": listed(each.lower), "ub": listed(each.upper)} for each in self.goal.limits]

    def keyed(self, items: list[Any] | None, x: Array | None = None) -> Any:
        """One item for each parameter, as a dict if they have names, less those inactive at x."""
        if items is None or self.space.names is None:
            return items
        if x is not None:
            return self.space.by_name(items, x)
        return dict(zip(self.space.names, items, strict=True))

    @cached_property
    def has_options(self) -> bool:
        """Whether some parameter has a step, a period or a condition."""
        return any(map(_options, self.space.parameters))

    def has_parameters_of(self, described: Any) -> bool:
        """Whether a line's parameters have our names and kinds, whatever their ranges."""
        return _kinds(described) == _kinds(self.described_space)

    def is_rounded_in(self, described_space: Any, described_limits: Any) -> bool:
        """Whether a line's problem is ours but for the rounding of a program that rewrote it."""
        theirs = [described_space, described_limits]
        ours = [self.described_space, self.described_limits]
        return theirs != ours and _is_rounding_of(theirs, ours)

    def changes_since(self, described_space: Any, described_limits: Any) -> list[str]:
        """A sentence on each way in which a line's problem differs from ours."""
        changes, old, new = [], _labelled(space_of(described_space)), _labelled(self.space)
        if keys := [key for key in new if old[key] != new[key]]:
            moves = "; ".join(f"{key} was {old[key]}, and is {new[key]}" for key in keys)
            changes.append(
                f"The bounds have changed: {moves}. Old results outside them are kept, but cannot "
                "be the answer."
            )
        if len(described_limits) != (count := len(self.goal.limits)):
            changes.append(
                f"The expensive constraints have changed: there were {len(described_limits)}, and "
                f"are {count}. Their old values cannot be matched, and are not used."
            )
        elif described_limits != self.described_limits:
            changes.append(
                f"The limits of the expensive constraints have changed from {described_limits} to "
                f"{self.described_limits}. Their old values are judged by the new limits."
            )
        return changes

    def direction_from(self, described_space: Any, x: Array, direction: Array) -> Array:
        """A direction in a line's unit cube, as the same direction at x in ours, or NaN."""
        ours, theirs = self.space, space_of(described_space)
        direction = direction.reshape(theirs.num_axes)
        if (theirs.names, theirs.parameters) == (ours.names, ours.parameters):
            return direction
        places = [ours.names.index(n) for n in theirs.names or ()] if ours.names else slice(None)
        order, move = np.arange(ours.num_inputs)[places], np.zeros(ours.num_inputs)
        ones = np.ones((1, 1, ours.num_inputs))
        with np.errstate(all="ignore"):
            rates = theirs.jacobians_to_cube(x[None, order], ones)[0, 0]
            move[order[theirs.owners]] = np.nan_to_num(direction * rates)
            turned = np.nan_to_num(move[ours.owners] / ours.jacobians_to_cube(x[None], ones)[0, 0])
            return turned / np.linalg.norm(turned)


def space_of(described: Any) -> Space:
    """The box that a line describes."""
    return _space_of(json.dumps(described))


def listed(vector: Array) -> list[float | None]:
    """With null for anything that is not finite."""
    return [float(v) if math.isfinite(v) else None for v in vector]


def to_json(value: Any) -> Any:
    """A parameter's value. JSON has no infinity, which is a common choice for a norm or a limit."""
    plain = plain_choice("x", value)
    return {"float": str(plain)} if plain in (math.inf, -math.inf) else plain


def from_json(value: Any) -> Any:
    return float(value["float"]) if isinstance(value, dict) else value


@lru_cache(maxsize=16)
def _space_of(text: str) -> Space:
    described = json.loads(text)
    parameters = {key: _parameter(each) for key, each in _by_key(described).items()}
    return Space(parameters if isinstance(described, dict) else [*parameters.values()])


def _described(p: Parameter) -> dict[str, Any]:
    if isinstance(p, Categorical):
        return {"type": "categorical", "choices": [to_json(choice) for choice in p.choices]}
    if isinstance(p, Integer):
        return {"type": "integer", "low": int(p.low), "high": int(p.high), "log": bool(p.log)}
    low, high = listed(np.array([p.low, p.high], float))
    return {"type": "real", "low": low, "high": high, "log": bool(p.log)}


def _options(p: Parameter) -> dict[str, Any]:
    """Only those that are in use, so that other lines stay in the older versions."""
    when = {name: [to_json(each) for each in values] for name, values in (p.when or {}).items()}
    options: dict[str, Any] = {"when": when} if when else {}
    if isinstance(p, Real) and p.periodic:
        options = {"periodic": True} | options
    if isinstance(p, Real) and p.step is not None:
        return {"step": float(p.step)} | options
    return {"step": int(p.step)} | options if isinstance(p, Integer) and p.step > 1 else options


def _parameter(described: dict[str, Any]) -> Parameter:
    when = {name: [*map(from_json, each)] for name, each in dict(described.get("when", {})).items()}
    if described["type"] == "categorical":
        return Categorical(map(from_json, described["choices"]), when=when)
    kind: Any = {"real": Real, "integer": Integer}[described["type"]]
    low = -math.inf if described["low"] is None else described["low"]
    high = math.inf if described["high"] is None else described["high"]
    options = {key: described[key] for key in ("step", "periodic") if key in described}
    return kind(low, high, described["log"], when=when, **options)


def _is_rounding_of(theirs: Any, ours: Any) -> bool:
    """Whether two JSON values are equal, once our numbers are cut to pandas' decimals."""
    if isinstance(ours, float) and isinstance(theirs, int | float):
        cut = (round(ours, decimals) for decimals in _PANDAS_DECIMALS)
        return any(math.isclose(theirs, each, rel_tol=1e-14) for each in (ours, *cut))
    if not isinstance(ours, list | dict) or type(theirs) is not type(ours):
        return theirs == ours
    theirs, ours = _by_key(theirs), _by_key(ours)
    return theirs.keys() == ours.keys() and all(_is_rounding_of(theirs[k], ours[k]) for k in ours)


def _by_key(described: Any) -> dict[Any, Any]:
    return described if isinstance(described, dict) else dict(enumerate(described))


def _kinds(described: Any) -> dict[Any, str]:
    return {key: each["type"] for key, each in _by_key(described).items()}


def _labelled(space: Space) -> dict[str, Parameter]:
    return dict(zip(space.labels, space.parameters, strict=True))
