"""The GP without modules, against the normal density."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from botorch_deriv.kernels.functionals import covariance
from botorch_deriv.kernels.matern import Matern
from botorch_deriv.models.core import GaussianProcess
from botorch_deriv.models.data.noise import Noise
from botorch_deriv.models.data.observations import Observations
from botorch_deriv.models.prior import Prior
from botorch_deriv.models.solvers.dense import DenseSolver
from botorch_deriv.models.solvers.subspace import SubspaceSolver
from botorch_deriv.numerics.tensors import map_tensors
from tests.examples import rand, randn


def example(d, outputs, ordinary=False):
    """A GP with one kernel and one noise, data on 4 points, and the tensors that a fit varies."""
    shapes = (d, 1, 1), (1, 1, 1), (*outputs, 1), (1,), (d,)
    rate, amplitude, constant, value, partials = leaves = [
        (0.5 + rand(*shape)).requires_grad_() for shape in shapes
    ]
    prior = Prior(Matern(rate, amplitude, 2.5), constant, None, ordinary)
    unknown = rand(4, 1 + d).fill_(torch.nan).tensor_split([1], -1)
    Y, dY = randn(*outputs, 4, 1), randn(*outputs, 4, d)
    data = Observations(rand(4, d), Y, unknown[0], dY, unknown[1], None)
    return GaussianProcess(prior, Noise(0.1 * value, 0.1 * partials)), data, leaves


def with_slopes(value, leaves):
    weights = torch.arange(1, 1 + value.numel()).to(value).view(value.shape)
    return value, torch.autograd.grad(value, leaves, weights, retain_graph=True)


def normal_of(gp, rows):
    observed = rows.functionals
    gram = covariance(gp.prior.kernel, observed, observed) + gp.noise(rows).diag_embed()
    return MultivariateNormal(gp.prior.mean(observed), gram)


def normal_density(gp, rows):
    return normal_of(gp, rows).log_prob(rows.targets)


@pytest.mark.parametrize("outputs", [(1,), (3,), (2, 3)])
@pytest.mark.parametrize(("d", "kind"), [(2, DenseSolver), (12, SubspaceSolver)])
def test_outputs_share_one_factor(d, kind, outputs):
    gp, data, leaves = example(d, outputs)
    found, expected = gp.log_likelihood(data.rows()), normal_density(gp, data.rows())
    assert_close(with_slopes(found, leaves), with_slopes(expected, leaves))
    posterior, X = gp.posterior(data), rand(5, d)
    assert type(posterior.system.solver) is kind
    assert posterior.system.root_batch_shape == ()
    last = (-1,) * len(outputs)
    alone = replace(gp, prior=replace(gp.prior, constant=gp.prior.constant[last]))
    mean, variance = alone.posterior(replace(data, Y=data.Y[last], dY=data.dY[last])).marginals(X)
    assert_close(posterior.marginals(X)[0][last], mean)
    assert_close(posterior.marginals(X)[1], variance)


@pytest.mark.parametrize("d", [2, 12])
def test_outputs_share_a_factor_in_ordinary_kriging(d):
    gp, data, leaves = example(d, (3,), ordinary=True)
    gp = replace(gp, prior=replace(gp.prior, constant=gp.prior.constant[0]))
    each = (replace(data, Y=Y, dY=dY) for Y, dY in zip(data.Y, data.dY, strict=True))
    expected = torch.stack([gp.log_likelihood(one.rows()) for one in each])
    assert_close(with_slopes(gp.log_likelihood(data.rows()), leaves), with_slopes(expected, leaves))


@pytest.mark.parametrize("d", [2, 12])
def test_the_likelihood_is_differentiable_in_the_points(d):
    """As a learned input warp needs."""
    gp, data, leaves = example(d, ())
    leaves.append(data.X.requires_grad_())
    found, expected = gp.log_likelihood(data.rows()), normal_density(gp, data.rows())
    assert_close(with_slopes(found, leaves), with_slopes(expected, leaves))


@pytest.mark.parametrize("d", [2, 12])
def test_the_information_averages_to_fishers(d):
    """Over data from the GP, along a step in the kernel, one in the noise and one in the mean."""
    gp, data, _ = example(d, ())
    gp, step = map_tensors(torch.Tensor.detach, gp), 1e-4
    kernel, rows = gp.prior.kernel, data.rows()
    nearby = [
        replace(gp, prior=replace(gp.prior, kernel=replace(kernel, rate=kernel.rate + step))),
        replace(gp, noise=Noise(gp.noise.value + 0.1 * step, gp.noise.gradient + 0.1 * step)),
        replace(gp, prior=replace(gp.prior, constant=gp.prior.constant + step)),
    ]
    here, size = normal_of(gp, rows), len(rows.functionals)
    # The information is quadratic in the data, so these draws give its mean exactly.
    draws = here.mean + size**0.5 * torch.cat([here.scale_tril.mT, -here.scale_tril.mT])
    found = torch.stack([gp.information(replace(rows, targets=y), nearby) for y in draws]).mean(0)
    expected = torch.stack([2 * kl_divergence(here, normal_of(each, rows)) for each in nearby])
    assert_close(found.diag(), expected, rtol=1e-2, atol=0)
