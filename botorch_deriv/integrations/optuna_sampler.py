"""Our optimiser as an Optuna sampler."""

import threading
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import torch
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.samplers._base import _process_constraints_after_trial
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_deriv.integrations.optuna_results import RESERVED, Results, is_among, points_of
from botorch_deriv.integrations.optuna_space import (
    Axes,
    axes_within,
    distributions_of,
    modelled_axes,
)
from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.problem.goal import Goal
from botorch_deriv.tuning.problem.regions.region import Region
from botorch_deriv.tuning.problem.space import Space
from botorch_deriv.tuning.run.options import Options
from botorch_deriv.tuning.run.planner import Planner

# Optuna's threads take turns, so that each sees the points that the others were given.
_TURN = threading.Lock()

_INFORMATIVE = TrialState.COMPLETE, TrialState.PRUNED
_SETTINGS = "acquisition", "hyperparameters", "noisy", "seed"


class OptunaSampler(BaseSampler):
    """An Optuna sampler for one objective, which learns from each trial's gradient if it has one.

    Store the gradient with `trial.set_user_attr("gradient", {name: partial})`, for any of the
    parameters. It is that of the returned value, in the parameters' own units, whatever their scale
    and the study's direction. Running trials are allowed for. Pruned ones count as the worst so
    far. The sampler keeps away from where failed ones cluster. It models the constraints that
    trials set by `trial.set_constraint`, which are feasible at 0 or below.

    A parameter that is suggested only for some values of categorical or integer ones is modelled in
    those branches, and so is one whose range differs between them. The conditions are inferred from
    the trials, so the first trial in a branch samples its new parameters independently.

    Args:
        acquisition: The policy that chooses points: "auto", "qei", "noisy-qei", "dkg",
            "directional", "deriv-ei", "gpgo", "constant-liar", "liar-mix" or "kriging-believer".
            "auto" is analytic qEI, with exploration and d-KG once noise hides any further
            improvement. `Optimizer` describes the others.
        hyperparameters: "map" fits one set. "mcmc" and "quadrature" average over many, by
            `fit_mcmc` or `fit_quadrature`. None is "quadrature" for "gpgo", and otherwise "map".
        noisy: Whether the objective is noisy. If True, points may repeat. None finds out from the
            data, which may take a second trial at the best point.
        seed: Makes a sequential study repeatable. None draws a fresh one.
        device: Where the model computes. The default is the CPU.
        n_startup_trials: `independent_sampler` samples every parameter until so many trials are
            complete or pruned. It always samples the first trial.
        independent_sampler: Also samples any parameter that has over 32 choices, and any whose
            absences or changes of range no condition explains. None is Optuna's `RandomSampler`.
        gradient_attr: The name of the user attribute that holds the gradient.
        constraints_func: As for Optuna's own samplers: takes a finished trial, and returns its
            constraints' values, which are feasible at 0 or below.

    Example:
        >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
    """

    # For samplers that were pickled without them.
    _constraints_func: Any = None
    _n_startup_trials = 0
    _last: tuple[Planner, Results] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_last"}

    def __init__(
        self,
        *,
        acquisition: str = "auto",
        hyperparameters: str | None = None,
        noisy: bool | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        n_startup_trials: int = 0,
        independent_sampler: BaseSampler | None = None,
        gradient_attr: str = "gradient",
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(
                f"constraints_func must be a function of one trial, not {constraints_func!r:.80}."
            )
        check_count("n_startup_trials", n_startup_trials, least=0)
        self._constraints_func, self._n_startup_trials = constraints_func, n_startup_trials
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        settings = Options(acquisition, hyperparameters, noisy, seed, device)
        # A plain dict, since users pickle samplers and our private classes may move.
        self._settings: dict[str, Any] = {key: vars(settings)[key] for key in _SETTINGS}
        self._settings["device"] = checked_device(device)
        self._fallback = independent_sampler or RandomSampler(seed % 2**32)
        self._gradient_attr, self._doubts_gradients = gradient_attr, False

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return distributions_of(modelled_axes(_all_trials(study)))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        trials = _all_trials(study)
        count = sum(each.state in _INFORMATIVE for each in trials)
        if not search_space or count < self._n_startup_trials:
            return {}
        axes = axes_within(search_space, modelled_axes(trials))
        with _TURN:
            point = self._reserve(study, trial, axes) if axes else {}
        # A modelled parameter that the point lacks belongs to another branch.
        modelled = distributions_of(axes) if point else {}
        for name, distribution in search_space.items():
            if name not in modelled:
                point[name] = self.sample_independent(study, trial, name, distribution)
        return point

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        return self._fallback.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._fallback.before_trial(study, trial)

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Any) -> None:
        if self._constraints_func is not None:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)
        self._fallback.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._fallback.reseed_rng()

    def _reserve(self, study: Study, own: FrozenTrial, axes: Axes) -> dict[str, Any]:
        """Choose a trial's point, and store it for others to see. Empty if none is left."""
        sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
        space = Space({key: axis.parameter for key, axis in axes.items()})
        trials = [trial for trial in _all_trials(study) if trial.number != own.number]
        while True:
            points = points_of(trials, axes, space)
            planner = self._planner(trials, points, axes, space, sign)
            if not len(asked := planner.ask(1)):
                return {}
            # Other processes do not take turns, and one may have chosen this point meanwhile.
            trials = [trial for trial in _all_trials(study) if trial.number != own.number]
            new = points_of([trial for trial in trials if trial.number not in points], axes, space)
            if not (new and is_among(space, asked[0], np.array([*new.values()]))):
                break
        point = {axes[key].name: axes[key].value(x) for key, x in space.shown(asked[0]).items()}
        study._storage.set_trial_system_attr(own._trial_id, RESERVED, point)
        return point

    def _planner(
        self,
        trials: list[FrozenTrial],
        points: dict[int, Array],
        axes: Axes,
        space: Space,
        sign: float,
    ) -> Planner:
        """A planner told these trials. The study is the only state, as processes share it."""
        trials = [trial for trial in trials if trial.number in points]
        finished = [trial for trial in trials if trial.state.is_finished()]
        finished.sort(key=lambda trial: trial.datetime_complete or datetime.max)
        X = np.reshape([points[trial.number] for trial in finished], (-1, len(axes)))
        results = Results.of(finished, X, axes, space, sign, self._gradient_attr)
        planner = Planner(Region(space), Goal(results.limits), Options(**self._settings))
        history = planner.history
        # What the last trial worked out is taken over only where it would come out the same.
        last, known = self._last or (None, results)
        if last and last.space.parameters == space.parameters and results.begins_with(known):
            history.resume(last.history)
        planner.tell(results.records(len(history.records)))
        if last:
            planner.schedule.descents.resume(last.schedule.descents)
        self._last, planner.schedule.probes.has_warned = (planner, results), self._doubts_gradients
        planner.check_gradients()
        self._doubts_gradients = planner.schedule.probes.has_warned
        running = [points[trial.number] for trial in trials if not trial.state.is_finished()]
        history.expect(np.reshape(running, (-1, len(axes))))
        return planner


def _all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial. Under `HyperbandPruner`, `get_trials` would show only one bracket's."""
    return study._get_trials(deepcopy=False)
