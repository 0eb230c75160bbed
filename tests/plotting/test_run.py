"""The picture of a whole run."""

import io
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint, OptimizeResult

from botorch_deriv import Categorical, Integer, Optimizer, Real, minimize, plot_run

LEVELS = {"adam": 0.0, "$sgd_$": 1.0, None: 2.0}
BOUNDS = {
    "rate": Real(1e-4, 1, log=True),
    "kind": Categorical(LEVELS),
    "momentum": Real(0, 1, when={"kind": "$sgd_$"}),
    "layers": Integer(1, 4),
}


def loss(x):
    return (np.log10(x["rate"]) + 2) ** 2 + LEVELS[x["kind"]] + x.get("momentum", 0) / 2


def drawn(run, **settings):
    return plot_run(run, figure=Figure(), **settings)


def curves(figure):
    return [ax.lines[0].get_xydata() for ax in figure.axes if ax.lines]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.jsonl"
    with Optimizer(BOUNDS, seed=0, journal=path) as optimizer:
        points = optimizer.ask(24)
        optimizer.tell(points, [np.nan, *map(loss, points[1:])])
        yield optimizer, path, drawn(optimizer)


def test_the_important_parameters_are_sliced_in_the_users_terms(run):
    optimizer, _, figure = run
    figure.savefig(io.BytesIO(), dpi=20)
    (_, bars, rate, kind), result = figure.axes, optimizer.result()
    best, along_rate, along_kind = curves(figure)
    np.testing.assert_equal(best[:, 1], np.fmin.accumulate(result.y))
    names = [label.get_text() for label in bars.get_yticklabels()]
    assert dict(zip(names, bars.containers[0].datavalues, strict=True)) == optimizer.importances()
    assert (rate.get_xlabel(), rate.get_xscale(), kind.get_xlabel()) == ("rate", "log", "kind")
    assert [label.get_text() for label in kind.get_xticklabels()] == [*map(str, LEVELS)]
    t, mean = along_rate.T
    assert (t[0], t[-1]) == (1e-4, 1)
    assert mean == pytest.approx([loss(result.x | {"rate": each}) for each in t], abs=0.05)
    assert mean == pytest.approx(optimizer.predict([result.x | {"rate": each} for each in t])[0])
    # A parameter that the answer lacks is as at the best evaluation that has it.
    momentum = min((x for x in result.X[1:] if "momentum" in x), key=loss)["momentum"]
    assert along_kind[:, 1] - result.fun == pytest.approx([0, 1 + momentum / 2, 2], abs=0.05)


def test_a_journal_is_read_while_it_is_locked_and_half_written(run):
    _, path, figure = run
    whole = path.read_bytes()
    path.write_bytes(torn := whole + whole[:40])
    for ours, theirs in zip(curves(drawn(path)), curves(figure), strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert path.read_bytes() == torn


def test_a_result_keeps_its_picture_in_a_pickle_that_needs_nothing_of_ours():
    result = minimize(lambda x: (x @ x, 2 * x), x0=[3, 1], jac=True, budget=4, progress=False)
    saved = pickle.dumps(result)
    assert b"botorch_deriv" not in saved
    assert len(saved) < 3000
    assert "notes" not in f"{result!r} {[*result]}"
    t, mean = curves(drawn(pickle.loads(saved), parameters=[1]))[1].T
    assert (t[0], t[-1]) == (result.X[:, 1].min(), result.X[:, 1].max())
    assert mean == pytest.approx(result.x[0] ** 2 + t**2, abs=0.1 * np.ptp(result.y))


@pytest.mark.parametrize("sigma", [None, [0.5, 2]])
def test_a_fits_journal_has_its_own_costs_and_constraints(tmp_path, sigma):
    settings = {"constraints": NonlinearConstraint(None, 0.5, np.inf), "sigma": sigma}
    with Optimizer([(0, 1)], residuals=True, journal=tmp_path / "fit", **settings) as optimizer:
        for x in (0.9, 0.1, 0.6):
            optimizer.tell(x, [x, 2 * x], constraint_values=x)
        optimizer.tell_gradient(0.1, [[1], [2]])
    figure, result = drawn(str(tmp_path / "fit")), optimizer.result()
    assert curves(figure)[0][:, 1] == pytest.approx(result.y[[0, 0, 2]])
    assert figure.axes[2].collections[-1].get_offsets()[0].tolist() == pytest.approx(
        [0.6, result.cost]
    )
    assert figure.axes[2].get_ylabel() == "Cost"


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_one_evaluation_gives_only_the_convergence(value):
    optimizer = Optimizer([(0, 1)])
    optimizer.tell(0.5, value)
    assert len(drawn(optimizer).axes) == 1


def test_bad_arguments_are_named(run, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "table").write_text("x,y\n1,2\n")
    (tmp_path / "other").write_text('{"x": 1}\n')
    for given, settings, words in (
        (tmp_path / "absent", {}, "does not exist"),
        (tmp_path / "empty", {}, "holds no evaluation"),
        (tmp_path / "table", {}, "not an evaluation"),
        (tmp_path / "other", {}, "not an evaluation"),
        (tmp_path, {}, "not a file"),
        (OptimizeResult(x=1), {}, "holds no run"),
        (Optimizer([(0, 1)]), {}, "holds no evaluation"),
        (run[0], {"parameters": ["rat"]}, "parameters has the key 'rat'"),
        (run[0], {"parameters": "momentum"}, "absent at the answer"),
        (run[0], {"confidence": 95}, "confidence is 95"),
        (run[0], {"optimum": [1, 2]}, "optimum must be one"),
    ):
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=words):
            drawn(given, **settings)
    assert not (tmp_path / "absent").exists()
