"""Default runs on CUTEst problems from their own starts, against the field's ordinary tools.

`Cutest` draws the boxes, `_Observer` adds the noise, and `profiles` scores the runs. A peer's first
restart is near the middle of the cube, where our third point is. Under constraints, a gap below
1e-6 mostly shows which run leaned further on the feasibility tolerance, so one column ties all of
those.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import cutest_peers, profiles
from benchmarks.cases import Case, Row, Settings, grid
from benchmarks.constrained_peers import restarted_slsqp
from benchmarks.harness import timed
from benchmarks.peers import local_search
from benchmarks.problems.cutest import CONSTRAINED, UNCONSTRAINED, Cutest
from benchmarks.profiles import LOCAL, OURS
from benchmarks.tables import Report, Tables
from botorch_deriv import minimize
from botorch_deriv.tuning.problem.limits import TOLERANCE

_RELATIVE, _ABSOLUTE = (0.03, 0.1), 0.01
_FAILED = 1e30  # What a peer is told of an evaluation that is not finite.


class Track(NamedTuple):
    """A kind of data. Its budget is `evaluations`, times d + 1 if there are no gradients."""

    methods: tuple[str, ...]
    has_gradients: bool
    evaluations: int
    most_inputs: int = 50
    noise: str | None = None
    is_constrained: bool = False
    is_boxed: bool = True


_SCIPY, _NOISY, _NOISY_VALUES = ("L-BFGS-B", "SLSQP"), ("L-BFGS-B", "Adam"), ("PyBADS", "qLogNEI")
TRACKS = {
    "Exact gradients": Track((OURS, LOCAL, *_SCIPY), True, 100),
    "No box": Track((OURS, *_SCIPY), True, 100, is_boxed=False),
    "Constraints": Track((OURS, "SLSQP"), True, 100, is_constrained=True),
    "Values": Track((OURS, "COBYQA", "PyBADS"), False, 20, 10),
    "Constraints, values": Track((OURS, "COBYQA"), False, 20, 4, is_constrained=True),
    "Noisy gradients": Track((OURS, *_NOISY), True, 80, noise="relative"),
    "Noisy values": Track((OURS, *_NOISY_VALUES), False, 15, 4, "relative"),
    "Gradients, absolute noise": Track((OURS, *_NOISY), True, 80, 4, "absolute"),
    "Values, absolute noise": Track((OURS, *_NOISY_VALUES), False, 15, 4, "absolute"),
}


def cases(settings: Settings) -> Iterator[Case]:
    for name, track in TRACKS.items():
        full, quick = (CONSTRAINED, "HS22") if track.is_constrained else (UNCONSTRAINED, "ROSENBR")
        names = [n for n in settings.pick(full, [quick]) if Cutest(n, 0).d <= track.most_inputs]
        seeds, methods = settings.seeds(1), track.methods
        yield from grid(run, seed=seeds, track=[name], problem=names, method=methods)


@dataclass
class _Observer:
    """Adds noise, keeps the points, and raises `TimeoutError` once the budget is spent.

    Relative noise is in proportion to the value and to the gradient's length. Absolute noise is in
    proportion to the first gradient's length, and to the fall that L-BFGS-B makes without noise.
    """

    problem: Cutest
    noise: str | None
    budget: int
    random: np.random.Generator
    points: list[np.ndarray] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    seconds: float = 0.0

    def __post_init__(self) -> None:
        if self.noise == "absolute":
            value, gradient = self.problem(start := self.problem.start)
            fall = value - local_search("L-BFGS-B", self.finite, start, 20, 0).min()
            self._stds = _ABSOLUTE * fall, _ABSOLUTE * np.linalg.norm(gradient)

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        if len(self.points) == self.budget:
            raise TimeoutError
        u = u.clip(*self.problem.bounds.T)
        (value, gradient), seconds = timed(self.problem, u)
        self.seconds += seconds + timed(self.problem.violation, u)[1]
        if self.noise:
            sizes = abs(value), np.linalg.norm(gradient)
            stds = self._stds if self.noise == "absolute" else np.multiply(_RELATIVE, sizes)
            value += stds[0] * self.random.normal()
            gradient += stds[1] * self.random.normal(size=len(u)) / len(u) ** 0.5
        self.points.append(u)
        self.values.append(value)
        return value, gradient

    def finite(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        return _capped(*self.problem(u))

    def for_peer(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        return _capped(*self(u))


def _capped(value: float, gradient: np.ndarray) -> tuple[float, np.ndarray]:
    is_sound = abs(value) < _FAILED and np.isfinite(gradient).all()
    return (value, gradient) if is_sound else (_FAILED, np.zeros_like(gradient))


def run(settings: Settings, seed: int, track: str, problem: str, method: str) -> Row:
    """The best feasible value after each evaluation or, with noise, the answer's true value."""
    kind = TRACKS[track]
    task = Cutest(problem, seed if kind.is_boxed else None)
    budget = settings.pick(kind.evaluations * (1 if kind.has_gradients else task.d + 1), 8)
    answers, step = [], np.nan
    for rate in cutest_peers.ADAM_RATES if method == "Adam" else [0.0]:
        observer = _Observer(task, kind.noise, budget, np.random.default_rng([seed, 2]))
        answer = None
        if method in (OURS, LOCAL):
            answer, seconds = timed(_ours, observer, kind, method, seed, settings)
            step = (seconds - observer.seconds) / len(observer.points)
        else:
            with suppress(TimeoutError):
                answer = _peer(observer, kind, method, rate, seed, settings)
        answers.append(observer.points[np.nanargmin(observer.values)] if answer is None else answer)
    if kind.noise:
        best = np.fmin.reduce([np.inf, *(task(u)[0] for u in answers)], keepdims=True)
    else:
        is_feasible = [task.violation(u) <= TOLERANCE for u in observer.points]
        best = np.fmin.accumulate(np.where(is_feasible, observer.values, np.inf))
        best = np.pad(best, (0, budget - len(best)), "edge")
    first = task(task.start)[0]
    return {"best": best, "first": first, "step": step, "d": task.d, "is_boxed": kind.is_boxed}


def _ours(observer: _Observer, track: Track, method: str, seed: int, on: Settings) -> np.ndarray:
    task, jac = observer.problem, track.has_gradients
    return minimize(
        observer if jac else lambda u: observer(u)[0],
        task.bounds,
        budget=observer.budget,
        jac=jac,
        x0=task.start,
        constraints=task.constraints(jac),
        noisy=True if track.noise else None,
        seed=seed,
        device=on.device,
        progress=False,
        scope="local" if method == LOCAL or not track.is_boxed else "global",
    ).x


def _peer(
    observer: _Observer, track: Track, method: str, rate: float, seed: int, on: Settings
) -> np.ndarray | None:
    """The answer, or None if that is the best observation."""
    task, observe, budget = observer.problem, observer.for_peer, observer.budget
    if method == "Adam":
        return cutest_peers.adam(task, observe, budget, rate)
    if method == "PyBADS":
        return cutest_peers.bads(task, observe, budget, bool(track.noise), seed)
    if method == "qLogNEI":
        return cutest_peers.noisy_ei(task, observe, budget, seed, on)
    if method == "COBYQA":
        cutest_peers.cobyqa(task, observe, seed)
    elif track.is_constrained:
        for u in restarted_slsqp(task, task.start, budget, seed):
            observe(u)
    elif track.is_boxed:  # A restart any sooner would keep them from the accuracy that is scored.
        local_search(method, observe, task.start, budget, seed, tolerance=1e-10)
    else:
        cutest_peers.unbounded(method, task, observe)
    return None


def report(tables: Tables, folder: Path) -> Report:
    return profiles.report(tables["run"], folder / "cutest.png")
