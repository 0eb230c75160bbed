import pickle

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.testing import pytest_samplers as conformance
from scipy.spatial.distance import pdist

from botorch_deriv import Optimizer, OptunaSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    conformance.BasicSamplerTestCase,
    conformance.RelativeSamplerTestCase,
    conformance.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: OptunaSampler(seed=0)


def objective(trial, sign=1):
    rate = trial.suggest_float("rate", 1e-6, 1, log=True)
    mix = trial.suggest_float("mix", -1, 1, step=0.25)
    decades = np.log10(rate) + 4
    gradient = {"rate": 2 * decades / (rate * np.log(10)), "mix": 4 * (mix - 0.5)}
    trial.set_user_attr("gradient", {name: sign * value for name, value in gradient.items()})
    return sign * (decades**2 + 2 * (mix - 0.5) ** 2)


def study_of(function, n, direction="minimize", **settings):
    study = optuna.create_study(direction=direction, sampler=OptunaSampler(seed=0))
    study.optimize(function, n_trials=n, **settings)
    return study


@pytest.fixture
def histories(monkeypatch):
    seen, ask = [], Optimizer.ask
    monkeypatch.setattr(Optimizer, "ask", lambda self: seen.append(self._history) or ask(self))
    return seen


@pytest.mark.filterwarnings("error")
def test_both_directions_use_the_gradient_on_log_and_stepped_scales(histories):
    low, high = study_of(objective, 8), study_of(lambda t: objective(t, -1), 8, "maximize")
    assert [t.params for t in low.trials] == [t.params for t in high.trials]
    assert low.best_params == pytest.approx({"rate": 1e-4, "mix": 0.5}, rel=0.1)
    history = histories[-1]
    assert history.space.names == ("mix", "rate")
    np.testing.assert_allclose(history.gradients[:, 0], 0.25 * (history.X[:, 0] - 6))


def test_categoricals_and_conditional_parameters_fall_back(histories):
    def mixed(trial):
        if trial.suggest_categorical("kind", ["a", "b"]) == "a":
            trial.suggest_int("extra", 1, 5)
        return objective(trial)

    study = study_of(mixed, 9)
    assert {trial.params["kind"] for trial in study.trials} == {"a", "b"}
    assert histories[-1].space.names == ("mix", "rate")
    assert study.best_value < 0.01


def test_running_trials_are_pending_even_before_they_have_all_their_parameters():
    space = dict.fromkeys("ab", FloatDistribution(0, 2))
    study = study_of(lambda t: sum(np.sin(5 * t.suggest_float(name, 0, 2)) for name in space), 7)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    trials = [study.ask() for _ in range(3)]
    points = np.array([[trial.suggest_float(name, 0, 2) for trial in trials] for name in space]).T
    assert pdist(points).min() > 0.02


@pytest.mark.parametrize("ending", [ZeroDivisionError, optuna.TrialPruned])
def test_failed_and_pruned_trials_are_steered_away_from(ending, histories):
    def fragile(trial):
        x = trial.suggest_float("x", 0, 1)
        if x < 0.4:
            raise ending
        return (x - 0.8) ** 2 + trial.suggest_float("y", 0, 1)

    failed = [t.value is None for t in study_of(fragile, 12, catch=ZeroDivisionError).trials]
    assert np.isnan(histories[-1].y).sum() == sum(failed[:-1]) > 0
    assert sum(failed[7:]) <= 1


def test_threads_and_a_database(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    study = optuna.create_study(storage=storage, sampler=OptunaSampler(seed=0))
    study.optimize(objective, n_trials=8, n_jobs=2)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 8
    assert study.best_value < 0.2


@pytest.mark.parametrize("gradient", [{"typo": 1.0}, [1.0, 2.0], "steep", {"x": "steep"}])
def test_a_malformed_gradient_is_passed_over_with_a_warning(gradient):
    def careless(trial):
        trial.set_user_attr("gradient", gradient)
        return trial.suggest_float("x", 0, 1)

    with pytest.warns(RuntimeWarning, match="Trial 0's 'gradient' is ignored"):
        assert len(study_of(careless, 2).trials) == 2


def test_bad_settings_are_refused_at_once():
    with pytest.raises(ValueError, match="acquisition"):
        OptunaSampler(acquisition="best")
