"""Our optimiser as an Optuna sampler."""

import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.search_space import intersection_search_space
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_deriv.numerics.checks import checked_device
from botorch_deriv.tuning.arrays import Array, as_array
from botorch_deriv.tuning.optimizer import Optimizer, check_settings
from botorch_deriv.tuning.parameters import Integer, Real

_PROMISED = "botorch_deriv:point"
# Optuna's threads take turns, so that each sees the points that the others were given.
_TURN = threading.Lock()


class OptunaSampler(BaseSampler):
    """A sampler for one objective, which learns from each trial's gradient if it has one.

    Store the gradient with `trial.set_user_attr("gradient", {name: partial})`, for any of the
    parameters. It is that of the returned value, in the parameters' own units, whatever their scale
    and the study's direction. Running trials are allowed for. Failed and pruned ones count as the
    worst so far.

    Args:
        acquisition: As for `Optimizer`, as are `hyperparameters`, `noisy`, `seed` and `device`.
        independent_sampler: For the first trial, categorical parameters, and any that some
            completed trial lacks. None is Optuna's `RandomSampler`.
        gradient_attr: The name of the user attribute.

    Example:
        >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
    """

    def __init__(
        self,
        *,
        acquisition: str = "auto",
        hyperparameters: str | None = None,
        noisy: bool | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        independent_sampler: BaseSampler | None = None,
        gradient_attr: str = "gradient",
    ) -> None:
        check_settings(acquisition, hyperparameters, noisy, seed)
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        self._settings: dict[str, Any] = {
            "acquisition": acquisition,
            "hyperparameters": hyperparameters,
            "noisy": noisy,
            "seed": seed,
            "device": checked_device(device),
        }
        self._fallback = independent_sampler or RandomSampler(seed % 2**32)
        self._gradient_attr, self._doubts_gradients = gradient_attr, False

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: law for name, law in shared.items() if _is_numeric(law)}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        axes = {name: _Axis(law) for name, law in search_space.items() if _is_numeric(law)}
        point = {}
        with _TURN:
            # The optimiser gives nothing once a finite space is used up.
            for x in self._informed(study, trial, axes).ask() if axes else ():
                point = {name: axes[name].value(number) for name, number in x.items()}
                study._storage.set_trial_system_attr(trial._trial_id, _PROMISED, point)
        return {
            name: point[name] if name in point else self.sample_independent(study, trial, name, law)
            for name, law in search_space.items()
        }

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
        self._fallback.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._fallback.reseed_rng()

    def _informed(self, study: Study, own: FrozenTrial, axes: dict[str, "_Axis"]) -> Optimizer:
        """A new optimiser each time: the study is the only state, and other processes share it."""
        optimizer = Optimizer({name: a.parameter for name, a in axes.items()}, **self._settings)
        sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
        X, y, gradients, pending = [], [], [], []
        for trial in study.get_trials(deepcopy=False):
            # A trial may have stopped, or not yet have come, short of some of its parameters.
            point = {**trial.system_attrs.get(_PROMISED, {}), **trial.params}
            x = [axis.number(point.get(name)) for name, axis in axes.items()]
            if trial.number == own.number or np.isnan(x).any():
                continue
            if trial.state.is_finished():
                value = trial.value if trial.state == TrialState.COMPLETE else None
                X.append(x)
                y.append(np.nan if value is None else sign * value)
                gradients.append(sign * self._gradient(trial, axes))
            else:
                pending.append(x)
        optimizer._doubts_gradients = self._doubts_gradients
        optimizer.tell(X, y, np.reshape(gradients, (len(X), len(axes))))
        self._doubts_gradients = optimizer._doubts_gradients
        optimizer._history.expect(np.reshape(pending, (-1, len(axes))))
        return optimizer

    def _gradient(self, trial: FrozenTrial, axes: dict[str, "_Axis"]) -> Array:
        """A bad one is passed over. It cannot be mended, and an error would end the whole study."""
        given = trial.user_attrs.get(self._gradient_attr)
        try:
            if given is not None and not isinstance(given, Mapping):
                given = dict(zip(trial.params, given, strict=True))
            if unknown := set(given or ()) - set(trial.params):
                raise KeyError(*unknown)
            partials = [as_array(name, (given or {}).get(name)).item() for name in axes]
        except (TypeError, ValueError, KeyError) as error:
            warnings.warn(
                f"Trial {trial.number}'s {self._gradient_attr!r} is ignored ({error!r}). Store a "
                f"dict of numbers, whose keys are among {[*trial.params]}.",
                RuntimeWarning,
                stacklevel=2,
            )
            return np.full(len(axes), np.nan)
        return np.multiply(partials, [axis.step or 1 for axis in axes.values()])


@dataclass(frozen=True)
class _Axis:
    """A numeric distribution as one of our parameters. One with a step counts its steps."""

    law: Any

    @property
    def step(self) -> float | None:
        return None if self.law.log else self.law.step

    @property
    def parameter(self) -> Real | Integer:
        law = self.law
        if self.step:
            return Integer(0, round((law.high - law.low) / self.step))
        return (Integer if isinstance(law, IntDistribution) else Real)(law.low, law.high, law.log)

    def number(self, value: Any) -> float:
        """NaN for a value that the distribution does not hold."""
        if not isinstance(value, int | float) or not self.law._contains(value):
            return np.nan
        return round((value - self.law.low) / self.step) if self.step else value

    def value(self, number: float) -> float:
        return min(self.law.low + number * self.step, self.law.high) if self.step else number


def _is_numeric(law: BaseDistribution) -> bool:
    return isinstance(law, FloatDistribution | IntDistribution) and not law.single()
