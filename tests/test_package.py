"""The public names, the manual's code and the README's run."""

import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import torch
from gpytorch.kernels import SpectralMixtureKernel
from scipy.stats import multivariate_normal

import botorch_deriv
from benchmarks.tuning import airline
from tests.oracles.sampling import central_difference, relative_error

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "docs/generate_api.py"))
PAGES = (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
EXAMPLES = {
    page.name: code
    for page in PAGES
    if (code := "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)))
}
QEI = "model best_f * power method num_points posterior_transform maximize X_pending"
KG = "model bounds * observe num_fantasies gradient_noise seed maximize X_pending"
NOISY = "model X_baseline * power num_points posterior_transform maximize X_pending"
DERIV_EI = "model best_f * power method posterior_transform maximize"
# Released signatures. Keywords may be added, and nothing may be moved or removed.
RELEASED = {
    "DerivGP": "train_X train_Y train_Yvar * train_dY train_dYvar directions covar_module "
    "mean_module input_transform outcome_transform ordinary_kriging separation",
    "Ensemble": "*",  # Its constructor is private.
    "Optimizer": "bounds * acquisition hyperparameters noisy journal seed device constraints "
    "jac_cost",
    "Categorical": "choices * when",
    "scipy_method": "fun x0 args * jac hess hessp bounds constraints callback budget",
    "Real": "low high log * step periodic when",
    "Integer": "low high log * step when",
    "TensorMaternKernel": "nu ard_num_dims *",
    "derivative_posterior": "model X *",
    "gen_candidates_batched": "initial_conditions acquisition_function lower_bounds upper_bounds "
    "inequality_constraints equality_constraints nonlinear_inequality_constraints options "
    "fixed_features timeout_sec *",
    "greedy_initial_conditions": "acq_function bounds q num_restarts raw_samples fixed_features "
    "options inequality_constraints equality_constraints * nonlinear_inequality_constraints",
    "minimize": "fun bounds * budget jac x0 batch_size acquisition noisy seed device progress "
    "hyperparameters executor journal callback args constraints jac_cost",
    "qAnalyticEI": QEI,
    "qLogAnalyticEI": QEI,
    "suggest": "acq_function bounds q * seed",
    "qDerivKG": KG,
    "qLogDerivKG": KG,
    "qDirectionalKG": KG,
    "recommend": "model bounds * maximize confidence",
    "suggest_with_direction": "acq_function bounds q * seed",
    "ucb_pe": "model bounds q * beta observe gradient_noise maximize seed",
    "sync_free": "*",
    "qAnalyticPI": "model best_f * num_points posterior_transform maximize X_pending",
    "qAnalyticNoisyEI": NOISY,
    "qLogAnalyticNoisyEI": NOISY,
    "qAnalyticEQI": NOISY + " quantile noise method",
    "qLogAnalyticEQI": NOISY + " quantile noise method",
    "normal_cdf": "upper mean covariance * log num_points",
    "truncated_normal_moments": "upper mean covariance * num_points",
    "constant_liar": "model bounds q lie * maximize X_pending seed",
    "kriging_believer": "model bounds q * maximize X_pending seed",
    "fit_mcmc": "model num_samples seed * num_steps warm_start",
    "fit_quadrature": "model bounds * grid num_nodes seed",
    "ExpectedLoss": "model bounds * best_f lookahead confidence method num_fantasies maximize",
    "OptunaSampler": "* acquisition hyperparameters noisy seed device independent_sampler "
    "gradient_attr constraints_func n_startup_trials",
    "ax_strategy": "client gradients * acquisition acquisition_options seed",
    "register_with_ax": "*",
    "plot_convergence": "results * optimum ax",
    "plot_posterior": "model bounds * deviation resolution ax",
    "plot_acquisition": "acq_function bounds * resolution ax",
    "DerivEI": DERIV_EI,
    "LogDerivEI": DERIV_EI,
    "LogLeastSquaresEI": "model best_f * target sigma",
    "least_squares": "fun bounds * budget jac x0 sigma absolute_sigma loss f_scale",
    "OpenMDAODriver": "*",
    "plot_fit": "result t data * rows confidence label ax",
    "plot_run": "run * parameters optimum confidence figure",
    "probability_on_boundary": "model bounds * maximize num_paths seed",
}


def test_released_signatures_stand():
    assert {*botorch_deriv.__all__, *botorch_deriv._EXTRAS} == set(RELEASED)
    for name, signature in RELEASED.items():
        positional, keywords = map(str.split, signature.split("*"))
        actual = list(inspect.signature(getattr(botorch_deriv, name)).parameters)
        assert actual[: len(positional)] == positional
        assert set(actual) >= set(keywords)


@pytest.mark.parametrize("name", sorted(RELEASED.keys() - REFERENCE["PRIVATE_CONSTRUCTORS"]))
def test_a_docstring_describes_every_argument_and_no_other(name):
    thing = getattr(botorch_deriv, name)
    # `__doc__` is not inherited by a class, so a parent's docstring does not count.
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.cleandoc(thing.__doc__), re.MULTILINE)
    described = re.findall(r"^    \*{0,2}(\w+): \S", section[1], re.MULTILINE) if section else []
    assert sorted(described) == sorted(inspect.signature(thing).parameters)


def test_the_fit_functions_return_the_exported_ensemble():
    X = torch.linspace(0, 1, 4, dtype=torch.float64).unsqueeze(-1)
    model = botorch_deriv.DerivGP(X, X.sin())
    assert type(botorch_deriv.fit_mcmc(model, 2, seed=0, num_steps=1)) is botorch_deriv.Ensemble
    assert type(botorch_deriv.fit_quadrature(model, num_nodes=2)) is botorch_deriv.Ensemble


def test_the_version_is_written_once():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert "version" in settings["project"]["dynamic"]
    assert settings["tool"]["setuptools"]["dynamic"]["version"] == {
        "attr": "botorch_deriv.__version__"
    }
    # Only a literal can be read at build time, when torch is not there to be imported.
    source = Path(botorch_deriv.__file__).read_text("utf-8")
    assert f'\n__version__ = "{botorch_deriv.__version__}"' in source


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:ax")
def test_the_manuals_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[page], {})


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook).execute(env={**os.environ, "OMP_NUM_THREADS": "1"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_api_reference_is_that_of_the_docstrings():
    expected = REFERENCE["page"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == expected, "Run docs/generate_api.py."
    assert all(f"### `{name}`" in expected for name in RELEASED)


@pytest.mark.slow
def test_the_extras_are_imported_only_on_use():
    script = """
import sys
sys.modules.update(dict.fromkeys("ax optuna openmdao matplotlib distributed pandas".split()))
from botorch_deriv import *
from botorch.acquisition.input_constructors import get_acqf_input_constructor
get_acqf_input_constructor(qLogAnalyticEI)
from botorch_deriv import OptunaSampler
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert ended.stderr.endswith("Run: pip install 'botorch-deriv[optuna]'\n")


def cell(page, heading, row, column):
    """In the first table under a heading that has this column, and a row that begins so."""
    section = page.read_text("utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    for table in re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE):
        head, _, *rows = table.splitlines()
        for line in rows:
            if line.startswith(f"| {row} |") and f"| {column} |" in head:
                cells = ([each.strip() for each in text.split("|")] for text in (head, line))
                return dict(zip(*cells, strict=True))[column]
    raise LookupError(heading, row, column)


def test_the_readmes_figures_are_those_of_the_benchmarks():
    ahead, speed = ("CUTEst", "Ahead"), "Speed-up"
    sources = [
        ("The first command", "Seeds that we win", "L-BFGS-B, restarted"),
        ("The first command", "Seeds that we win", "Optuna's TPE"),
        (*ahead, "Exact gradients | L-BFGS-B"),
        (*ahead, "Exact gradients | SLSQP"),
        (*ahead, "No box | L-BFGS-B"),
        (*ahead, "Constraints | SLSQP"),
        (*ahead, "Values | COBYQA"),
        (*ahead, "Noisy gradients | L-BFGS-B"),
        (*ahead, "Noisy values | qLogNEI"),
        ("Fits", "Ahead", "Jacobians | SciPy"),
        ("Fits", "Ahead", "No Jacobians, local scope | SciPy"),
        ("Fitting", speed, "Whichever is faster on each data set"),
        ("Choosing a batch", speed, "4 | 0"),
        ("Choosing a batch", speed, "Hartmann-6 | 4 | 0 | Joint"),
        ("The knowledge gradient", speed, "`suggest` | 4"),
        ("The knowledge gradient", speed, "`optimize_acqf` | 4"),
    ]
    results = PAGES[0].read_text("utf-8").split("## Results\n")[1].split("\n#")[0]
    copies = re.findall(r"^\|.* (\S+) \|$", results, re.MULTILINE)[2:]
    page = ROOT / "docs/benchmarks.md"
    assert copies == [cell(page, heading, row, column) for heading, column, row in sources]


def test_the_airline_loss_is_gpytorchs_kernel_with_a_true_gradient():
    x = np.array([0.2, 0.1, -1.5, -1.0, 1.0, -3.0])
    log_weight, frequency, log_variance = torch.tensor(x).view(2, 3).T
    kernel = SpectralMixtureKernel(num_mixtures=2).double()
    kernel.mixture_weights, kernel.mixture_means = 10**log_weight, frequency.view(2, 1, 1)
    kernel.mixture_scales = (10**log_variance).sqrt().view(2, 1, 1)
    covariance = kernel(airline.YEARS).to_dense().detach().numpy() + airline.NOISE * np.eye(144)
    value, gradient = airline.loss(x)
    assert value == pytest.approx(-multivariate_normal.logpdf(airline.SERIES, cov=covariance) / 144)
    expected = central_difference(
        torch.enable_grad()(lambda t: t.new_tensor(airline.loss(t.numpy())[0])), torch.tensor(x)
    )
    assert relative_error(torch.tensor(gradient), expected) < 1e-6


def test_the_airline_script_prints_both_components(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["airline", "--budget", "8"])
    airline.main()
    assert capsys.readouterr().out.count("cycles a year") == 2


@pytest.mark.slow
def test_the_readmes_first_command_shows_one_bar_and_a_table_and_draws(
    tmp_path, monkeypatch, capsys
):
    assert "python -m benchmarks.demo\n" in PAGES[0].read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", "--budget", "8", "--runs", "2"])
    runpy.run_module("benchmarks.demo", run_name="__main__")
    table, bar = capsys.readouterr()
    assert bar.count("\n") == 1
    assert "64/64" in bar
    errors = np.array([row[20:].split()[:3] for row in table.splitlines()[3:7]], float)
    assert (np.diff(errors) >= 0).all()
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
