import pickle

import numpy as np
import optuna
import pytest
import torch
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.testing import pytest_samplers as conformance
from optuna.trial import TrialState, create_trial
from scipy.spatial.distance import pdist

from botorch_deriv import OptunaSampler, Real
from botorch_deriv.tuning.run.planner import Planner

optuna.logging.set_verbosity(optuna.logging.ERROR)

LINE = {"x": FloatDistribution(0, 1)}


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
    seen, ask = [], Planner.ask
    monkeypatch.setattr(Planner, "ask", lambda self, n: seen.append(self.history) or ask(self, n))
    return seen


@pytest.mark.filterwarnings("error")
def test_both_directions_use_the_gradient_on_log_and_stepped_scales(histories):
    low, high = study_of(objective, 8), study_of(lambda t: objective(t, -1), 8, "maximize")
    assert [t.params for t in low.trials] == [t.params for t in high.trials]
    assert low.best_params == pytest.approx({"rate": 1e-4, "mix": 0.5}, rel=0.1)
    history = histories[-1]
    assert history.space.names == ("mix", "rate")
    partials = [record.outputs[0].jacobian[0, 0] for record in history.records]
    np.testing.assert_allclose(partials, 0.25 * (history.table.X[:, 0] - 6))


def test_categoricals_are_modelled_and_unexplained_absences_fall_back(histories):
    def mixed(trial):
        kind = trial.suggest_categorical("kind", ["a", None])
        if trial.number % 3 == 1:
            trial.suggest_int("extra", 1, 5)
        return objective(trial) + 3 * (kind == "a")

    study = study_of(mixed, 12)
    assert histories[-1].space.names == ("kind", "mix", "rate")
    assert histories[-1].table.X[:, 0].tolist() == [
        t.params["kind"] is None for t in study.trials[:-1]
    ]
    assert study.best_value < 0.01


def plane(trial, low=0, high=1):
    return trial.suggest_float("x", low, high) + trial.suggest_float("y", 0, 1)


def study_with(*rows):
    """Each row is an x from 0 to 1, and a value or a state."""
    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    for x, end in rows:
        ending = {"state": end} if isinstance(end, TrialState) else {"value": end}
        study.add_trial(create_trial(params={"x": x}, distributions=LINE, **ending))
    return study


@pytest.mark.parametrize("is_set_by_trial", [True, False])
def test_constraints_reach_the_history_and_optunas_best_trial(told, is_set_by_trial):
    def excesses(trial):
        return [0.5 - trial.params["x"], trial.params["y"] - 2]

    def constrained(trial):
        value = plane(trial)
        for key, excess in zip("ab", excesses(trial), strict=True) if is_set_by_trial else ():
            trial.set_constraint(key, excess)
        return value

    sampler = OptunaSampler(seed=0, constraints_func=None if is_set_by_trial else excesses)
    study = optuna.create_study(sampler=sampler)
    study.optimize(constrained, n_trials=8)
    study.ask(dict.fromkeys("xy", LINE["x"]))
    history = told[-1]
    units = history.table.margins / (history.table.X * [1, -1] + [-0.5, 2])
    np.testing.assert_allclose(units, np.abs(units[[0] * len(units)]))
    assert history.table.y[history.table.ranking[0]] == study.best_value > history.table.y.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("excess", "most_infeasible", "gap"),
    [
        pytest.param(lambda x: np.inf if x < 0.3 else 0.5 - x, 10, 0.01, id="infinite"),
        pytest.param(lambda x: 1e-7 * (0.5 - x), 10, 0.01, id="tiny"),
        pytest.param(lambda x: 0.5 - x if x < 0.7 else -np.inf, 15, 0.05, id="infinitely slack"),
        pytest.param(lambda x: 0.5 - x if x < 0.5 else None, 19, 0.05, id="set only if broken"),
    ],
)
def test_feasible_means_what_it_does_to_optuna(excess, most_infeasible, gap):
    def constrained(trial):
        x = trial.suggest_float("x", 0, 1)
        if (value := excess(x)) is not None:
            trial.set_constraint("c", value)
        return x

    study = study_of(constrained, 20)
    assert 0.5 <= study.best_value < 0.5 + gap
    assert sum(trial.value < 0.5 for trial in study.trials) <= most_infeasible


def test_a_missing_parameter_is_not_the_choice_none(told):
    def hasty(trial):
        return (
            0 if trial.number == 0 else len(trial.suggest_categorical("k", [None, "a", "b"]) or "")
        )

    study_of(hasty, 3)
    assert len(told[-1].table) == 1


def test_hyperbands_brackets_share_one_history(told):
    def stepwise(trial):
        trial.report(value := plane(trial), 1)
        if trial.should_prune():
            raise optuna.TrialPruned
        return value

    pruner = optuna.pruners.HyperbandPruner(1, 27)
    study = optuna.create_study(study_name="a", sampler=OptunaSampler(seed=0), pruner=pruner)
    study.optimize(stepwise, n_trials=16)
    assert len({pruner._get_bracket_id(study, trial) for trial in study.trials}) > 1
    assert [len(history.table) for history in told] == list(range(1, 16))
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 16


@pytest.mark.parametrize(("low", "high"), [(0.2, 0.7), (-1, 2), (3, 4)])
def test_the_model_goes_on_in_a_changed_range(told, low, high):
    study = study_of(plane, 6)
    study.optimize(lambda trial: plane(trial, low, high), n_trials=3)
    inside = [[*t.params.values()] for t in study.trials[:-1] if low <= t.params["x"] <= high]
    assert told[-1].space.parameters == [Real(low, high), Real(0, 1)]
    assert told[-1].table.X.tolist() == inside


@pytest.mark.parametrize("number", [0, 3])
@pytest.mark.parametrize("suggested", ["", "x"])
def test_the_model_goes_on_after_a_trial_that_returns_early(told, number, suggested):
    def hasty(trial):
        if trial.number == number:
            return sum(trial.suggest_float(name, 0, 1) for name in suggested)
        return plane(trial)

    study_of(hasty, 7)
    assert told[-1].space.names == ("x", "y")
    assert len(told[-1].table) >= 5


def test_the_model_follows_parameters_that_come_and_go(told):
    def over(names):
        return lambda trial: sum(trial.suggest_float(name, 0, 1) for name in names)

    study = study_of(over("ab"), 12)
    study.optimize(over("a"), n_trials=11)
    assert (told[-1].space.names, len(told[-1].table)) == (("a",), 22)
    study.optimize(over("ac"), n_trials=25)
    assert told[-1].space.names == ("a", "c")


def test_a_computed_range_and_a_vast_one_cost_the_others_no_data(told):
    def nested(trial):
        trial.suggest_int("seed", 0, 2**62)
        return trial.suggest_float("y", 0, trial.suggest_float("x", 1, 2))

    study_of(nested, 6)
    assert (told[-1].space.names, len(told[-1].table)) == (("x",), 5)


@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.float32, torch.tensor, str])
def test_added_trials_may_hold_any_number_that_optuna_takes(told, kind):
    space = {"n": IntDistribution(1, 9, step=2), "x": FloatDistribution(0, 9)}
    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    for n in (1, 5, 7):
        params = dict.fromkeys(space, kind(n))
        study.add_trial(create_trial(params=params, distributions=space, value=n))
    study.ask(space)
    assert told[-1].table.X.tolist() == [[0, 1], [2, 5], [3, 7]]


def test_an_enqueued_trial_is_pending_before_it_suggests(told):
    study = study_with((0.1, 1.0))
    study.enqueue_trial({"x": 0.75})
    study.ask()
    study.ask(LINE)
    assert told[-1].pending.tolist() == [[0.75]]


def test_a_point_that_another_process_takes_meanwhile_is_given_up(monkeypatch):
    study, ask, taken = study_with((0.1, 1.0)), Planner.ask, []

    def overtaken(self, n):
        asked = ask(self, n)
        if not taken:
            taken.extend(self.space.shown(asked))
            rival = create_trial(state=TrialState.RUNNING, params=taken[0], distributions=LINE)
            study.add_trial(rival)
        return asked

    monkeypatch.setattr(Planner, "ask", overtaken)
    assert study.ask(LINE).params not in taken


def test_a_pruned_trial_is_the_worst_value_but_never_a_replicate(told):
    pruned, failed = TrialState.PRUNED, TrialState.FAIL
    study_with((0.1, 1.0), (0.5, pruned)).ask(LINE)
    np.testing.assert_equal(told[-1].table.y, [1, np.nan])
    rows = (0.1, 1.0), (0.5, pruned), (0.2, 3.0), (0.9, failed), (0.100001, pruned), (0.5, pruned)
    study_with(*rows).ask(LINE)
    np.testing.assert_equal(told[-1].table.y, [1, 3, 3, np.nan, np.nan, np.nan])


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
    as_told = np.isnan(histories[-1].table.y) | (
        histories[-1].table.y == np.nanmax(histories[-1].table.y)
    )
    assert any(failed)
    assert as_told[failed[:-1]].all()
    assert sum(failed[7:]) <= 1


def test_a_sampler_chooses_as_a_fresh_one_would_whatever_it_remembers():
    def varied(trial):
        value = objective(trial)
        if trial.number == 2:
            raise optuna.TrialPruned
        if trial.number > 4:
            trial.set_constraint("c", value - 9)
        return value

    def forget(study, _):
        study.sampler = pickle.loads(pickle.dumps(study.sampler))

    kept, fresh = study_of(varied, 8), study_of(varied, 8, callbacks=[forget])
    assert [t.params for t in kept.trials] == [t.params for t in fresh.trials]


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
