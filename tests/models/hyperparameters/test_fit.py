from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.exceptions import ModelFittingError, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from scipy.integrate import quad
from scipy.stats import multivariate_normal
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

from botorch_deriv import DerivGP
from botorch_deriv.models.hyperparameters.map_search import rough_loss
from tests.examples import KERNELS, fitted, gradient_gp, rand, randn, shaken, wave
from tests.oracles.dense_gp import DenseGP, applied, values_and_partials
from tests.oracles.sampling import central_difference, relative_error


def log_priors(model):
    return sum(prior.log_prob(get(m)).sum() for _, m, prior, get, _ in model.named_priors()).item()


@pytest.mark.parametrize("ordinary", [False, True])
def test_the_loss_is_the_dense_normal_density(ordinary):
    X, directions, noise = rand(4, 3), randn(4, 2, 3), 0.1 * rand(4, 3)
    table = randn(4, 3)
    table[0, 0] = table[2, 1] = torch.nan
    model = DerivGP(
        X,
        table[:, :1],
        noise[:, :1],
        train_dY=table[:, 1:],
        train_dYvar=noise[:, 1:],
        directions=directions,
        covar_module=shaken(KERNELS["sum"]()),
        mean_module=LinearMean(3),
        outcome_transform=None,
        ordinary_kriging=ordinary,
    )
    dense = DenseGP(model, values_and_partials(X, directions), table, noise)
    law, trend = multivariate_normal(cov=dense.matrix), applied(lambda x: 1, dense.rows)
    density = law.pdf(dense.residual)
    if ordinary:
        density, _ = quad(lambda c: law.pdf(dense.residual - c * trend), -30, 30, epsabs=0)
    expected = -(np.log(density) + log_priors(model)) / 10
    assert model.compute_custom_loss().item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("ordinary", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_loss_gradient_matches_differences(kernel, ordinary, device):
    X = rand(5, 3, device=device)
    Y, dY = wave(X)
    dY[1] = dY[2, 0] = torch.nan
    model = DerivGP(X, Y, train_dY=dY, covar_module=KERNELS[kernel](), ordinary_kriging=ordinary)
    parameters = list(shaken(model).parameters())
    gradient = torch.autograd.grad(model.compute_custom_loss(), parameters)

    def loss(vector):
        vector_to_parameters(vector, parameters)
        return model.compute_custom_loss()

    expected = central_difference(loss, parameters_to_vector(parameters).detach(), 1e-5)
    assert relative_error(torch.cat([part.flatten() for part in gradient]), expected) < 1e-6


def test_without_derivatives_the_fit_is_single_task_gps():
    X, test = rand(25, 2), rand(5, 2)
    Y = wave(X)[0] + 0.1 * randn(25, 1)
    Yvar = torch.full_like(Y, 0.01)
    stock = fitted(SingleTaskGP(X, Y, Yvar))
    ours = fitted(DerivGP(X, Y, Yvar, covar_module=get_covar_module_with_dim_scaled_prior(2)))
    assert_close(ours.covar_module.lengthscale, stock.covar_module.lengthscale, rtol=0.02, atol=0)
    assert_close(ours.posterior(test).mean, stock.posterior(test).mean, rtol=0, atol=0.01)


@pytest.mark.parametrize("kernel", [None, ScaleKernel(MaternKernel(ard_num_dims=2))])
def test_the_default_stop_is_close_to_the_optimum(kernel):
    X = rand(20, 2)
    Y, dY = wave(X)
    model = DerivGP(X, Y + 0.1 * randn(20, 1), train_dY=dY + randn(20, 2), covar_module=kernel)
    stopped = fitted(model).compute_custom_loss()
    fitted(model, optimizer_kwargs={"method": "L-BFGS-B", "options": {"ftol": 1e-13}})
    assert 60 * (stopped - model.compute_custom_loss()) < 0.2


def large_model(data):
    """With enough rows for a fit to start on its neighbourhoods."""
    X = rand(503 if data == "values" else 171, 2)
    Y, dY = wave(X)
    Y, dY = Y + 0.1 * torch.randn_like(Y), dY + 0.5 * torch.randn_like(dY)
    turn = torch.linalg.qr(randn(len(X), 2, 2)).Q
    settings = {
        "values": {},
        "gradients": {"train_dY": dY},
        "directions": {
            "train_dY": (turn * dY.unsqueeze(-2)).sum(-1),
            "train_dYvar": torch.full_like(dY, 0.25),
            "directions": turn,
            "ordinary_kriging": True,
            "covar_module": ScaleKernel(MaternKernel(ard_num_dims=2)),
        },
    }
    return DerivGP(X, Y, **settings[data])


@pytest.mark.parametrize("data", ["values", "gradients", "directions"])
def test_the_rough_loss_is_exact_for_distant_clusters(data):
    whole = large_model(data)._data
    whole = whole.at(slice(len(whole.X) % 4, None))
    corners = 1e3 * torch.tensor([[0, 0], [0, 1], [3, 0], [3, 1]]).repeat(len(whole.X) // 4, 1)
    slopes = {"train_dY": whole.dY, "directions": whole.directions} if data != "values" else {}
    model = DerivGP(whole.X + corners, whole.Y, **slopes)
    assert_close(rough_loss(model)(), model.compute_custom_loss())


@pytest.mark.slow
@pytest.mark.parametrize("data", ["values", "gradients", "directions"])
def test_a_fit_from_the_rough_loss_ends_at_the_optimum(data):
    model = large_model(data)
    assert rough_loss(model) is not None
    first = fitted(model).compute_custom_loss()
    assert fitted(model).compute_custom_loss() <= first + 1e-12
    fitted(model, optimizer_kwargs={"method": "L-BFGS-B", "options": {"ftol": 1e-13}})
    assert model._num_rows * (first - model.compute_custom_loss()) < 0.5


@pytest.mark.slow
def test_a_refinement_that_stalls_hands_over(monkeypatch):
    monkeypatch.setattr("botorch_deriv.models.hyperparameters.refinement._MAX_STEPS", 0)
    model, plain = large_model("values"), {"options": {"maxiter": 100}}
    expected = fitted(deepcopy(model), optimizer_kwargs=plain).compute_custom_loss()
    assert model._num_rows * (fitted(model).compute_custom_loss() - expected) < 0.5


def test_uneven_data_have_no_rough_loss():
    data = large_model("gradients")._data
    data.dY[7, 0] = torch.nan
    assert rough_loss(DerivGP(data.X, data.Y, train_dY=data.dY)) is None


def test_value_and_gradient_noise_are_learned_apart(device):
    X = rand(80, 2, device=device)
    Y, dY = wave(X)
    deviation = X.new_tensor([0.3, 0.05, 1.0])
    table = torch.cat([Y, dY], -1) + deviation * randn(80, 3, device=device)
    model = fitted(DerivGP(X, table[:, :1], train_dY=table[:, 1:]))
    learned = torch.cat([model.likelihood.noise, model.gradient_likelihood.noise]).sqrt()
    assert_close(learned * model.outcome_transform.stdvs[0], deviation, rtol=0.3, atol=0)


def test_exact_data_are_found_to_be_exact_and_gradients_help():
    X, test = rand(15, 2), rand(200, 2)
    Y, dY = wave(X)
    with_gradients, without = fitted(DerivGP(X, Y, train_dY=dY)), fitted(DerivGP(X, Y))
    error, plain = (
        (m.posterior(test).mean - wave(test)[0]).std() for m in (with_gradients, without)
    )
    assert error < 0.2 * plain
    assert with_gradients.likelihood.noise < 1e-6


def test_the_fit_does_not_depend_on_units():
    X, test = rand(8, 2), rand(4, 2)
    Y, dY = wave(X)
    width = X.new_tensor([1e-5, 1e4])
    plain = fitted(DerivGP(X, Y, train_dY=dY, input_transform=Normalize(2)))
    odd = DerivGP(X * width, 3 + 1e-6 * Y, train_dY=1e-6 * dY / width, input_transform=Normalize(2))
    mean = (fitted(odd).posterior(test * width).mean - 3) * 1e6
    assert_close(mean, plain.posterior(test).mean, rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-6])
def test_repeated_exact_points_fit(gap, dtype):
    X = rand(4, 2).repeat(3, 1) + gap * randn(12, 2)
    X, Y, dY = (table.to(dtype) for table in (X, *wave(X)))
    model = fitted(DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY))
    assert_close(model.posterior(X).mean, Y, rtol=0, atol=1e-2 if dtype == torch.float32 else 1e-5)


def test_a_batch_of_models_fits_as_each_would():
    X, test = rand(2, 12, 2), rand(3, 2)
    Y, dY = wave(X)
    Y, dY = Y + 0.1 * torch.randn_like(Y), dY + 0.3 * torch.randn_like(dY)
    together = fitted(DerivGP(X, Y, train_dY=dY)).posterior(test).mean
    apart = [fitted(DerivGP(X[i], Y[i], train_dY=dY[i])).posterior(test).mean for i in range(2)]
    assert_close(together, torch.stack(apart), rtol=0, atol=0.02)


def test_frozen_hyperparameters_stay():
    model = gradient_gp()
    model.covar_module.requires_grad_(False)
    before = parameters_to_vector(model.covar_module.parameters())
    loss = model.compute_custom_loss()
    assert fitted(model).compute_custom_loss() < loss
    assert torch.equal(parameters_to_vector(model.covar_module.parameters()), before)
    assert not fitted(model.requires_grad_(False).train()).training


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer_kwargs": {"options": {"maxiter": 2}}},
        {"optimizer_kwargs": {"timeout_sec": 60.0}},
        {"optimizer_kwargs": {"method": "SLSQP"}},
        {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 5}},
        {"max_attempts": 2, "pick_best_of_all_attempts": True},
    ],
)
def test_botorchs_fit_options_work(settings):
    model = gradient_gp()
    before = model.compute_custom_loss()
    assert fitted(model, **settings).compute_custom_loss() < before


@pytest.mark.parametrize(("n", "attempts"), [(4, 5), pytest.param(500, 1, marks=pytest.mark.slow)])
def test_a_likelihood_that_is_not_finite_fails_the_fit(n, attempts):
    kernel = RBFKernel()
    kernel.raw_lengthscale.data.fill_(torch.nan)
    with pytest.raises(ModelFittingError), pytest.warns(Warning, match="not finite"):
        fitted(DerivGP(rand(n, 2), rand(n, 1), covar_module=kernel), max_attempts=attempts)


def test_losses_that_would_ignore_the_derivatives_are_refused():
    model = gradient_gp()
    with pytest.raises(UnsupportedError, match="LeaveOneOut"):
        fit_gpytorch_mll(LeaveOneOutPseudoLikelihood(model.likelihood, model))
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    with pytest.raises(UnsupportedError, match="compute_custom_loss"):
        mll(model(*model.train_inputs), model.train_targets)
