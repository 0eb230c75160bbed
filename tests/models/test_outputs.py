"""Several outputs, against a model of each output alone, and against `SingleTaskGP`."""

import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, Log10, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch.constraints import Interval
from gpytorch.kernels import IndexKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv import DerivGP, derivative_posterior, fit_mcmc, qDerivKG
from tests.examples import box, fitted, moments, rand, randn, shaken, wave
from tests.oracles import dense_gp

THREE = torch.Size([3])


def three(X):
    """`... x n x 3` positive values of unlike sizes, and their `... x n x 3 x d` gradients."""
    pairs = [(size, wave(rate * X)) for size, rate in ((1, 1.0), (30, 0.5), (0.1, -0.8))]
    Y = torch.cat([size * (y + X.shape[-1] + 2) for size, (y, _) in pairs], -1)
    rates = X.new_tensor([1, 15, -0.08])
    return Y, torch.stack([dy for _, (_, dy) in pairs], -2) * rates[:, None]


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("is_shared", [False, True])
def test_each_output_matches_a_dense_solve(is_shared, device):
    X, test, noise = rand(4, 2, device=device), rand(2, 2, device=device), 0.01 * rand(4, 3, 3)
    (Y, dY), noise = three(X), noise.to(device)
    Y[0, 1] = dY[1, 0, 1] = dY[:, 2] = torch.nan
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2)) if is_shared else None
    known = {"train_Yvar": noise[..., 0], "train_dYvar": noise[..., 1:]}
    model = shaken(DerivGP(X, Y, train_dY=dY, covar_module=kernel, **known))
    joint, values = derivative_posterior(model, test), model.posterior(test)
    for i in range(3):
        rows, table = dense_gp.values_and_partials(X), torch.cat([Y[:, i, None], dY[:, i]], -1)
        dense = dense_gp.DenseGP(model.subset_output([i]), rows, table, noise[:, i])
        mean, covariance = dense.posterior(dense_gp.values_and_partials(test))
        found = joint.mean[i].flatten(), joint.distribution.covariance_matrix[i]
        assert_close(found, (mean, covariance), check_device=False)
        assert_close(values.mean[:, i], mean[::3], check_device=False)
        own = moments(model.posterior(test, output_indices=[i]))
        assert_close(own, (mean[::3], covariance[::3, ::3]), check_device=False)


@pytest.mark.parametrize("batch", [(), (2,), (3,)])
@pytest.mark.parametrize("knows_noise", [False, True])
def test_values_alone_are_a_single_task_gps(batch, knows_noise):
    X, test, new = rand(*batch, 6, 2), rand(5, *batch, 4, 2), rand(5, *batch, 2, 2)
    Y, shape = three(X)[0], torch.Size([*batch, 3])
    Yvar = 0.01 * Y.var(-2, keepdim=True) * (1 + rand(*Y.shape)) if knows_noise else None
    kernel = shaken(ScaleKernel(RBFKernel(ard_num_dims=2, batch_shape=shape), batch_shape=shape))
    modules = {
        "covar_module": kernel,
        "likelihood": None if knows_noise else shaken(GaussianLikelihood(batch_shape=shape)),
        "input_transform": Normalize(2, bounds=2 * box(2)),
    }
    ours, stock = (kind(X, Y, Yvar, **modules) for kind in (DerivGP, SingleTaskGP))
    assert (ours.batch_shape, ours.num_outputs) == (stock.batch_shape, 3)
    assert_close(ours.train_targets, stock.train_targets)
    for noise in False, True, rand(4, 3):
        found, expected = (
            moments(m.posterior(test, observation_noise=noise)) for m in (ours, stock)
        )
        assert_close(found, expected)
    found, expected = (m.fantasize(new, sampler()) for m in (ours, stock))
    assert found.batch_shape == expected.batch_shape
    assert_close(moments(found.posterior(test)), moments(expected.posterior(test)))
    if not batch:
        found, expected = (loo_cv(m).posterior for m in (ours, stock))
        assert_close((found.mean, found.variance), (expected.mean, expected.variance))


@pytest.mark.parametrize(("n", "d"), [(5, 2), (3, 12)])
@pytest.mark.parametrize("is_exact", [False, True])
def test_outputs_that_share_a_kernel_share_one_factor(n, d, is_exact):
    X, test = rand(n, d), rand(4, 2, d)
    Y, dY = three(X)
    known = {"train_Yvar": 0 * Y, "train_dYvar": 0 * dY} if is_exact else {}
    model = DerivGP(X, Y, train_dY=dY, covar_module=ScaleKernel(RBFKernel(ard_num_dims=d)), **known)
    shaken(model).covar_module.base_kernel.lengthscale = 0.1 * d  # So rounding is not magnified.
    singles = [model.subset_output([i]) for i in range(3)]
    found, expected = (each.posterior(test) for each in (model, ModelListGP(*singles)))
    assert_close(moments(found), moments(expected))
    assert model._posterior().system.root_batch_shape == ()

    def evidence(model):
        value = model._log_likelihood().sum()
        return value, *torch.autograd.grad(value, list(model.covar_module.parameters()))

    assert_close(evidence(model), tuple(map(sum, zip(*map(evidence, singles), strict=True))))


@given(seed=st.integers(0, 999), outputs=st.permutations(range(3)), count=st.integers(1, 3))
def test_a_subset_predicts_as_the_whole_does(seed, outputs, count):
    torch.manual_seed(seed)
    X, test, outputs = rand(2, 4, 2), rand(3, 2), outputs[:count]
    (Y, dY), directions = three(X), randn(4, 1, 2)
    dY = (dY * directions).sum(-1, keepdim=True)
    dY[rand(2, 4, 3, 1) < 0.3] = torch.nan
    inputs = Normalize(2, batch_shape=torch.Size([2]))
    inputs = ChainedInputTransform(a=Log10([0]), b=inputs) if seed % 2 else inputs
    model = shaken(DerivGP(X, Y, train_dY=dY, directions=directions, input_transform=inputs))
    subset = model.subset_output(outputs)
    assert (subset.num_outputs, subset.batch_shape) == (count, (2,))
    assert_close(subset.posterior(test).mean, model.posterior(test).mean[..., outputs])
    assert_close(moments(subset.posterior(test)), moments(model.posterior(test, outputs)))
    assert_close(subset._log_likelihood().view(2, -1), model._log_likelihood()[:, outputs])


@pytest.mark.parametrize("is_shared", [False, True])
def test_conditioning_is_building_anew(is_shared):
    X, test = rand(6, 2), rand(3, 2)
    Y, dY = three(X)
    dY[5, 1] = torch.nan
    kernel = RBFKernel() if is_shared else None
    whole, first = (
        DerivGP(X[:n], Y[:n], train_dY=dY[:n], covar_module=kernel, outcome_transform=None)
        for n in (6, 4)
    )
    grown = first.condition_on_observations(X[4:], Y[4:], dY[4:])
    assert_close(moments(grown.posterior(test)), moments(whole.posterior(test)))


def test_separate_outputs_are_fitted_as_if_alone():
    X, test = rand(10, 2), rand(3, 2)
    Y, dY = three(X)
    dY[:, 1] = torch.nan
    model = fitted(DerivGP(X, Y, train_dY=dY))
    alone = [fitted(DerivGP(X, Y[:, [i]], train_dY=dY[:, [i]])) for i in range(3)]
    assert not model.training
    expected = ModelListGP(*alone).posterior(test).mean
    assert_close(model.posterior(test).mean, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "modules",
    [
        lambda: {"covar_module": ScaleKernel(RBFKernel(ard_num_dims=2))},
        lambda: {"covar_module": ScaleKernel(RBFKernel(ard_num_dims=2), batch_shape=THREE)},
        lambda: {"input_transform": Warp(2, [0], bounds=box(2))},
    ],
)
def test_outputs_that_share_hyperparameters_are_fitted_together(modules):
    X, test = rand(20, 2), 0.2 + 0.6 * rand(30, 2)
    (Y, dY), truth = three(X), three(test)[0]
    dY[:10, 1] = torch.nan
    model = fitted(DerivGP(X, Y, train_dY=dY, **modules()))
    assert ((model.posterior(test).mean - truth).abs().mean(0) < 0.01 * Y.std(0)).all()


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda: Standardize(3, outputs=[1]),
        lambda: ChainedOutcomeTransform(a=Log(), b=Standardize(3)),
        lambda: Bilog(outputs=[0, 2]),
    ],
)
def test_transforms_apply_to_each_output(outcomes):
    X = 0.1 + rand(4, 2)
    Y, dY = three(X)
    transforms = {"input_transform": Log10([1]), "outcome_transform": outcomes()}
    model = DerivGP(X, Y, 0 * Y, train_dY=dY, train_dYvar=0 * dY, **transforms)
    table = torch.cat([Y.unsqueeze(-1), dY], -1).transpose(0, 1)
    close = {"rtol": 1e-3, "atol": 1e-3}
    assert_close(derivative_posterior(model, X).mean, table, **close)
    assert_close(model.posterior(X).rsample()[0], Y, **close)
    assert_close(get_matheron_path_model(model)(X), Y, **close)
    for chosen in [1], [2], [2, 1]:
        assert_close(model.subset_output(chosen).posterior(X).rsample()[0], Y[:, chosen], **close)
        assert_close(model.posterior(X, chosen).rsample()[0], Y[:, chosen], **close)


def test_any_kernel_can_be_split():
    X = torch.cat([rand(4, 1), torch.tensor([[0], [1], [1], [0]])], -1)
    Y, dY = three(X)
    dY[..., 1] = torch.nan
    kernel = RBFKernel(active_dims=[0]) * IndexKernel(2, active_dims=[1], batch_shape=THREE)
    model = DerivGP(X, Y, train_dY=dY, covar_module=kernel)
    assert_close(model.subset_output([1]).posterior(X).mean[:, 0], model.posterior(X).mean[:, 1])


def test_a_state_dict_restores_every_output():
    Y, dY = three(X := rand(4, 2))
    model, other = shaken(DerivGP(X, Y, train_dY=dY)), DerivGP(X, Y, train_dY=dY)
    other.load_state_dict(model.state_dict())
    assert_close(moments(other.posterior(X)), moments(model.posterior(X)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.subset_output([3]), "3 outputs. List some of 0 to 2"),
        (lambda m: m.posterior(rand(2, 2), [0, -3]), "each once"),
        (lambda m: m.condition_on_observations(rand(2, 2), rand(2, 1)), r"\(..., 2, 3\)"),
        (lambda m: qDerivKG(m, box(2)), "subset_output"),
        (lambda m: fit_mcmc(m), "subset_output"),
    ],
)
def test_bad_calls(call, message):
    Y, dY = three(X := rand(4, 2))
    with pytest.raises((ValueError, UnsupportedError), match=message):
        call(DerivGP(X, Y, train_dY=dY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covar_module": RBFKernel(batch_shape=torch.Size([2]))}, r"covar_module has the batch"),
        ({"likelihood": GaussianLikelihood(batch_shape=torch.Size([2, 3]))}, r"Size\(\[3\]\)"),
        ({"likelihood": FixedNoiseGaussianLikelihood(rand(4))}, "pass train_Yvar"),
        ({"likelihood": GaussianLikelihood(), "train_Yvar": rand(4, 3)}, "Pass one of them"),
        ({"separation": 0.1}, "one output"),
    ],
)
def test_bad_modules(changes, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        DerivGP(rand(4, 2), rand(4, 3), **changes)


def test_a_fit_keeps_to_the_users_noise_constraint_and_prior():
    X = rand(20, 2)
    Y, dY = wave(X)
    bounded = GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))
    sure = GaussianLikelihood(noise_prior=GammaPrior(1e4, 1e4 / 0.05))
    for likelihood in bounded, sure:
        fitted(DerivGP(X, Y + 0.3 * randn(20, 1), train_dY=dY, likelihood=likelihood))
    assert 5e-4 < bounded.noise <= 1e-3
    assert sure.noise.item() == pytest.approx(0.05, rel=0.02)


def test_too_many_large_factors_are_refused_unless_they_are_shared():
    X, Y = rand(5000, 1), rand(5000, 20)
    with pytest.raises(ValueError, match=r"20 outputs.*limit is 16\. Share a covar_module"):
        DerivGP(X, Y)
    assert DerivGP(X, Y, covar_module=RBFKernel()).num_outputs == 20
