"""The state of a run, behind both `Optimizer` and `minimize`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.numerics.device import own_seeds
from botorch_deriv.tuning.arrays import Array, count_among
from botorch_deriv.tuning.data.history import History, changed_size
from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.interrupts import uninterrupted
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.proposers.criteria.predicted_best import predicted_best
from botorch_deriv.tuning.proposers.criteria.registry import RULES
from botorch_deriv.tuning.proposers.probes.gradients import known_errors
from botorch_deriv.tuning.proposers.starts import Starts
from botorch_deriv.tuning.run.descended_answer import descended_answer
from botorch_deriv.tuning.run.journal.description import Description
from botorch_deriv.tuning.run.journal.file import Journal
from botorch_deriv.tuning.run.noisy_answer import noisy_answer
from botorch_deriv.tuning.run.options import Options
from botorch_deriv.tuning.run.result import result_of
from botorch_deriv.tuning.schedule.claims import Schedule
from botorch_deriv.tuning.schedule.gradients import gradient_level
from botorch_deriv.tuning.schedule.slices import SliceSchedule
from botorch_deriv.tuning.search.legal import made_legal
from botorch_deriv.tuning.surrogate.fit import Modeller

MAX_BATCH = 1024
MAX_BYTES = 750_000_000  # A journal of these is within its own limit.
_MOST_SLICES = 8


class Planner:
    """Keeps a run's history and its journal, asks its schedule for points, and gives its answer.

    Points are rows of an array, in the user's units, and have been checked.

    Attributes:
        sizes: How many outputs each function has given since the run opened, if any.
        jac_cost: What derivatives cost beside a value, or None if they come with every one.
    """

    def __init__(
        self,
        region: Region,
        goal: Goal,
        options: Options,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        self.space, self.goal, self.sizes = region.space, goal, goal.declared_sizes
        is_local, starts = options.is_local(self.space), Starts(region)
        self._journal = None if journal is None else Journal(journal, Description(self.space, goal))
        seed = self._journal.seed if self._journal and options.seed is None else options.seed
        self._entropy = int(np.random.SeedSequence(seed).entropy)  # type: ignore[arg-type]
        noisy = None if options.noisy is None else bool(options.noisy)
        rule = RULES[options.acquisition]
        method = options.hyperparameters or rule.hyperparameters
        device = checked_device(options.device)
        modeller = Modeller(device, method, rule.keeps_one_derivative, rule.has_descents)
        self.history = History(region, goal, self._seed(0), noisy)
        self.schedule = Schedule(self.history, rule, modeller, starts, options.tolerances, is_local)
        self.jac_cost, self._slices = options.jac_cost, dict[bytes, SliceSchedule]()
        try:
            self.history.add(self._journal.records if self._journal else ())
            self.schedule.probes.warn(*known_errors(region.constraints))
        except BaseException:
            self.close()
            raise

    def ask(self, n: int, fixed: Array | None = None) -> Array:
        """n points, which become pending. There are fewer only if no more new ones are found.

        Args:
            fixed: For each parameter, the value that they must have, or NaN.
        """
        check_count("n", n, most=MAX_BATCH)
        if (count := len(self.history.taken)) + n > MAX_ROWS:
            raise ValueError(
                f"n is {n}, after {count:,} points, but a run holds at most {MAX_ROWS:,}. "
                "Tell the best points to a new Optimizer."
            )
        if self.goal.has_residuals and (count + n) * self._largest_record > MAX_BYTES:
            raise ValueError(
                f"{count + n:,} evaluations would have over {MAX_BYTES / 1e6:.0f} MB of values and "
                "partials, which is the most that a run holds. Start a new run from the answer."
            )
        with self._computing(count):
            return (self.schedule if fixed is None else self._slice(fixed)).ask(n)

    @property
    def reserves_last_evaluation(self) -> bool:
        """Whether a budget's last point should come from `ask_last`, once all others are in."""
        return self.schedule.rule.ends_on_predicted_best and not self.history.declared_noisy

    def ask_last(self) -> Array:
        """The posterior mean's minimum if that is new and there is no noise, and else `ask(1)`."""
        history, modeller = self.history, self.schedule.modeller
        if self.schedule.can_model and not (
            history.is_noisy or len(self.schedule.starts.left(history))
        ):
            with self._computing(len(history.table)):
                X = predicted_best(history, modeller.integrated(modeller.fit(history)))
            if len(X) and not count_among(X[0], history.taken):
                return made_legal(X, history)
        return self.ask(1)

    def tell(self, records: Sequence[Record]) -> None:
        """Save results and add them to the history, with no Ctrl-C between the two."""
        with uninterrupted():
            self.save(records)
            self.history.add(records)

    def amend(self, index: int, record: Record) -> None:
        """The same for a record that takes the place of an earlier one, and adds its gradient."""
        with uninterrupted():
            if self._journal is not None:
                self._journal.append([record], self._entropy, amends=True)
            self.history.amend(index, record)

    def cost(self, has_derivatives: bool) -> float:
        """What an evaluation counts for in a budget."""
        return 1 + float(self.jac_cost or 0) * has_derivatives

    def wants_gradient(self, index: int) -> bool:
        """Whether to buy the gradient for this record."""
        history, descents = self.history, self.schedule.descents
        if not (record := history.records[index]).awaits_gradient or self.jac_cost is None:
            return record.awaits_gradient
        if not history.everything.is_allowed[index]:
            return False
        row = history.row_of(index)
        descents.updated(stop=descents.count or row)  # A resumed run's have yet to catch up.
        return bool(history.table.y[row] <= gradient_level(descents, self.jac_cost, record.x, row))

    def settle_sizes(self, *records: Record) -> None:
        """Hold each function to the size of its first result. That overrules a journal's."""
        sizes = self.sizes
        for record in records:
            before, sizes = sizes, record.sizes_or(sizes)
            for name, old, new in zip(self.goal.functions, before, sizes, strict=True):
                if old not in (None, new):
                    remedy = "Give the same number every time."
                    raise ValueError(f"{changed_size(name, old, new)} {remedy}")
        self.sizes = sizes

    def save(self, records: Sequence[Record]) -> None:
        """Write to the journal, if there is one. Any thread may call this."""
        if self._journal is not None:
            self._journal.append(records, self._entropy)

    def check_gradients(self) -> None:
        """Warn of wrong gradients. Once a model chooses the points, a probe checks first."""
        self.schedule.probes.check_gradients(can_wait=self.schedule.has_left_design)

    def best_so_far(self, may_compute: bool = True) -> OptimizeResult:
        """A result whose answer is the best evaluation. It fits no global model.

        Args:
            may_compute: Whether the descents may take in the last evaluations, which could fail.
        """
        if may_compute:
            self.schedule.descents.updated()
        return result_of(self.schedule)

    def result(self) -> OptimizeResult:
        """The answer and the history, with the fields that `Optimizer.result` describes."""
        history, probes, result = self.history, self.schedule.probes, self.best_so_far()
        probes.check_gradients(can_wait=False)
        if history.successes < 2 or not result.success or history.is_noisy is False:
            return result
        answer = descended_answer(self.schedule.descents) if result.noisy else None
        # A descent's model of a fit's residuals knows far more than a global one of its cost.
        if self.schedule.is_local or (result.noisy and self.goal.has_residuals):
            return result if answer is None else result_of(self.schedule, answer)
        if not result.noisy and probes.agreement.rules_out_noise():
            return result
        with self._computing(len(history.table)):
            surrogate = self.schedule.modeller.fit(history, is_final=True)
            if result.noisy:
                answer = noisy_answer(history, self.schedule.modeller.integrated(surrogate), answer)
                result = result_of(self.schedule, answer)
                if outliers := surrogate.outliers:
                    result.message += f" The answer leaves out {outliers} as outliers."
            elif probes.has_open_doubt(surrogate):
                result.message += (
                    " Noise was suspected, but no replicate has settled it. If there is any, fun "
                    "is too low: evaluate x again, or pass noisy=True."
                )
        return result

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _slice(self, fixed: Array) -> SliceSchedule:
        """The last few are kept, which spares replaying their descents."""
        found = self._slices.pop(key := fixed.tobytes(), None)
        found = found if found and found.is_current else SliceSchedule(self.schedule, fixed)
        self._slices = dict([*self._slices.items(), (key, found)][-_MOST_SLICES:])
        return found

    @property
    def _largest_record(self) -> int:
        return max((record.outputs[0].nbytes for record in self.history.records), default=0)

    @contextmanager
    def _computing(self, step: int) -> Iterator[None]:
        """A context with this step's seed, and with autograd on whatever the caller's mode."""
        with own_seeds(self._seed(step)), torch.inference_mode(False), torch.enable_grad():
            yield

    def _seed(self, step: int) -> int:
        return int(np.random.SeedSequence(self._entropy, spawn_key=(step,)).generate_state(1)[0])
