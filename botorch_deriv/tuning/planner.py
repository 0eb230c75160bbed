"""The state of a run, behind both `Optimizer` and `minimize`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.numerics.device import own_seeds
from botorch_deriv.tuning.answers import best_evaluation, noisy_answer, predicted_best, violation_at
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.constraints.expensive import ConstraintResults, settled_sizes
from botorch_deriv.tuning.constraints.limits import Limits
from botorch_deriv.tuning.diagnosis.probes import Diagnosis
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.journal.file import Journal
from botorch_deriv.tuning.journal.problem import Problem
from botorch_deriv.tuning.record import Record
from botorch_deriv.tuning.rules.base import Proposal
from botorch_deriv.tuning.rules.registry import RULES
from botorch_deriv.tuning.space.box import Space
from botorch_deriv.tuning.space.design import design, design_size, halfway_in, within_region
from botorch_deriv.tuning.surrogate.fit import Surrogate, fit_surrogate
from botorch_deriv.tuning.surrogate.hyperparameters import HYPERPARAMETERS

MAX_BATCH = 1024


@dataclass(frozen=True)
class Settings:
    """The arguments that `Optimizer`, `minimize` and `OptunaSampler` share, checked."""

    acquisition: str
    hyperparameters: str | None
    noisy: bool | None
    seed: int | None
    device: torch.device | str | None

    def __post_init__(self) -> None:
        if self.acquisition not in (names := tuple(RULES)):
            raise ValueError(f"acquisition is {self.acquisition!r}. Choose from {names}.")
        if (method := self.hyperparameters) not in (None, *HYPERPARAMETERS):
            raise ValueError(
                f"hyperparameters is {method!r}. Choose from {HYPERPARAMETERS}, or None."
            )
        if (noisy := self.noisy) not in (True, False, None):
            raise ValueError(f"noisy is {noisy!r}. Pass True, False or None. The level is learned.")
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        checked_device(self.device)


class Planner:
    """Keeps a run's history, fits its surrogate, and asks its rule for points.

    Points are rows of an array, in the user's units, and have been checked.

    Attributes:
        constraint_sizes: Each expensive constraint's number of components, once that is known.
    """

    def __init__(
        self,
        space: Space,
        settings: Settings,
        journal: str | os.PathLike[str] | None = None,
        limits: Sequence[Limits] = (),
    ) -> None:
        self._rule, self._device = RULES[settings.acquisition], checked_device(settings.device)
        self._method = settings.hyperparameters or self._rule.hyperparameters
        self._last_model: DerivGP | None = None
        self._has_chosen = False
        self._journal = None if journal is None else Journal(journal, Problem(space, limits))
        seed = self._journal.seed if self._journal and settings.seed is None else settings.seed
        self._entropy = int(np.random.SeedSequence(seed).entropy)  # type: ignore[arg-type]
        self.space, self.history = space, History(space, self._seed(0), limits)
        self.constraint_sizes = [each.size for each in limits]
        declared_noisy = None if settings.noisy is None else bool(settings.noisy)
        self.diagnosis = Diagnosis(self.history, declared_noisy)
        try:
            self.add(self._journal.records if self._journal else ())
            self.diagnosis.check_known_jacobians()
        except BaseException:
            self.close()
            raise

    def ask(self, n: int) -> Array:
        """n points, which become pending. There are fewer only if no more new ones are found."""
        check_count("n", n, most=MAX_BATCH)
        history, space, is_noisy = self.history, self.space, bool(self.diagnosis.is_noisy)
        count = len(history.taken)
        if count + n > MAX_ROWS:
            raise ValueError(
                f"n is {n}, after {count:,} points, but a run holds at most {MAX_ROWS:,}. "
                "Tell the best points to a new Optimizer."
            )
        has_exact_gradients = bool(history.known_partials()) and not is_noisy
        if (
            count < (size := design_size(space.num_axes, has_exact_gradients))
            or not self._can_model
        ):
            X = design(space, history.taken, n, history.design_seed, is_noisy)
            if has_exact_gradients and count == size - 1 and space.region is None:
                X[:1] = halfway_in(space, X[:1])  # So few points would all be near the faces.
            history.expect(X)
            return X
        with self._computing(count):
            X, directions = self._choose(n, is_noisy)
        X = within_region(space, X, history.taken, history.design_seed, is_noisy)
        X = X[is_found := np.isfinite(X).all(-1)]
        history.expect(X, None if directions is None else directions[is_found])
        self._has_chosen = True
        return X

    @property
    def _can_model(self) -> bool:
        """Whether there are values to fit, and one to improve on. Old ones may all be outside."""
        table = self.history.table()
        return self.history.successes > 1 and bool(table.is_allowed[np.isfinite(table.y)].any())

    def _choose(self, n: int, is_noisy: bool) -> Proposal:
        """Probes come first, then the rule's local points, and then its surrogate's."""
        history, space = self.history, self.space
        local = history.X[:0] if is_noisy else self._rule.propose_locally(history, n)
        surrogate = self._fit(is_noisy) if len(local) < n else None
        probes = self.diagnosis.probes(surrogate, n)
        first = np.vstack([probes, local])[:n]
        unspent = np.inf if is_noisy else history.unspent
        if surrogate is None or not (n := int(min(n - len(first), unspent))):
            return Proposal(first)
        surrogate = surrogate.integrated(self._method, self._last_model)
        self._last_model, awaiting = surrogate.model, copy(history)
        awaiting.expect(first)  # On a copy, so that an error leaves nothing pending.
        X, directions = self._rule.propose(awaiting, surrogate, n)
        if directions is not None:
            directions = np.vstack([np.full((len(first), space.num_axes), np.nan), directions])
        return Proposal(np.vstack([first, X]), directions)

    @property
    def reserves_last_evaluation(self) -> bool:
        """Whether a budget's last point should come from `ask_last`, once all others are in."""
        return self._rule.ends_on_predicted_best and not self.diagnosis.declared_noisy

    def ask_last(self) -> Array:
        """The posterior mean's minimum if that is new and there is no noise, and else `ask(1)`."""
        history = self.history
        if self._can_model and not self.diagnosis.is_noisy:
            with self._computing(len(history)):
                surrogate = self._fit(False).integrated(self._method, self._last_model)
                X = predicted_best(history, surrogate)
            X = within_region(self.space, X, history.taken, history.design_seed, may_repeat=False)
            if len(X) and np.isfinite(X).all() and not (history.taken == X).all(-1).any():
                return X
        return self.ask(1)

    def tell(self, records: Sequence[Record]) -> None:
        """Save results and add them to the history, with no Ctrl-C between the two."""
        with uninterrupted():
            self.save(records)
            self.add(records)

    def add(self, records: Sequence[Record]) -> None:
        """Add saved results to the history. Known noise settles whether the run is noisy."""
        self.history.add(records)
        if self.diagnosis.declared_noisy is None and any(record.y_std > 0 for record in records):
            self.diagnosis.declared_noisy = True

    def settle_sizes(self, results: ConstraintResults | None) -> None:
        """Hold each expensive constraint to the size of its first result since the run opened."""
        if results is not None and results.known_sizes != self.constraint_sizes:
            earlier = [record.constraints for record in self.history.records]
            sizes = settled_sizes(self.constraint_sizes, results, self.history.limits, earlier)
            self.constraint_sizes = sizes

    def save(self, records: Sequence[Record]) -> None:
        """Write to the journal, if there is one. Any thread may call this."""
        if self._journal is not None:
            self._journal.append(records, self._entropy)

    def check_gradients(self) -> None:
        """Warn of wrong gradients. Once a model chooses the points, a probe checks first."""
        self.diagnosis.check_gradients(can_wait=self._has_chosen)

    def best_so_far(self) -> OptimizeResult:
        """A result whose answer is the best evaluation. It fits no model."""
        return best_evaluation(self.history, bool(self.diagnosis.is_noisy))

    def result(self) -> OptimizeResult:
        """The answer and the history, with the fields that `Optimizer.result` describes."""
        self.diagnosis.check_gradients(can_wait=False)
        history, result, is_noisy = self.history, self.best_so_far(), self.diagnosis.is_noisy
        if (
            history.successes < 2
            or not result.success
            or is_noisy is False
            or (not is_noisy and self.diagnosis.looks_exact)
        ):
            return result
        with self._computing(len(history)):
            surrogate = self._fit(bool(is_noisy), is_final=True)
            if is_noisy:
                surrogate = surrogate.integrated(self._method, self._last_model)
                x, fun, fun_std = noisy_answer(history, surrogate)
                result.update(x=self.space.shown(x), fun=fun, fun_std=fun_std)
                result.update(jac=np.full_like(x, np.nan), maxcv=violation_at(history, x))
                result.minima = [OptimizeResult(x=self.space.shown(x), fun=fun)]
                if outliers := history.successes - len(surrogate.ordinary.y):
                    result.message += f" The answer leaves out {outliers} as outliers."
            elif self.diagnosis.has_open_doubt(surrogate):
                result.message += (
                    " Noise was suspected, but no replicate has settled it. If there is any, fun "
                    "is too low: evaluate x again, or pass noisy=True."
                )
        return result

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _fit(self, is_noisy: bool, is_final: bool = False) -> Surrogate:
        table = self.history.table(directional=self._rule.keeps_one_derivative)
        is_thinned = self._rule.thins_exact_data and not is_noisy
        return fit_surrogate(table, self._device, is_noisy, is_thinned, is_final)

    @contextmanager
    def _computing(self, step: int) -> Iterator[None]:
        """A context with this step's seed, and with autograd on whatever the caller's mode."""
        with own_seeds(self._seed(step)), torch.inference_mode(False), torch.enable_grad():
            yield

    def _seed(self, step: int) -> int:
        return int(np.random.SeedSequence(self._entropy, spawn_key=(step,)).generate_state(1)[0])
