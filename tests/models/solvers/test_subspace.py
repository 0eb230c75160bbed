"""The solver for many inputs, against dense solves."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, RBFKernelGrad, RQKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv import (
    DerivEI,
    DerivGP,
    ExpectedLoss,
    constant_liar,
    derivative_posterior,
    fit_quadrature,
    probability_on_boundary,
    qDerivKG,
    qLogAnalyticEI,
    recommend,
    suggest,
    ucb_pe,
)
from botorch_deriv.models.solvers import choice
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.subspace import SubspaceSolver
from tests.examples import box, rand

FAMILIES = {
    "rbf": RBFKernel,
    "matern 3/2": lambda **ard: MaternKernel(1.5, **ard),
    "matern 5/2": MaternKernel,
    "rq": RQKernel,
}


def ripples(X):
    return (3 * X).sin().sum(-1, keepdim=True), 3 * (3 * X).cos()


def model_of(X, family="rbf", values_only=0, **settings):
    """With unequal lengthscales, and unequal noise on the partials."""
    Y, dY = ripples(X)
    dY[..., X.shape[-2] - values_only :, :] = torch.nan
    kernel = ScaleKernel(FAMILIES[family](ard_num_dims=X.shape[-1])).to(X)
    kernel.base_kernel.lengthscale = (1 + rand(X.shape[-1]).to(X)) * X.shape[-1] ** 0.5 / 3
    model = DerivGP(X, Y, train_dY=dY, covar_module=kernel, **settings)
    model.gradient_likelihood.noise = 0.01 * 10 ** rand(X.shape[-1]).to(X)
    return model


def solver_of(model):
    return type(model._posterior().system.solver)


def by_both_solvers(measure):
    results, every = [], choice.SOLVERS
    try:
        for choice.SOLVERS in (every, [DenseSolver]):
            torch.manual_seed(0)
            results.append(measure())
    finally:
        choice.SOLVERS = every
    return results


def loss_and_posterior(model, X):
    loss = model.train().compute_custom_loss()
    slopes = torch.autograd.grad(loss.sum(), [*model.parameters()], materialize_grads=True)
    return loss, slopes, model.posterior(X).mean, model.posterior(X).covariance_matrix


def test_it_is_gpytorchs_gp_of_gradients(device):
    X, test, d = rand(4, 12).to(device), rand(3, 12).to(device), 12
    model = model_of(X, outcome_transform=None)
    kernel = RBFKernelGrad(ard_num_dims=d).to(X)
    kernel.lengthscale = model.covar_module.base_kernel.lengthscale
    joint = model.covar_module.outputscale * kernel(torch.cat([X, test])).to_dense()
    noise = torch.cat([model.likelihood.noise, model.gradient_likelihood.noise]).repeat(4)
    gram, cross = joint[:52, :52] + noise.diag(), joint[52:, :52]
    y = torch.cat(ripples(X), -1).flatten()
    found = derivative_posterior(model, test)
    assert solver_of(model) is SubspaceSolver
    assert_close(found.mean.flatten(), cross @ torch.linalg.solve(gram, y))
    assert_close(
        found.covariance_matrix, joint[52:, 52:] - cross @ torch.linalg.solve(gram, cross.T)
    )
    expected = torch.distributions.MultivariateNormal(0 * y, gram).log_prob(y)
    assert_close(model._log_likelihood(), expected)


@given(st.integers(1, 5), st.sampled_from([*FAMILIES]), st.integers(0, 2), st.booleans())
def test_the_fit_and_posterior_are_the_dense_solvers(n, family, values_only, ordinary):
    torch.manual_seed(n)
    X, test = rand(n + values_only, 16), rand(2, 3, 16)
    model = model_of(X, family, values_only, ordinary_kriging=ordinary)
    assert solver_of(model) is SubspaceSolver
    assert_close(*by_both_solvers(lambda: loss_and_posterior(model, test)), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("q", [1, 2, 9])
def test_predictions_and_their_gradients_are_the_dense_solvers(family, q):
    model, test = model_of(rand(6, 16), family, values_only=2), rand(3, q, 16).requires_grad_()

    def measure():
        posterior = model.train().posterior(test)
        moments = posterior.mean, posterior.covariance_matrix
        slopes = [torch.autograd.grad(m, test, rand(*m.shape), retain_graph=True) for m in moments]
        return moments, slopes, model._posterior().marginals(test)

    assert_close(*by_both_solvers(measure), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_thirty_gradients_of_many_inputs_are_solved_as_densely():
    model, test = model_of(rand(30, 150)), rand(4, 150)
    assert solver_of(model) is SubspaceSolver
    assert_close(*by_both_solvers(lambda: loss_and_posterior(model, test)), rtol=1e-6, atol=1e-10)


DEGENERATE = {
    "equal eigenvalues": 0.5 * torch.eye(5, 14, dtype=torch.float64),
    "far apart": 300 * torch.eye(4, 14, dtype=torch.float64),
    "on a line": torch.linspace(0, 1, 5, dtype=torch.float64)[:, None].expand(5, 14),
    "repeated": torch.eye(2, 14, dtype=torch.float64).repeat(2, 1),
}


@pytest.mark.parametrize("points", DEGENERATE)
def test_degenerate_points_keep_the_true_gradient(points):
    model, test = model_of(DEGENERATE[points]), rand(3, 14)
    model.covar_module.base_kernel.lengthscale = 1.0
    assert_close(*by_both_solvers(lambda: loss_and_posterior(model, test)), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_exact_data_at_close_points_are_interpolated(dtype):
    X = (rand(1, 30) + torch.logspace(-9, 0, 8).double()[:, None] * rand(8, 30)).to(dtype)
    Y, dY = ripples(X)
    model = DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY)
    assert solver_of(model) is SubspaceSolver
    assert model.compute_custom_loss().isfinite()
    assert_close(model.posterior(X).mean, Y, rtol=0, atol=1e-4 if dtype == torch.float64 else 0.05)


def test_everything_built_on_the_posterior_agrees():
    def measure():
        X, new, test = rand(5, 12), rand(2, 12), rand(3, 2, 12)
        model, best = model_of(X), ripples(X)[0].max()
        yield qLogAnalyticEI(model, best)(test), qDerivKG(model, box(12), observe="value")(test)
        yield qKnowledgeGradient(model, 2, SobolQMCNormalSampler(torch.Size([2]), 0))(
            rand(2, 3, 12)
        )
        fantasies = model.fantasize(
            test, SobolQMCNormalSampler(torch.Size([2]), seed=0)
        )._posterior()
        yield fantasies.mean_weights(), fantasies.log_evidence(), loo_cv(model).posterior.mean
        for more in (ripples(new), ripples(new)[:1]):
            yield model.condition_on_observations(new, *more).posterior(test).variance
        for x in new.requires_grad_().split(1):  # These extend the factor.
            model = model.condition_on_observations(x, best.view(1, 1))
        yield (
            torch.autograd.grad(model.posterior(test).mean.sum(), new),
            model._posterior().mean_weights(),
        )
        ensemble = fit_quadrature(model_of(X, outcome_transform=None), num_nodes=3)
        yield ensemble.weights, qLogAnalyticEI(ensemble, best)(test)
        yield loss_and_posterior(model_of(rand(2, 4, 12)), new.detach())

    assert_close(*by_both_solvers(lambda: list(measure())), rtol=1e-6, atol=1e-8)


def test_other_data_and_kernels_get_the_dense_solver():
    X = rand(4, 20)
    Y, dY = ripples(X)
    assert (
        solver_of(DerivGP(X, Y, train_dY=dY, train_dYvar=rand(20).expand(4, -1))) is SubspaceSolver
    )
    for settings in (
        {"train_dY": dY, "train_dYvar": rand(4, 20)},
        {"train_dY": dY.where(rand(4, 20) < 0.9, torch.nan)},
        {"train_dY": dY, "covar_module": RBFKernel() + MaternKernel()},
        {"train_dY": dY, "covar_module": RBFKernel(active_dims=range(19))},
        {},
    ):
        assert solver_of(DerivGP(X, Y, **settings)) is DenseSolver


def test_what_cannot_use_it_is_refused_with_the_remedy():
    X = rand(11, 1000)
    Y, dY = ripples(X)
    with pytest.raises(ValueError, match=r"11,011 .* Whole gradients"):
        DerivGP(X, Y, train_dY=dY, covar_module=RBFKernel() + MaternKernel())
    model, bounds = DerivGP(X, Y, train_dY=dY), box(1000)
    for call in (
        lambda: qDerivKG(model, bounds),
        lambda: DerivEI(model, 0.0),
        lambda: ExpectedLoss(model, bounds, lookahead=2),
        lambda: probability_on_boundary(model, bounds),
    ):
        with pytest.raises(UnsupportedError, match=r"at most 10,000\. Use qLogAnalyticEI"):
            call()
    with pytest.raises(ValueError, match="Whole gradients"):
        model.condition_on_observations(X[:1] / 2, Y[:1], dY[:1].where(X[:1] < 0.5, torch.nan))


@pytest.mark.slow
def test_a_botorch_loop_runs_with_a_thousand_inputs():
    def bowl(X):
        return -(X - 0.4).square().sum(-1, keepdim=True), -2 * (X - 0.4)

    X, bounds = rand(12, 1000), box(1000)
    Y, dY = bowl(X)
    model = DerivGP(X, Y, train_dY=dY)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    batches = (
        suggest(qLogAnalyticEI(model, Y.max()), bounds, q=2, seed=0)[0],
        suggest(LogExpectedImprovement(model, Y.max()), bounds, seed=0)[0],
        constant_liar(model, bounds, 2, seed=0),
        ucb_pe(model, bounds, 2, observe="value", seed=0),
        recommend(model, bounds)[0][None],
    )
    for batch in batches:
        assert bowl(batch)[0].max() > 0.1 * Y.max()
    model = model.condition_on_observations(batches[0], *bowl(batches[0]))
    X = torch.cat([X, batches[0]])
    assert (model.posterior(X).mean - bowl(X)[0]).abs().max() < 0.1 * Y.abs().min()


@pytest.mark.parametrize("length", [1e4, 1e6, 1e8, 1e12])
def test_idle_inputs_may_have_any_lengthscale(length, monkeypatch):
    X = rand(10, 30)
    Y, dY = ripples(X[:, :2])

    def results():
        model = DerivGP(X, Y, train_dY=torch.nn.functional.pad(dY, (0, 28)))
        model.covar_module.base_kernel.lengthscale = X.new_tensor([0.3] * 2 + [length] * 28)
        model.gradient_likelihood.noise = model.likelihood.noise = 1e-9
        loss, posterior = model.compute_custom_loss(), model.posterior(0.9 * X)
        slopes = torch.autograd.grad(loss, [*model.parameters()])
        return solver_of(model), (loss, slopes, posterior.mean, posterior.variance)

    solver, found = results()
    assert solver is SubspaceSolver
    monkeypatch.setattr(choice, "SOLVERS", [DenseSolver])
    assert_close(found, results()[1])
