import logging

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.storage.sqa_store import db
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from torch.testing import assert_close

import botorch_deriv
from botorch_deriv import (
    DerivGP,
    LogDerivEI,
    ax_strategy,
    derivative_posterior,
    qLogAnalyticEI,
    qLogAnalyticNoisyEI,
    register_with_ax,
)
from tests.oracles.dice import DATA

logging.getLogger("ax").setLevel(logging.ERROR)
GRADIENTS = {"rate": "by_rate", "mix": "by_mix"}


def results(rate, mix, sign=1):
    decades = np.log10(rate) + 4
    value, by_rate = 50 + decades**2 + 2 * (mix - 0.5) ** 2, 2 * decades / (rate * np.log(10))
    return {"loss": sign * value, "by_rate": sign * by_rate, "by_mix": sign * 4 * (mix - 0.5)}


def configured(objective="-loss", constraints=None, gradients=GRADIENTS, storage=None, **settings):
    client = Client(storage, random_seed=0)
    client.configure_experiment(
        [
            RangeParameterConfig("rate", (1e-6, 1), "float", scaling="log"),
            RangeParameterConfig("mix", (-1, 1), "float"),
        ],
        name="bowl",
    )
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(ax_strategy(client, gradients, seed=0, **settings))
    return client


def started(objective="-loss", **settings):
    client = configured(objective, **settings)
    for _ in range(4):
        step(client, sign=1 if objective.startswith("-") else -1)
    return client


def step(client, n=1, sign=1):
    trials = client.get_next_trials(n)
    for index, x in trials.items():
        client.complete_trial(index, results(**x, sign=sign))
    return [results(**x)["loss"] - 50 for x in trials.values()]


def acquisition_of(client):
    return client._generation_strategy.adapter.generator._acquisition.acqf


@pytest.mark.parametrize(
    ("objective", "sign"), [pytest.param("-loss", 1, marks=pytest.mark.slow), ("loss", -1)]
)
def test_gradients_reach_the_model_by_the_chain_rule(objective, sign):
    client = started(objective)
    assert min(step(client, 2, sign) + step(client, 1, sign)) < 0.02
    model = acquisition_of(client).model
    X = model._data.X
    expected = sign * torch.stack([2 * (X[:, 0] + 4), 4 * (X[:, 1] - 0.5)], -1)
    assert type(model) is DerivGP
    assert_close(model._data.dY, expected)
    assert_close(derivative_posterior(model, X).mean[:, 1:], expected, rtol=0, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "qLogAnalyticEI",
        "qAnalyticPI",
        "qLogAnalyticEQI",
        "qLogDerivKG",
        "LogDerivEI",
        "ExpectedLoss",
    ],
)
def test_each_kind_of_acquisition_is_saved_loaded_and_run_with_a_pending_trial(name, tmp_path):
    client = started(acquisition=getattr(botorch_deriv, name), gradients={"mix": "by_mix"})
    client.attach_trial({"rate": 0.5, "mix": -0.9})
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = Client.load_from_json_file(path)
    step(client)
    criterion = acquisition_of(client)
    assert (type(criterion).__name__, criterion.maximize) == (name, False)
    assert criterion._num_pending + len(criterion.model._data.X) == 5
    assert criterion.model._data.observed()[:4].tolist() == [[True, False, True]] * 4


def test_missing_partials_repeats_and_known_noise():
    client = started()
    for partial in (None, 7.0, 9.0):
        data = {"loss": 52.0} | ({} if partial is None else {"by_mix": partial})
        client.complete_trial(client.attach_trial({"rate": 0.5, "mix": 0.0}), data)
    step(client)
    dY = acquisition_of(client).model._data.dY[4:]
    assert dY[:, 0].isnan().all()
    assert dY[:, 1].nan_to_num(0.0).tolist() == [0, 7, 9]


def test_a_saved_client_of_format_version_1_opens():
    register_with_ax()
    client = Client.load_from_json_file(str(DATA / "ax_client_v1.json"))
    step(client)
    data = acquisition_of(client).model._data
    assert_close(data.dY[:, 0], 2 * (data.X[:, 0] + 4))


@pytest.mark.slow
# The model soon knows the constraint exactly, and a line search can fail at such a wall.
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    "kind", [qLogAnalyticNoisyEI, qLogAnalyticEI, qLogNoisyExpectedImprovement]
)
def test_an_outcome_constraint_keeps_the_search_from_the_minimum(kind):
    client = started(constraints=["by_mix <= -1"], acquisition=kind)
    step(client)
    (x,) = client.get_next_trials(1).values()
    assert results(**x)["by_mix"] < -0.5


def test_a_constraint_is_refused_by_a_criterion_that_would_ignore_it():
    with pytest.raises(UnsupportedError, match=r"^constraints"):
        step(started(constraints=["by_mix <= 1"], acquisition=LogDerivEI))


def test_a_device_that_cannot_be_used_is_refused():
    with pytest.raises(ValueError, match="device 'gpu' cannot be used"):
        configured(device="gpu")


def test_an_unknown_parameter_is_refused():
    with pytest.raises(ValueError, match=r"gradients names \['by_mix'\]"):
        started(gradients={"by_mix": "mix"})


@pytest.mark.parametrize("stepped", [["loss"], ["by_rate", "by_mix"], ["loss", "by_mix"]])
def test_gradients_reach_the_model_whichever_metrics_have_a_progression(stepped):
    client = configured()
    for number, mix in enumerate([-0.5, 0.9, 0.2, 0.2, -0.8]):
        index = client.attach_trial({"rate": 0.1**number, "mix": mix})
        data = results(0.1**number, mix)
        for progression, lag in [(1, 9.0), (2 + number, 0.0)]:
            client.attach_data(index, {name: data[name] + lag for name in stepped}, progression)
        client.complete_trial(index, {name: data[name] for name in data if name not in stepped})
    client.get_next_trials(1)
    data = acquisition_of(client).model._data
    X = data.X
    assert len(X) == 5
    assert_close(data.dY[:, :2], torch.stack([2 * (X[:, 0] + 4), 4 * (X[:, 1] - 0.5)], -1))


@pytest.mark.parametrize("gradients", [None, GRADIENTS])
def test_axs_cross_validation_leaves_each_trial_out(gradients):
    client = started(gradients=gradients)
    while client._generation_strategy.current_node_name == "Sobol":
        step(client)
    adapter = client._generation_strategy.adapter
    quick, by_folds = (
        [fold.predicted.means_dict["loss"] for fold in cross_validate(adapter, **settings)]
        for settings in ({}, {"test_selector": lambda _: True})
    )
    assert sorted(quick) == pytest.approx(sorted(by_folds))


@pytest.mark.filterwarnings("ignore::sqlalchemy.exc.SAWarning")  # Of Ax's own tables.
def test_a_database_keeps_the_gradients_metrics(tmp_path):
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    db.init_engine_and_session_factory(url=url, force_init=True)
    db.create_all_tables(db.get_engine())
    first = configured(storage=StorageConfig(url=url))
    client = Client.load_from_database(first._experiment.name, StorageConfig(url=url))
    assert set(client._experiment.metrics) == {"loss", *GRADIENTS.values()}
    for _ in range(4):
        step(client)
    assert acquisition_of(client).model._data.dY.isfinite().all()
