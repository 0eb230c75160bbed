import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import GenericDeterministicModel, ModelListGP
from scipy.optimize import OptimizeResult

from botorch_deriv import LogDerivEI, plot_acquisition, plot_convergence, plot_posterior
from tests.examples import box, ensemble, gradient_gp, value_gp, wave

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_convergence_is_the_lowest_so_far_past_failures():
    result = OptimizeResult(y=np.array([np.nan, 5, 7, np.nan, 2]), nfev=5)
    (line,) = plot_convergence(result).lines
    np.testing.assert_equal(line.get_xydata().T, [[1, 2, 3, 4, 5], [np.nan, 5, 5, 5, 2]])


def test_several_runs_give_a_median_regret():
    ax = plot_convergence({"many": [[4, 3], [6, 2, 1.5], [9, 9, 9]], "one": [2, 3]}, optimum=1)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[5, 2, 2], [1, 1]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["many", "one"]
    assert ax.get_yscale() == "log"


def tracked(numbers):
    return torch.tensor(numbers, dtype=torch.float32, requires_grad=True)


@pytest.mark.parametrize("kind", [lambda numbers: numbers, np.array, tracked])
@pytest.mark.parametrize("optimum", [0.5, [0.5]])
@pytest.mark.parametrize(
    "values",
    [[4, 2, 3], [[4], [2], [3]], [[4, 2, 3], [9, 9, 9], [1, 1, 1]], [[[4], [2], [-np.inf]]] * 2],
    ids=["vector", "column", "rows", "columns"],
)
def test_convergence_takes_lists_arrays_and_tensors_alike(kind, optimum, values):
    (line,) = plot_convergence(kind(values), optimum=kind(optimum)).lines
    assert line.get_ydata().tolist() == [3.5, 1.5, 1.5]


@pytest.mark.parametrize("kind", [list, np.array, tracked])
def test_bounds_may_be_lists_arrays_or_tensors_of_any_dtype(kind):
    model, bounds = gradient_gp(d=1), kind([[0], [1]])
    for plot, drawn in (plot_posterior, model), (plot_acquisition, LogDerivEI(model, 0.0)):
        (expected,) = plot(drawn, box(1), resolution=5).lines
        (line,) = plot(drawn, bounds, resolution=torch.tensor(5)).lines
        np.testing.assert_equal(line.get_xydata(), expected.get_xydata())


def test_a_deterministic_model_is_drawn_as_its_function():
    (line,) = plot_posterior(GenericDeterministicModel(torch.square), box(1), resolution=3).lines
    assert line.get_ydata().tolist() == [0, 0.25, 1]


@pytest.mark.parametrize(
    "build",
    [
        gradient_gp,
        value_gp,
        lambda d: ensemble(gradient_gp(d=d)),
        lambda d: ModelListGP(value_gp(d=d)),
    ],
)
def test_a_posterior_on_a_line_shows_the_mean_and_the_data(build):
    model = build(d=1)
    ax = plot_posterior(model, box(1), resolution=9)
    x, mean = torch.tensor(ax.lines[0].get_xydata()).T
    law = model.posterior(x.view(-1, 1))
    np.testing.assert_allclose(mean, getattr(law, "mixture_mean", law.mean).detach()[:, 0])
    X, Y = torch.tensor(np.array(ax.collections[-1].get_offsets())).split(1, -1)
    np.testing.assert_allclose(Y, wave(X)[0])


def test_a_plane_through_three_inputs_is_not_transposed(device):
    model, bounds = gradient_gp(d=3, device=device), box(3, device)
    bounds[:, 1], bounds[1, 2] = 0.5, 0.4

    class Slope(UpperConfidenceBound):
        def forward(self, X):
            return X[:, 0, 0]

    ax = plot_acquisition(Slope(model, 1.0), bounds, resolution=5)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("x[0]", "x[2]", (0, 0.4))
    assert ax.collections[0].get_paths()[-1].vertices[:, 0].min() > 0.9
    assert ax.collections[1].get_offsets()[0, 0] == 1
    assert (
        plot_posterior(model, bounds, deviation=True)
        .figure.axes[1]
        .get_ylabel()
        .endswith("deviation")
    )


def test_a_logarithm_is_cut_off():
    (line,) = plot_acquisition(LogDerivEI(gradient_gp(d=1), 2.0), box(1)).lines
    assert np.ptp(line.get_ydata()) == pytest.approx(20)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="equal bounds"):
        plot_posterior(gradient_gp(d=3), box(3))
    with pytest.raises(ValueError, match="resolution"):
        plot_posterior(gradient_gp(), box(2), resolution=10_000)
    with pytest.raises(ValueError, match="no evaluation"):
        plot_convergence([])
    for optimum in ([0, 1], np.nan):
        with pytest.raises(ValueError, match="optimum"):
            plot_convergence([1, 2], optimum=optimum)
    assert plt.get_fignums() == []


def test_infeasible_and_failed_evaluations_are_marked_and_never_the_lowest():
    y, violations = np.array([1, 5, np.nan, 2, 0, 4]), np.array([0.1, 0, 0, np.nan, np.inf, 1e-9])
    ax = plot_convergence(OptimizeResult(y=y, violations=violations, nfev=6))
    np.testing.assert_equal(ax.lines[0].get_ydata(), [np.nan, 5, 5, 5, 5, 4])
    infeasible, failed = (marks.get_offsets().tolist() for marks in ax.collections)
    assert (infeasible, failed[0][0], len(failed)) == ([[1, 1], [4, 2], [5, 0]], 3, 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Infeasible", "Failed"]


def test_a_run_with_nothing_feasible_does_not_hide_the_median():
    never = OptimizeResult(y=np.zeros(2), violations=np.ones(2), nfev=2)
    (line,) = plot_convergence([never, [4, 3], [6, 1]]).lines
    assert line.get_ydata().tolist() == [6, 3]


def test_a_regret_of_zero_stays_on_the_log_scale():
    (line,) = plot_convergence([11, 2, 1, 0.99], optimum=1).lines
    assert line.get_ydata().tolist() == [10, 1, 0.1, 0.1]
