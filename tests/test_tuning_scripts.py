"""Each script's hypergradients against differences, and a short run of it."""

import sys
from importlib import import_module

import pytest

from botorch_deriv import Optimizer
from botorch_deriv.tuning.proposers.design import design_size

POINTS = {
    "logistic": ("mnist", {"rate": 0.3, "decay": 0.01, "batch": 700, "epochs": 5}),
    "network": ("mnist", {"rate": 0.3, "decay": 0.01, "batch": 700, "epochs": 2, "width": 16}),
    "flights": (
        "flights",
        {
            "window": 30,
            "minute": 1e3,
            "origin_lat": 1e-2,
            "origin_lon": 1e-3,
            "dest_lat": 0.05,
            "dest_lon": 0.02,
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("task", POINTS)
def test_the_hypergradients_are_true(task, monkeypatch):
    name, x = POINTS[task]
    loss = (script := import_module(f"benchmarks.tuning.{name}")).loss
    if name == "mnist":  # Differences need more digits than training does.
        monkeypatch.setattr(script, "IMAGES", script.IMAGES.double())
    partials = loss(x)[1]
    assert set(partials) == {key for key, value in x.items() if isinstance(value, float)}
    for key, partial in partials.items():
        above, below = (loss({**x, key: x[key] * (1 + step)})[0] for step in (1e-5, -1e-5))
        assert partial.item() == pytest.approx((above - below).item() / (2e-5 * x[key]), rel=1e-5)


def test_both_parts_of_the_digits_hold_every_label():
    mnist = import_module("benchmarks.tuning.mnist")
    assert mnist.LABELS[mnist.TRAINING :].bincount().min() > 70


@pytest.mark.slow
@pytest.mark.parametrize("command", [["mnist", "network"], ["flights"]])
def test_a_scripts_model_improves_on_its_first_points(command, tmp_path, monkeypatch, capsys):
    journal = tmp_path / "run.jsonl"
    monkeypatch.setattr(sys, "argv", [*command, "--budget", "12", "--journal", str(journal)])
    script = import_module(f"benchmarks.tuning.{command[0]}")
    script.main()
    with Optimizer(script.BOUNDS.get(command[-1], script.BOUNDS), journal=journal) as optimizer:
        y = optimizer.result().y
    words = capsys.readouterr().out.split(" at ")[0].split()
    assert [float(word) for word in words if word[0].isdigit()] == pytest.approx(
        [y.min()], abs=1e-3
    )
    first = design_size(sum(isinstance(v, int) for v in POINTS[command[-1]][1].values()))
    assert y[first:].min() < y[:first].min()
