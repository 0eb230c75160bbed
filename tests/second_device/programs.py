"""Short programs that between them use every public name. Each takes a device, and gives results.

The imports are the list of what is covered, since ruff refuses an unused one.
"""

from copy import deepcopy
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import openmdao.api as om
import optuna
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from matplotlib.figure import Figure
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from torch.utils._pytree import tree_map_only

from botorch_deriv import (
    Categorical,
    DerivEI,
    DerivGP,
    Ensemble,
    ExpectedLoss,
    Integer,
    LogDerivEI,
    LogLeastSquaresEI,
    OpenMDAODriver,
    Optimizer,
    OptunaSampler,
    Real,
    TensorMaternKernel,
    ax_strategy,
    constant_liar,
    derivative_posterior,
    fit_mcmc,
    fit_quadrature,
    gen_candidates_batched,
    greedy_initial_conditions,
    kriging_believer,
    least_squares,
    minimize,
    normal_cdf,
    plot_acquisition,
    plot_convergence,
    plot_fit,
    plot_posterior,
    plot_run,
    probability_on_boundary,
    qAnalyticEI,
    qAnalyticEQI,
    qAnalyticNoisyEI,
    qAnalyticPI,
    qDerivKG,
    qDirectionalKG,
    qLogAnalyticEI,
    qLogAnalyticEQI,
    qLogAnalyticNoisyEI,
    qLogDerivKG,
    recommend,
    register_with_ax,
    scipy_method,
    suggest,
    suggest_with_direction,
    sync_free,
    truncated_normal_moments,
    ucb_pe,
)
from botorch_deriv.tuning.proposers.criteria.registry import RULES
from tests.examples import (
    FORMS,
    KERNELS,
    TWICE_DIFFERENTIABLE,
    box,
    fitted,
    formed_gp,
    gradient_gp,
    mixed_gp,
    rand,
    randn,
    value_gp,
    wave,
    with_gradients,
)
from tests.other_models import other_models

PROGRAMS = {}
SHORT = {"maxiter": 3}
SQUARE = [(0, 1), (0, 1)]


def program(*variants):
    """List a program, or one for each variant, which is then its first argument."""

    def listed(function):
        each = {f"{function.__name__}-{name}": partial(function, name) for name in variants}
        PROGRAMS.update(each or {function.__name__: function})
        return function

    return listed


def on_both(backend, name):
    """A program's results on the CPU and on the device, and how many kernels the device ran.

    The CPU takes the device's path, without shortcuts, since a search magnifies any difference.
    """

    def fetched(tensor):
        assert tensor.device == backend.DEVICE
        return tensor.detach().cpu().numpy()

    torch.manual_seed(0)
    with sync_free():
        expected = PROGRAMS[name](torch.device("cpu"))
    torch.manual_seed(0)
    with backend.counting() as costs:
        actual = PROGRAMS[name](backend.DEVICE)
    expected = tree_map_only(torch.Tensor, lambda tensor: tensor.detach().numpy(), expected)
    return expected, tree_map_only(torch.Tensor, fetched, actual), costs["launch"]


def data(n, d, device):
    X = rand(n, d, device=device)
    return X, *wave(X)


@program(*KERNELS)
def kernel(name, device):
    (X, Y, dY), test, bounds = data(6, 3, device), rand(2, 3, 3, device=device), box(3, device)
    dY[0] = dY[1, 0] = torch.nan
    model = DerivGP(X, Y, train_dY=dY, covar_module=KERNELS[name]())
    model.compute_custom_loss().backward()
    slopes = [parameter.grad for parameter in model.covar_module.parameters()]
    model = model.condition_on_observations(test[0], Y[:3], dY[3:])
    criteria = [
        qLogAnalyticEI(model, 1.0, X_pending=X[:1] / 2),
        qLogDerivKG(model, bounds, observe=[1], num_fantasies=8),
        _paths(model),
        *([LogDerivEI(model, 1.0)] if name in TWICE_DIFFERENTIABLE else []),
    ]
    return (
        slopes,
        model.posterior(test, observation_noise=True).variance,
        derivative_posterior(model, test).variance,
        [with_gradients(criterion, test[:, :1] / 2) for criterion in criteria],
    )


@program(*FORMS)
def form(name, device):
    model, test = formed_gp(name, device), rand(2, 3, 3, device=device)
    model = fitted(model, optimizer_kwargs={"options": SHORT})
    joint = derivative_posterior(model, test)
    values = joint.mean[..., 0].mT if model.num_outputs > 1 else joint.mean[..., :1]
    model = model.condition_on_observations(test, values.detach()).subset_output([0])
    return joint.variance, with_gradients(lambda X: derivative_posterior(model, X).mean, test / 2)


def _paths(model):
    torch.manual_seed(0)  # The device has a generator of its own.
    return draw_matheron_paths(model, torch.Size([2]))


FITS = {
    "values": lambda X, Y, dY: DerivGP(X, Y),
    "gradients": lambda X, Y, dY: DerivGP(X, Y, train_dY=dY),
    "exact": lambda X, Y, dY: DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY),
    "secants": lambda X, Y, dY: DerivGP(X, Y, separation=0.4, covar_module=TensorMaternKernel()),
    "batch": lambda X, Y, dY: DerivGP(*(t.view(2, -1, t.shape[-1]) for t in (X, Y))),
    "directions": lambda X, Y, dY: mixed_gp("matern52").to(X),
    "wide": lambda X, Y, dY: _wide_gp(X.device),
}


def _wide_gp(device):
    X, Y, dY = data(4, 120, device)
    return DerivGP(X, Y, train_dY=dY)


@program(*FITS)
def fit(name, device):
    model = FITS[name](*data(30, 3, device))
    model = fitted(model, optimizer_kwargs={"options": SHORT})
    copy = deepcopy(model).cpu()
    copy.load_state_dict(model.state_dict())
    posterior = copy.to(device).posterior(model.train_inputs[0][..., :2, :] / 2)
    return posterior.mean, posterior.variance, model(*model.train_inputs).mean


@program()
def large_fit(device):
    X, Y, dY = data(170, 2, device)
    return fitted(DerivGP(X, Y + 0.1 * X[:, :1].mul(1e4).sin(), train_dY=dY)).posterior(X[:2]).mean


ENSEMBLES = {
    "mcmc": partial(fit_mcmc, num_samples=3, seed=0, num_steps=2),
    "grid": fit_quadrature,
    "nodes": partial(fit_quadrature, num_nodes=4),
}


@program(*ENSEMBLES)
def ensemble(name, device):
    (X, Y, _), bounds = data(6, 3, device), box(3, device)
    members = ENSEMBLES[name](DerivGP(X, Y, covar_module=KERNELS["isotropic"]()))
    assert isinstance(members, Ensemble)
    members = members.condition_on_observations(X[:1] / 2, Y[:1]).resampled(3)
    criteria = qLogAnalyticEI(members, 1.0), qLogDerivKG(members, bounds, num_fantasies=4)
    return (
        members.posterior(X / 3).quantile(X.new_tensor(0.1)),
        members.member(0).posterior(X / 3).mean,
        recommend(members, bounds, confidence=1.0),
        [with_gradients(criterion, X.view(3, 2, 3) / 3) for criterion in criteria],
        suggest(ExpectedLoss(members), bounds, seed=0, options=SHORT),
    )


# Each takes a model, its points and the bounds, and comes with the size of its batch.
CRITERIA = {
    "qEI": (lambda model, X, _: qAnalyticEI(model, 1.0, power=2), 2),
    "log qEI": (lambda model, X, _: qLogAnalyticEI(model, 1.0, X_pending=X[:1] / 2), 4),
    "tangent": (lambda model, X, _: qLogAnalyticEI(model, 1.0, method="tangent"), 3),
    "proxy": (lambda model, X, _: qLogAnalyticEI(model, 1.0, method="proxy"), 3),
    "noisy": (lambda model, X, _: qAnalyticNoisyEI(model, X), 1),
    "log noisy": (lambda model, X, _: qLogAnalyticNoisyEI(model, X), 3),
    "quantile": (lambda model, X, _: qAnalyticEQI(model, X), 1),
    "log quantile": (lambda model, X, _: qLogAnalyticEQI(model, X), 3),
    "PI": (lambda model, X, _: qAnalyticPI(model, 1.0), 3),
    "DerivEI": (lambda model, X, _: DerivEI(model, 1.0), 1),
    "log DerivEI": (lambda model, X, _: LogDerivEI(model, 1.0, method="quadrature"), 1),
    "KG": (lambda model, _, bounds: qDerivKG(model, bounds, observe="value"), 1),
    "log d-KG": (lambda model, _, bounds: qLogDerivKG(model, bounds, num_fantasies=8), 2),
    "loss": (lambda model, X, _: ExpectedLoss(model), 1),
    "two steps": (lambda model, _, box: ExpectedLoss(model, box, lookahead=2, num_fantasies=4), 1),
    "latent": (lambda model, X, _: ExpectedLoss(model, confidence=1, method="latent"), 1),
    "confident": (lambda model, _, box: ExpectedLoss(model, box, confidence=1, method="mean"), 1),
}


@program(*CRITERIA)
def search(name, device):
    (build, q), model, bounds = CRITERIA[name], gradient_gp(device=device), box(2, device)
    criterion = build(model, model.train_inputs[0], bounds)
    return (
        suggest(criterion, bounds, q, seed=0, options=SHORT),
        optimize_acqf(criterion, bounds, q, 2, 8, {"maxiter": 2, "seed": 0}),
    )


@program(*CRITERIA)
def moved(name, device):
    """A criterion that was built and used on the CPU, and then moved."""
    (build, q), model = CRITERIA[name], gradient_gp()
    criterion, X = build(model, model.train_inputs[0], box(2)), rand(3, q, 2)
    with sync_free():
        criterion(X)
    return with_gradients(criterion.to(device), X.to(device))


@program("qEI", "noisy", "quantile", "PI")
def constrained(name, device):
    """An objective, and a band on a second output."""
    X, bounds = rand(6, 2, device=device), box(2, device)
    kinds = {"qEI": qLogAnalyticEI, "noisy": qLogAnalyticNoisyEI, "quantile": qLogAnalyticEQI}
    criterion = kinds.get(name, qAnalyticPI)(
        DerivGP(X, wave(X)[1]),
        X if name in ("noisy", "quantile") else 1.0,
        lambda Z, X=None: -Z[..., 0],
        [lambda Z: Z[..., 1] - 2, lambda Z: -2 - Z[..., 1]],
    )
    return (
        suggest(criterion, bounds, 3, seed=0, options=SHORT),
        optimize_acqf(criterion, bounds, 2, 2, 8, {"maxiter": 2, "seed": 0}),
    )


@program("known noise", "unknown kernel", "two outputs", "list", "ensemble")
def stock_model(name, device):
    model, transform = other_models()[name]
    transform = transform and transform.to(device)
    criterion = qLogAnalyticEI(model.to(device), 1.0, posterior_transform=transform)
    return suggest(criterion, box(2, device), 2, seed=0, options=SHORT)


@program()
def stock_criteria(device):
    model, bounds = gradient_gp(device=device), box(2, device)
    criteria = qLogNoisyExpectedImprovement(model, bounds), qKnowledgeGradient(model, 2)
    return [with_gradients(criterion, rand(2, 3, 2, device=device)) for criterion in criteria]


@program()
def directions(device):
    criterion = qDirectionalKG(
        gradient_gp(device=device), bounds := box(2, device), num_fantasies=4
    )
    X, direction, gain = suggest_with_direction(criterion, bounds, 2, seed=0, options=SHORT)
    return X, direction, gain, criterion(X[None]), criterion.direction(X[None])


@program("box", "fixed", "linear", "nonlinear")
def restricted(name, device):
    model, bounds = value_gp(n=30, device=device), box(2, device)
    row = torch.arange(2, device=device), -bounds[1], -1.0
    settings = {
        "box": {},
        "fixed": {"fixed_features": {0: 0.5}},
        "linear": {"inequality_constraints": [row]},
        "nonlinear": {"nonlinear_inequality_constraints": [(lambda x: 1 - x @ x, True)]},
    }[name]
    criteria = qLogAnalyticEI(model, 1.0), qLogDerivKG(model, bounds, num_fantasies=4)
    return [suggest(each, bounds, 2, seed=0, options=SHORT, **settings) for each in criteria]


@program()
def botorchs_hooks(device):
    hooks = {"ic_generator": greedy_initial_conditions, "gen_candidates": gen_candidates_batched}
    criterion = qLogAnalyticEI(value_gp(device=device), 1.0)
    return optimize_acqf(criterion, box(2, device), 2, 2, 16, {**SHORT, "seed": 0}, **hooks)


BATCHES = {
    "liar": partial(constant_liar, q=2, lie="mix"),
    "believer": partial(kriging_believer, q=2),
    "UCB-PE": partial(ucb_pe, q=2),
}


@program(*BATCHES)
def batch(name, device):
    return BATCHES[name](gradient_gp(device=device), box(2, device), seed=0)


@program()
def answers(device):
    model, bounds = gradient_gp(device=device), box(2, device)
    return recommend(model, bounds), probability_on_boundary(model, bounds, num_paths=4, seed=0)


@program(1, 2, 3, 5)
def normal(size, device):
    root = randn(3, size, size + 2, device=device)
    inputs = root[..., 0], root[..., 1], root @ root.mT
    return with_gradients(normal_cdf, *inputs), truncated_normal_moments(*inputs)


def ripples(x):
    return np.sum(x**2 + np.sin(7 * x)), 2 * x + 7 * np.cos(7 * x)


def summary(result):
    assert not any(result.errors)
    return result.X, result.y, result.x, result.fun, result.fun_std


def run(device, fun=ripples, jac=True, budget=7, **settings):
    settings |= {"budget": budget, "seed": 0, "device": device, "progress": False}
    return minimize(fun if jac else lambda x: fun(x)[0], SQUARE, jac=jac, **settings)


def disc(x):
    return (x - 0.6) @ (x - 0.6)


RUNS = {
    "gradients": {"budget": 10},
    "values": {"jac": False, "budget": 12},
    "batches": {"batch_size": 3, "budget": 9},
    "batches of values": {"jac": False, "batch_size": 3, "budget": 9},
    "mcmc": {"hyperparameters": "mcmc", "acquisition": "qei", "budget": 4},
    "quadrature": {"hyperparameters": "quadrature", "acquisition": "qei", "budget": 4},
    "linear": {"constraints": LinearConstraint([1, 1], 0.5, 1)},
    "known": {"constraints": NonlinearConstraint(disc, 0, 0.1, keep_feasible=True)},
    "expensive": {"constraints": NonlinearConstraint(disc, 0, 0.1), "jac": False, "budget": 9},
    "jacobian": {
        "constraints": NonlinearConstraint(disc, 0.1, 0.1, lambda x: 2 * x - 1.2),
        "acquisition": "qei",
        "budget": 4,
    },
}


@program(*RUNS)
def whole_run(name, device):
    return summary(run(device, **RUNS[name]))


@program(*RULES)
def rule(name, device):
    return summary(run(device, acquisition=name, budget=4))


@program("gradients", "values")
def noisy_run(name, device):
    random = np.random.default_rng(0)

    def fun(x):
        return tuple(part + 0.1 * random.normal(size=part.shape) for part in ripples(x))

    return summary(run(device, fun, name == "gradients", 7, noisy=True, batch_size=2))


@program()
def ask_and_tell(device):
    """With categories, known noise, a failure and a journal, which a second optimiser resumes."""
    space = {"rate": Real(0.01, 1, log=True), "n": Integer(1, 4), "kind": Categorical([0, 1, 2])}
    with TemporaryDirectory() as folder:
        for steps in (3, 1):
            optimizer = Optimizer(space, journal=Path(folder, "journal"), seed=0, device=device)
            for step in range(steps):
                for x in optimizer.ask(2):
                    value, slope = ripples(np.array(x["rate"] * x["n"]))
                    if step == 1:
                        optimizer.tell(x, np.nan)
                    else:
                        optimizer.tell(x, value + x["kind"], {"rate": slope * x["n"]}, y_std=0.01)
            result = optimizer.result()
            optimizer.close()
    assert result.nfev == 8
    return result.y[~np.isnan(result.y)], result.fun


@program()
def through_scipy(device):
    settings = {
        "jac": True,
        "bounds": SQUARE,
        "options": {"budget": 7, "seed": 0, "device": device},
    }
    return summary(optimize.minimize(ripples, [0.5, 0.5], method=scipy_method, **settings))


@program()
def through_optuna(device):
    def objective(trial):
        value, slope = ripples(np.array(trial.suggest_float("x", 0, 1)))
        trial.set_user_attr("gradient", {"x": float(slope)})
        return value + trial.suggest_categorical("level", [0, 1])

    study = optuna.create_study(sampler=OptunaSampler(seed=0, device=device))
    study.optimize(objective, n_trials=12)  # The first few are a descent's, which is on the CPU.
    return [trial.value for trial in study.trials]


@program()
def through_openmdao(device):
    settings = {"budget": 5, "acquisition": "qei", "seed": 0, "progress": False, "device": device}
    with TemporaryDirectory() as folder:
        problem = om.Problem(driver=OpenMDAODriver(**settings), reports=False, work_dir=folder)
        problem.model.add_subsystem("wave", om.ExecComp("f = sin(9 * x) + x"), promotes=["*"])
        problem.model.add_design_var("x", lower=0, upper=2)
        problem.model.add_objective("f")
        problem.setup()
        problem.run_driver()
    return summary(problem.driver.optimize_result)


@program()
def sum_of_squares(device):
    X = rand(6, 2, device=device)
    model = DerivGP(X, (3 * X).sin(), train_dY=(3 * (3 * X).cos()).diag_embed())
    criterion = LogLeastSquaresEI(model, 0.3, target=X[0])
    return suggest(criterion, box(2, device), seed=0, options=SHORT)


@program()
def whole_fit(device):
    """Half of a batch goes to the global model."""
    t = np.linspace(0, 1, 5)

    def fun(x):
        return np.sin(9 * x[0] * t) + x[1] - t

    settings = {"budget": 6, "batch_size": 2, "seed": 0, "progress": False, "device": device}
    result = least_squares(fun, SQUARE, **settings)
    return result.y, plot_fit(result, t, t, ax=Figure().subplots()).lines[0].get_xydata()


@program()
def what_was_learned(device):
    optimizer, X = Optimizer(SQUARE, device=device), np.random.default_rng(0).random((5, 2))
    optimizer.tell(X, (X**2) @ [1, 3], X * [2, 6])
    lines = plot_run(optimizer, figure=Figure()).axes[0].lines
    return *optimizer.predict(1 - X), optimizer.importances(), lines[0].get_xydata()


@program()
def through_ax(device):
    """The device must outlive saving and loading."""
    register_with_ax()
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0.01, 1), "float", scaling="log")])
    client.configure_optimization("-loss")
    client.set_generation_strategy(ax_strategy(client, {"x": "slope"}, seed=0, device=device))
    with TemporaryDirectory() as folder:
        for _ in range(4):
            for index, point in client.get_next_trials(1).items():
                value, slope = ripples(np.array(point["x"]))
                client.complete_trial(index, {"loss": float(value), "slope": float(slope)})
            client.save_to_json_file(path := f"{folder}/client.json")
            client = Client.load_from_json_file(path)
    (point,) = client.get_next_trials(1).values()
    model = client._generation_strategy.adapter.generator._acquisition.acqf.model
    return point, model.train_targets


@program(1, 2)
def pictures(d, device):
    model, bounds = gradient_gp(d=d, device=device), box(d, device)
    axes = Figure().subplots(3)
    plot_posterior(model, bounds, resolution=8, ax=axes[0])
    plot_acquisition(qLogAnalyticEI(model, 1.0), bounds, resolution=8, ax=axes[1])
    plot_convergence(rand(5, device=device), optimum=bounds[0, 0], ax=axes[2])
    return [([line.get_xydata() for line in ax.lines], ax.dataLim.bounds) for ax in axes]
