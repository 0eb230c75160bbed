"""Studies whose parameters depend on each other."""

import pickle

import numpy as np
import optuna
import pytest
from optuna.samplers import RandomSampler

from botorch_deriv import OptunaSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class Counting(RandomSampler):
    """Keeps the number of the trial, and the name, of whatever it samples."""

    def __init__(self):
        super().__init__(seed=0)
        self.sampled = []

    def sample_independent(self, study, trial, name, distribution):
        self.sampled.append((trial.number, name))
        return super().sample_independent(study, trial, name, distribution)


def study_of(objective, n, **settings):
    sampler = OptunaSampler(seed=0, independent_sampler=(fallback := Counting()), **settings)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=n)
    return study, fallback.sampled


def conditions(history):
    pairs = zip(history.space.names, history.space.parameters, strict=True)
    return {name: each.when for name, each in pairs if each.when}


def models(trial):
    if (family := trial.suggest_categorical("family", ["svm", "tree", "mean"])) == "mean":
        return 1.0
    if family == "tree":
        return 0.5 + (trial.suggest_int("depth", 1, 12) - 5) ** 2 / 50
    loss = (np.log10(trial.suggest_float("C", 1e-3, 1e3, log=True)) - 1) ** 2 / 10
    if trial.suggest_categorical("kernel", ["linear", "rbf"]) == "linear":
        return loss + 0.3
    return loss + (trial.suggest_float("gamma", 0, 1) - 0.3) ** 2


def layers(trial):
    count = trial.suggest_int("layers", 1, 4)
    return sum(trial.suggest_int(f"units{i}", 8, 512, log=True) for i in range(count))


def both(trial):
    a, b = trial.suggest_categorical("a", [0, 1]), trial.suggest_float("b", 0.5, 1.5, step=0.5)
    return trial.suggest_float("x", 0, 1) + (trial.suggest_float("y", 0, 1) if a and b != 1 else 0)


def ranges(trial):
    kind = trial.suggest_categorical("kind", ["sgd", "adam", "adamw"])
    rate = trial.suggest_float("rate", *((1e-2, 1) if kind == "sgd" else (1e-5, 1e-3)), log=True)
    trial.set_user_attr("gradient", {"rate": 1 + (kind == "sgd")})
    return rate * (1 + (kind == "sgd"))


SVM = {"family": [0]}
STUDIES = {
    models: {"C": SVM, "kernel": SVM, "gamma": {"kernel": [1]}, "depth": {"family": [1]}},
    layers: {f"units{i}": {"layers": range(i, 4)} for i in (1, 2, 3)},
    both: {"y": {"a": [1], "b": [0, 2]}},
}


@pytest.mark.parametrize("objective", STUDIES)
def test_conditions_are_inferred_and_then_every_parameter_and_trial_is_modelled(told, objective):
    study, sampled = study_of(objective, 30, n_startup_trials=24)
    assert conditions(told[-1]) == STUDIES[objective]
    assert [len(history.table) for history in told] == [*range(24, 30)]
    assert sampled == [(t.number, name) for t in study.trials[:24] for name in t.params]


def test_added_trials_may_list_a_child_before_its_parent(told):
    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    for trial in study_of(models, 24, n_startup_trials=24)[0].trials:
        given = [dict(sorted(each.items())) for each in (trial.params, trial.distributions)]
        study.add_trial(optuna.create_trial(value=1, params=given[0], distributions=given[1]))
    models(study.ask())
    assert conditions(told[-1]) == STUDIES[models]


def test_a_new_branch_is_sampled_independently_only_once(told):
    _, sampled = study_of(models, 24)
    assert sorted(name for _, name in sampled) == ["C", "depth", "family", "gamma", "kernel"]


def test_a_branch_is_remembered_however_long_ago_it_was_tried(told):
    study, _ = study_of(models, 20, n_startup_trials=20)
    for depth in range(1, 13):
        study.enqueue_trial({"family": "tree", "depth": depth})
    study.optimize(models, n_trials=13)
    assert conditions(told[-1]) == STUDIES[models]


def test_one_name_has_its_own_range_and_partials_in_each_branch(told):
    study, sampled = study_of(ranges, 24, n_startup_trials=16)
    space, records = told[-1].space, told[-1].records
    found = {(p.low, p.high): p.when for p in space.parameters[1:]}
    assert found == {(1e-2, 1): {"kind": [0]}, (1e-5, 1e-3): {"kind": [1, 2]}}
    assert max(number for number, _ in sampled) == 15
    for trial, record in zip(study.trials[:-1], records, strict=True):
        (partials,) = record.outputs[0].jacobian
        assert record.x[np.isfinite(partials)].tolist() == [trial.params["rate"]]


def test_absences_that_no_condition_explains_cost_the_others_no_data(told):
    def either(trial):
        value = both(trial)
        if trial.params["x"] > 0.5:
            trial.suggest_float("z", 0, 1)
        return value

    study_of(either, 30, n_startup_trials=29)
    assert (told[-1].space.names, len(told[-1].table)) == (("a", "b", "x", "y"), 29)


def test_running_and_pruned_trials_keep_their_places_in_their_branches(told):
    study, _ = study_of(models, 24, n_startup_trials=24)
    trials = [study.ask() for _ in range(6)]
    for trial in trials:
        trial.suggest_categorical("family", ["svm", "tree", "mean"])
    study.tell(trials[0], state=optuna.trial.TrialState.PRUNED)
    models(study.ask())
    for trial in trials[1:]:
        models(trial)
    history = told[-1]
    assert (len(history.table), conditions(history)) == (25, STUDIES[models])
    pending = history.space.shown(history.pending)
    assert [set(x) for x in pending] == [set(trial.params) for trial in trials[1:]]


def test_a_sampler_that_was_pickled_by_an_older_release_has_no_startup(told):
    sampler = OptunaSampler(seed=0)
    del sampler._n_startup_trials
    optuna.create_study(sampler=pickle.loads(pickle.dumps(sampler))).optimize(layers, n_trials=3)
    assert len(told) == 2


@pytest.mark.parametrize("count", [-1, 2.5, None])
def test_a_bad_number_of_startup_trials_is_refused(count):
    with pytest.raises((ValueError, TypeError), match="n_startup_trials"):
        OptunaSampler(n_startup_trials=count)


@pytest.mark.slow
def test_a_nested_minimum_is_found():
    assert study_of(models, 40)[0].best_value < 1e-3
