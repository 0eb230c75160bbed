"""Kernels that are not stationary, and those that only autograd can differentiate."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.kernels import (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import (
    IndexKernel,
    LinearKernel,
    MaternKernel,
    PolynomialKernel,
    RBFKernel,
    ScaleKernel,
    SpectralMixtureKernel,
)
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_deriv import (
    DerivGP,
    ExpectedLoss,
    LogDerivEI,
    derivative_posterior,
    qDerivKG,
    qDirectionalKG,
    qLogAnalyticEI,
    recommend,
    suggest,
)
from botorch_deriv.kernels import closed_form
from botorch_deriv.kernels.functionals import Functionals, covariance
from botorch_deriv.models.inspection import cached_posterior
from tests.examples import box, ensemble, fitted, moments, rand, shaken, wave, with_gradients
from tests.kernels.test_functionals import observed
from tests.oracles import dense_gp


class OwnRBFKernel(RBFKernel):
    """A subclass may compute anything, so it has no closed form."""


class OwnMaternKernel(MaternKernel):
    pass


def first_two(family=RBFKernel):
    return family(ard_num_dims=2, active_dims=(0, 1))


CLOSED = {
    "linear": lambda: LinearKernel(ard_num_dims=3),
    "cubic": lambda: ScaleKernel(PolynomialKernel(3, active_dims=(2, 0))),
    "trend": lambda: ScaleKernel(MaternKernel(ard_num_dims=3)) + LinearKernel(),
    "growing": lambda: ScaleKernel(PolynomialKernel(2) * RBFKernel()),
}
BY_AUTOGRAD = {
    "own rbf": lambda: ScaleKernel(OwnRBFKernel(ard_num_dims=3)),
    "own matern": lambda: OwnMaternKernel(ard_num_dims=3),
    "own product": lambda: first_two(OwnMaternKernel) * (LinearKernel() + RBFKernel()),
    "decay": lambda: first_two() * ExponentialDecayKernel(active_dims=(2,)),
}
# The third input has no derivative, and is 0 or 1.
MIXED = {
    "categories": lambda: (
        ScaleKernel(first_two() + CategoricalKernel(active_dims=(2,)))
        + ScaleKernel(first_two(MaternKernel) * CategoricalKernel(active_dims=(2,)))
    ),
    "tasks": lambda: first_two() * IndexKernel(2, active_dims=(2,)),
    "downsampling": lambda: ScaleKernel(first_two() * DownsamplingKernel(active_dims=(2,))),
    "decay": BY_AUTOGRAD["decay"],
    "truncated": lambda: ScaleKernel(LinearTruncatedFidelityKernel([2], dimension=3)),
    "rough": lambda: first_two() * MaternKernel(0.5, active_dims=(2,)),
}
SMOOTH = CLOSED | BY_AUTOGRAD


def mixed_points(n, device="cpu"):
    return torch.cat([rand(n, 2), torch.arange(n).unsqueeze(-1) % 2], -1).to(device)


def mixed_model(name, n=5, device="cpu"):
    Y, dY = wave(X := mixed_points(n, device))
    dY[:, 2] = dY[1, 0] = torch.nan
    return DerivGP(X, Y, train_dY=dY, covar_module=shaken(MIXED[name]())), X, Y, dY


def smooth_model(kernel, n=5):
    Y, dY = wave(X := rand(n, 3))
    return DerivGP(X, Y, train_dY=dY, covar_module=kernel)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("values", "values"),
        ("values", "directions"),
        ("partials", "values"),
        ("partials", "partials"),
        ("partials", "directions"),
        ("directions", "directions"),
    ],
)
def test_blocks_match_finite_differences(name, left, right, device):
    kernel, A, B = shaken(SMOOTH[name]()).to(device), rand(2, 3).to(device), rand(3, 3).to(device)
    B[0], B[1, 0] = A[0], A[1, 0]  # Zero distance, in every input and in one.
    (a, a_rows), (b, b_rows) = observed(A, left), observed(B, right)
    expected = torch.from_numpy(dense_gp.gram(dense_gp.scalar_kernel(kernel), a_rows, b_rows))
    error = 1e-12 if name in CLOSED else 1e-8
    assert_close(covariance(closed_form(kernel, 3), a, b).cpu(), expected, rtol=error, atol=error)


@given(name=st.sampled_from(sorted(SMOOTH)), seed=st.integers(0, 999), gap=st.floats(-12, 0))
def test_gram_is_symmetric_and_positive_semidefinite(name, seed, gap):
    torch.manual_seed(seed)
    rows = Functionals.values_and_gradients(rand(1, 3) + 10**gap * rand(5, 3))
    gram = covariance(closed_form(shaken(SMOOTH[name]()), 3), rows, rows)
    assert_close(gram, gram.T)
    assert torch.linalg.eigvalsh(gram)[0] > -1e-9 * gram.trace()


def test_autograd_takes_its_step_in_lengthscales():
    rows, grams = Functionals.values_and_gradients(1e-7 * rand(3, 3)), []
    for family in MaternKernel, OwnMaternKernel:
        kernel = family().double().initialize(lengthscale=1e-7)
        grams.append(covariance(closed_form(kernel, 3), rows, rows).detach())
    scale = grams[0].diagonal().rsqrt()
    assert_close(*(gram * scale * scale[:, None] for gram in grams))


@pytest.mark.parametrize("name", MIXED)
def test_mixed_posteriors_match_a_dense_solve(name, device):
    model, X, Y, dY = mixed_model(name, device=device)
    learned = torch.cat([model.likelihood.noise, model.gradient_likelihood.noise]).detach()
    noise = (learned * model.outcome_transform.stdvs**2).expand(len(X), -1)
    rows = dense_gp.values_and_partials(X)
    dense = dense_gp.DenseGP(model, rows, torch.cat([Y, dY], -1), noise)
    test = mixed_points(3, device)
    expected = dense.posterior(dense_gp.values(test))
    assert_close(moments(model.posterior(test)), expected, check_device=False)
    singly = model.posterior(test.unsqueeze(-2)).variance.flatten()
    assert_close(singly, expected[1].diagonal(), check_device=False)
    if name != "rough":
        axes = torch.eye(3)[:2].expand(3, -1, -1)
        slopes = dense.posterior(dense_gp.values_and_partials(test, axes))[0].view(3, 3)
        joint = derivative_posterior(model, test)
        assert_close(joint.mean[:, :3], slopes, check_device=False)
        assert joint.distribution.covariance_matrix.isfinite().all()


@pytest.mark.parametrize("name", [*MIXED, "growing", "own matern"])
def test_the_loss_has_its_true_gradient(name):
    model = mixed_model(name)[0] if name in MIXED else smooth_model(shaken(SMOOTH[name]()))
    parameters = list(model.covar_module.parameters())
    steps = [1e-4 * torch.randn_like(each) for each in parameters]
    slopes = torch.autograd.grad(model.compute_custom_loss(), parameters)
    losses = []
    for sign in 1, -2:
        for parameter, step in zip(parameters, steps, strict=True):
            parameter.data += sign * step
        losses.append(model.compute_custom_loss().item())
    change = sum((slope * step).sum() for slope, step in zip(slopes, steps, strict=True))
    assert change.item() == pytest.approx((losses[0] - losses[1]) / 2, rel=1e-3)


@pytest.mark.parametrize("name", ["categories", "tasks", "downsampling", "truncated"])
def test_gradients_improve_a_mixed_fit(name):
    X, test = mixed_points(14), mixed_points(50)
    (Y, dY), truth = wave(X), wave(test)[0]
    dY[:, 2] = torch.nan
    ours = fitted(DerivGP(X, Y, train_dY=dY, covar_module=MIXED[name]()))
    stock = fitted(SingleTaskGP(X, Y, covar_module=MIXED[name]()))
    errors = [(model.posterior(test).mean - truth).norm() for model in (ours, stock)]
    assert errors[0] < errors[1]


def test_a_spectral_mixture_predicts_the_slope_of_its_own_mean():
    model, X = smooth_model(shaken(SpectralMixtureKernel(2, ard_num_dims=3))), rand(4, 3)
    X[0] = model.train_inputs[0][0]
    _, slopes = with_gradients(lambda X: model.posterior(X).mean, X)
    assert_close(derivative_posterior(model, X).mean[:, 1:], slopes)


def twins():
    """One model twice: by the closed form, and by autograd."""
    models = []
    for family in MaternKernel, OwnMaternKernel:
        torch.manual_seed(0)
        models.append(smooth_model(ScaleKernel(shaken(family(ard_num_dims=3)))))
    return models


@pytest.mark.parametrize(
    "criterion",
    [
        lambda model: qLogAnalyticEI(model, 1.0),
        lambda model: ExpectedLoss(model),
        lambda model: qDerivKG(model, box(3), num_fantasies=8),
        lambda model: qDirectionalKG(model, box(3), num_fantasies=8),
    ],
)
def test_criteria_agree_with_the_closed_form(criterion):
    closed, own = twins()
    X = rand(2, 1, 3)
    expected = with_gradients(criterion(closed), X)
    assert_close(with_gradients(criterion(own), X), expected, rtol=1e-3, atol=1e-5)


def test_the_knowledge_gradient_has_its_true_gradient_where_the_variance_changes():
    criterion = qDerivKG(smooth_model(shaken(CLOSED["growing"]())), box(3), num_fantasies=16)
    X, step = 0.2 + 0.6 * rand(1, 2, 3), 1e-4 * torch.randn(1, 2, 3).double()
    change = (criterion(X + step) - criterion(X - step)) / 2
    assert_close((with_gradients(criterion, X)[1] * step).sum(), change[0], rtol=1e-2, atol=0)


def test_the_knowledge_gradient_can_answer_at_the_highest_fidelity():
    model, bounds = mixed_model("downsampling")[0], box(3)
    bounds[0, 2] = 1
    criterion = qDerivKG(model, bounds, observe=[0, 1], num_fantasies=16)
    value, slopes = with_gradients(criterion, mixed_points(4).unsqueeze(-2))
    assert (value > 0).all()
    assert slopes.isfinite().all()
    x, top = recommend(model, bounds)
    others = bounds[0].lerp(bounds[1], rand(2000, 1, 3))
    assert x[2] == 1
    assert top >= model.posterior(others).mean.max()


@pytest.mark.parametrize("name", ["tasks", "downsampling"])
def test_an_ensembles_members_are_their_own_models(name):
    members, X = ensemble(mixed_model(name)[0]), mixed_points(3)
    kept = cached_posterior(members)  # Without the member of zero weight.
    expected = cached_posterior(members.member(2)).moments(X)
    assert_close([part[1] for part in kept.moments(X)], list(expected))


def test_a_criterion_keeps_the_kernel_that_it_was_built_with():
    model, X = mixed_model("tasks")[0], mixed_points(2)
    criterion = qLogAnalyticEI(model, 1.0)
    before = criterion(X)
    shaken(model)
    assert_close(criterion(X), before)


def test_a_conditioned_model_can_be_searched():
    model, X = twins()[1], rand(2, 3)
    model = model.condition_on_observations(X, *wave(X))
    assert suggest(qLogAnalyticEI(model, 1.0), box(3))[1].isfinite()


@pytest.mark.parametrize("family", [MaternKernel, OwnMaternKernel])
def test_a_kernel_without_an_observed_derivative_is_refused(family):
    with pytest.raises(UnsupportedError, match=r"covar_module.*(smoother|nu=1.5)"):
        smooth_model(LinearKernel() + family(0.5, active_dims=(1,)))


def test_methods_for_stationary_kernels_say_so():
    model = smooth_model(CLOSED["trend"]())
    with pytest.raises(UnsupportedError, match=r"DerivEI needs.*Use qLogAnalyticEI"):
        LogDerivEI(model, 1.0)
    with pytest.raises(UnsupportedError, match=r"sample path needs.*MaxPosteriorSampling"):
        draw_matheron_paths(model, torch.Size([2]))


def test_the_partial_in_a_category_is_zero():
    samples = derivative_posterior(mixed_model("categories")[0], mixed_points(3)).rsample()
    assert samples[..., -1].abs().max() < 1e-4 < samples[..., 1].abs().min()


class WithCategory(MaternKernel):
    def forward(self, x1, x2, **params):
        is_same = x1[..., 2:] == x2[..., 2:].mT
        return super().forward(x1[..., :2], x2[..., :2], **params) * (1 + is_same)


def test_one_kernel_may_take_both_reals_and_categories():
    rows, kernel = Functionals.values_and_gradients(mixed_points(1)), WithCategory().double()
    variances = covariance(closed_form(kernel, 3), rows, rows).diagonal()
    slope = 10 / 3 / kernel.lengthscale.item() ** 2
    assert_close(variances, variances.new_tensor([2, slope, slope, 0]))
